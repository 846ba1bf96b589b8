"""From logits to tokens: temperature, truncation, banned tokens, and the guard against short answers.

In a slot the filler is one token against many that each go on with the text. Taking the most likely token, or lowering
the temperature, would favour it although the text most likely goes on. So both act on the other tokens alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hf_klflow.flow.drawing import draw_tokens
from hf_klflow.generation.bans import OpenPosition, rules
from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.processors import Processor, process_logits, truncations
from hf_klflow.network.batch import upload
from hf_klflow.network.denoiser import Denoiser

Index = Tensor | slice  # some of a batch's open positions


def _process(
    penalty: float, processors: Sequence[Processor], places: list[OpenPosition], logits: Tensor, rows: Index
) -> Tensor:
    chosen = places[rows] if isinstance(rows, slice) else [places[index] for index in rows.tolist()]
    histories = [block.history(slot, offset) for block, slot, offset in chosen]
    return process_logits(logits, histories, penalty, processors)


class Ban(NamedTuple):
    tokens: Tensor
    where: Tensor  # boolean, for each open position


@dataclass
class TokenSampler:
    """For the open positions of one batch, as a flat list. Logits are [n, vocab]."""

    denoiser: Denoiser
    settings: CallSettings
    in_slot: Tensor | None = None  # where the end token is a filler
    bans: list[Ban] = field(default_factory=list)
    process: Callable[[Tensor, Index], Tensor] | None = None  # the caller's change to the network's logits

    @classmethod
    def of(
        cls, denoiser: Denoiser, blocks: Sequence[BlockState], processors: Sequence[Processor] = ()
    ) -> "TokenSampler":
        parts = denoiser.parts
        token_sampler = cls(denoiser, blocks[0].sequence.settings)
        places = [
            OpenPosition(block, slot, offset)
            for block in blocks
            for slot, width in enumerate(block.widths)
            for offset in range(width)
        ]
        in_slot = [place.block.has_filler for place in places]
        if any(in_slot) and parts.layout.end_token_id is not None:
            token_sampler.in_slot = upload(in_slot, parts.device, torch.bool)
        for tokens, where in rules(parts, places):
            if any(where) and (banned := tokens()):
                token_sampler.bans.append(Ban(upload(banned, parts.device), upload(where, parts.device, torch.bool)))
        if processors or token_sampler.settings.repetition_penalty != 1:
            token_sampler.process = partial(_process, token_sampler.settings.repetition_penalty, processors, places)
        return token_sampler

    def ban(self, values: Tensor, rows: Index, floor: float = -torch.inf) -> Tensor:
        for tokens, where in self.bans:
            values[:, tokens] = values[:, tokens].masked_fill(where[rows, None], floor)
        return values

    def _with_filler(self, logits: Tensor, logit: Tensor | float, rows: Index | None = None) -> Tensor:
        logits = logits.clone()
        filler = self.denoiser.parts.layout.end_token_id
        if rows is not None and self.in_slot is not None:
            logit = torch.where(self.in_slot[rows], logit, logits[:, filler])
        logits[:, filler] = logit
        return logits

    def logits(self, head: Tensor, scores: Tensor | None, rows: Index) -> Tensor:
        """The logits to choose from, given the head's output and the state's scores. A blank's are the `prior`."""
        if self.process is not None:
            prior = 0 if self.denoiser.prior is None else self.denoiser.prior
            head = self.process(head + prior, rows) - prior
        logits = self.denoiser.logits(head, scores, self.settings.temperature)
        # Temperature must not change the probability of the filler.
        if self.in_slot is not None and self.settings.temperature != 1:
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
        """`quantiles` are uniform random numbers [n], as from `uniform(fork(keys, step))` in `flow/noise.py`."""
        if self.settings.top_k == 1:
            return self.most_likely(logits, rows)
        warpers = truncations(self.settings, logits.device)
        return draw_tokens(logits, quantiles, self.settings.top_k or 0, self.settings.top_p or 1, warpers)
