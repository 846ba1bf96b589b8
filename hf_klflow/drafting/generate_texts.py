"""Texts that are chosen exactly as by transformers' own sampling loop, though some rows may be ahead of others."""

from collections import defaultdict

import torch
import transformers
from torch import Tensor
from transformers import GenerationConfig, LogitsProcessorList, StoppingCriteriaList

from hf_klflow.common.upstream import padding_token
from hf_klflow.drafting.noise import SamplingNoise, most_likely
from hf_klflow.drafting.rounds import Choose, Texts
from hf_klflow.network.batch import upload

LONGEST_LEAD = 32  # tokens that a row may be ahead of the slowest, since the noise is kept until that has passed it
# These keep no state and treat each row by itself, so they can be called for any rows at any position.
_WARPERS = ("Temperature", "TopK", "TopP", "TopH", "MinP", "Typical", "Epsilon", "Eta")
_PROCESSORS = ("RepetitionPenalty", "NoRepeatNGram", "MinLength", "MinNewTokensLength", "SequenceBias", "NoBadWords")
_PROCESSORS_TOO = ("SuppressTokens", "SuppressTokensAtBegin", "ForcedBOSToken", "ForcedEOSToken", "InfNanRemove")
_ROW_BY_ROW = {
    *(getattr(transformers, f"{name}LogitsWarper") for name in _WARPERS),
    *(getattr(transformers, f"{name}LogitsProcessor") for name in (*_PROCESSORS, *_PROCESSORS_TOO)),
    *(getattr(transformers, f"{name}Criteria") for name in ("MaxLength", "EosToken", "StopString")),
    transformers.ExponentialDecayLengthPenalty,
    transformers.LogitNormalization,
}


class GenerateTexts(Texts):
    """Where every rule is known to treat rows by themselves, each row goes at its own speed and leaves when it ends.

    Otherwise the rows stay in step, and each rule sees the whole batch once at each position, as in `generate`.
    """

    def __init__(
        self,
        input_ids: Tensor,
        shown: Tensor,
        processors: LogitsProcessorList,
        criteria: StoppingCriteriaList,
        config: GenerationConfig,
    ) -> None:
        self.processors = processors
        self.criteria = criteria
        self.config = config
        self.samples = bool(config.do_sample)
        self.start = input_ids.shape[1]
        self.ids = input_ids.clone()  # it grows on the right
        self.tokens = [ids[mask].tolist() for ids, mask in zip(input_ids.cpu(), shown.bool().cpu(), strict=True)]
        self.lengths = [self.start] * len(input_ids)
        self.ended = [False] * len(input_ids)
        self.scores: tuple[Tensor, ...] | None = () if config.return_dict_in_generate and config.output_scores else None
        self.logits: tuple[Tensor, ...] | None = () if config.return_dict_in_generate and config.output_logits else None
        # Without an end token, `generate` lets a row that has stopped write on until all have.
        self.pad = padding_token(config) if any(hasattr(each, "eos_token_id") for each in criteria) else None
        self.in_step = not (
            all(type(rule) in _ROW_BY_ROW for rule in (*processors, *criteria))
            and (self.pad is not None or all(type(each) is transformers.MaxLengthCriteria for each in criteria))
            and self.scores is None
            and self.logits is None
        )
        self.noise: SamplingNoise | None = None

    def room(self, row: int) -> int:
        if all(self.ended) if self.in_step else self.ended[row]:
            return 0
        return max(1, self.config.max_length - self.lengths[row])

    def known_token(self, row: int) -> int | None:
        return self.pad if self.ended[row] else None

    @property
    def final_length(self) -> int:
        """The columns that no row will add to."""
        going = [length for length, ended in zip(self.lengths, self.ended, strict=True) if not ended]
        return min(going, default=max(self.lengths))

    def may_go_on(self, rows: list[int]) -> list[int]:
        if self.in_step:
            return rows if len(rows) == len(self.lengths) else []
        limit = self.final_length + LONGEST_LEAD
        return [row for row in rows if self.lengths[row] < limit]

    def chooser(self, rows: list[int]) -> Choose:
        if self.noise is None:
            return most_likely
        positions = [self.lengths[row] - self.start for row in rows]
        return self.noise.chooser(rows, positions, self.config.temperature or 1.0)

    def extend(self, rows: list[int], logits: Tensor) -> None:
        logits = logits.to(torch.float32, copy=True)
        if self.samples and self.noise is None:
            self.noise = SamplingNoise((len(self.lengths), logits.shape[-1]), logits.device)
        by_length = defaultdict(list)
        for place, row in enumerate(rows):
            by_length[self.lengths[row]].append(place)
        for length, places in by_length.items():
            self._extend([rows[place] for place in places], length, logits[_index(places, logits)])
        if self.noise is not None:
            self.noise.forget_before(self.final_length - self.start)

    def _extend(self, rows: list[int], length: int, logits: Tensor) -> None:
        """One step of `generate`, for rows that are equally long."""
        index = _index(rows, self.ids)
        scores = self.processors(self.ids[index, :length].contiguous(), logits)
        if self.scores is not None:
            self.scores += (scores,)
        if self.logits is not None:
            self.logits += (logits,)
        if self.noise is None:
            tokens = scores.argmax(-1).tolist()
        else:
            best = (scores.softmax(-1) / self.noise.take(length - self.start)[index]).max(-1)
            tokens = best.indices.masked_fill(best.values.isnan(), -1).tolist()
            if -1 in tokens:
                raise RuntimeError("The probabilities of the next token hold inf or nan, so none can be drawn.")
        for place, row in enumerate(rows):
            known = self.known_token(row)
            tokens[place] = tokens[place] if known is None else known
            self.tokens[row].append(tokens[place])
            self.lengths[row] += 1
        if length == self.ids.shape[1]:
            self.ids = torch.cat([self.ids, self.ids.new_full((len(self.ids), 64), self.pad or 0)], 1)
        self.ids[index, length] = upload(tokens, self.ids.device, self.ids.dtype)
        stopped = self.criteria(self.ids[index, : length + 1].contiguous(), self.scores).tolist()
        for row, stops in zip(rows, stopped, strict=True):
            self.ended[row] |= stops


def _index(rows: list[int], of: Tensor) -> slice | Tensor:
    return slice(None) if len(rows) == len(of) else upload(rows, of.device)
