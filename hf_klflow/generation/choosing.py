"""From logits to tokens: temperature, truncation, banned tokens, and the guard against short answers.

In a slot the filler is one token against many that each go on with the text. Taking the most likely token, or lowering
the temperature, would favour it although the text most likely goes on. So both act on the other tokens alone.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from hf_klflow.flow.drawing import draw_tokens
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.network.denoiser import Denoiser

Index = Tensor | slice  # some of a batch's open positions


@dataclass
class Chooser:
    """The flags have one entry for each open position of the batch. Logits are [n, vocab]."""

    denoiser: Denoiser
    settings: KLFlowGenerationConfig
    in_slot: Tensor | None = None  # where the end token is a filler
    too_early: Tensor | None = None  # where none of `end_tokens` may stand
    end_tokens: Tensor | None = None

    def ban(self, values: Tensor, rows: Index, floor: float = -torch.inf) -> Tensor:
        if self.too_early is not None:
            values[:, self.end_tokens] = values[:, self.end_tokens].masked_fill(self.too_early[rows, None], floor)
        return values

    def _with_filler(self, logits: Tensor, logit: Tensor | float, rows: Index | None = None) -> Tensor:
        logits, filler = logits.clone(), self.denoiser.parts.layout.end_token_id
        if rows is not None and self.in_slot is not None:
            logit = torch.where(self.in_slot[rows], logit, logits[:, filler])
        logits[:, filler] = logit
        return logits

    def logits(self, head: Tensor, scores: Tensor | None, rows: Index) -> Tensor:
        """What tokens are chosen from, given the head's output and the state's scores."""
        logits = self.denoiser.logits(head, scores, self.settings.temperature)
        if self.in_slot is not None and self.settings.temperature != 1:  # the filler stays as probable as it was
            plain = self.denoiser.logits(head, scores)
            before, after = (self._with_filler(each, -torch.inf).logsumexp(-1) for each in (plain, logits))
            logits = self._with_filler(logits, plain[:, self.denoiser.parts.layout.end_token_id] - before + after, rows)
        return self.ban(logits, rows)

    def most_likely(self, logits: Tensor, rows: Index) -> Tensor:
        """The filler is taken only where it outweighs all the other tokens together."""
        if self.in_slot is not None:
            filler = self.denoiser.parts.layout.end_token_id
            outweighed = logits.softmax(-1)[:, filler] <= 0.5
            logits = self._with_filler(logits, logits[:, filler].masked_fill(outweighed, -torch.inf), rows)
        return logits.max(-1).indices

    def draw(self, logits: Tensor, quantiles: Tensor, rows: Index) -> Tensor:
        if self.settings.top_k == 1:
            return self.most_likely(logits, rows)
        return draw_tokens(logits, quantiles, self.settings.top_k or 0, self.settings.top_p or 1)
