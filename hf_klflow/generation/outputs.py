"""One sequence as it is written: its budget, its next canvas, and where it ends."""

import itertools
import math
from dataclasses import dataclass, field

from transformers.utils import logging

from hf_klflow.generation.settings import KLFlowGenerationConfig, stop_tokens
from hf_klflow.text.canvas import Canvas, Layout

logger = logging.get_logger("transformers.hf_klflow")


@dataclass
class Request:
    """A prompt (one piece), or the context around gaps (a piece before, between and after them)."""

    pieces: list[list[int]]
    index: int  # of the prompt in the user's call
    description: list[int] = field(default_factory=list)
    begun: list[int] = field(default_factory=list)  # the start of the answer, when the caller has written it


class Output:
    """One sequence as it is written. `parts` holds the new tokens: one list for a prompt, or one for each gap."""

    def __init__(self, request: Request, seed: int, layout: Layout, settings: KLFlowGenerationConfig) -> None:
        self.request, self.seed, self.layout = request, seed, layout
        self.has_gaps = len(request.pieces) > 1
        self.parts: list[list[int]] = [[]]
        self.end_token: int | None = None  # set when the model ended the text itself
        self.done = False
        # The layout's end token is the filler too, so it ends a text whatever other tokens the caller names.
        ends = [*stop_tokens(settings), layout.end_token_id]
        self.end_tokens = [token for token in dict.fromkeys(ends) if token is not None]
        self.context = [layout.started(request.pieces[0]), *request.pieces[1:]]
        given = sum(map(len, self.context)) + len(request.description)
        if self.has_gaps:
            gaps = len(self.context) - 1
            wanted = min(settings.max_gap_tokens, settings.max_new_tokens or settings.max_gap_tokens)
            self.minimum, self.budget = 0, layout.gap_width(given, gaps, wanted)
            if self.budget < 1:
                raise ValueError(
                    f"The text has {given} tokens around {gaps} gap(s), and this model holds {layout.length} with the "
                    "fills. Shorten the text."
                )
            if self.budget < min(wanted, layout.gap_tokens or layout.length):
                logger.warning_once(f"Gaps were narrowed to fit this model's {layout.length} tokens.")
            if not layout.gap_tokens:
                logger.warning_once("This model was not trained on gaps, so it does not know where a fill should end.")
            return
        if given > layout.longest_prompt:
            extra = given - len(request.pieces[0])
            raise ValueError(
                f"The prompt has {given - extra} tokens and this model holds {layout.longest_prompt - extra}. "
                "Shorten it, or keep its end with truncation=True (--truncation)."
            )
        self.minimum = settings.min_new_tokens or 0
        self.budget = settings.max_new_tokens or max(layout.length - given, layout.length // 4, self.minimum, 1)

    def canvas(self) -> Canvas:
        if self.has_gaps:
            return self.layout.gaps(self.request.description, self.context, self.budget)
        written = self.request.begun + self.parts[0]
        if self.layout.answer_tokens:
            return self.layout.answer(self.context[0], written)
        return self.layout.continuation(self.context[0] + written, self.budget - len(self.parts[0]))

    def cut(self, slot: list[int]) -> list[int]:
        """What a slot says: the tokens before its first end token, within the budget."""
        room = self.budget - (0 if self.has_gaps else len(self.parts[0]))
        return list(itertools.takewhile(lambda token: token not in self.end_tokens, slot[:room]))

    def shown(self, slots: list[list[int]]) -> list[int]:
        """What a streamer shows for a block: the new tokens, or the whole text when there are gaps."""
        parts = [self.cut(slot) for slot in slots]
        return self.joined(parts) if self.has_gaps else parts[0]

    def shown_confidence(self, slots: list[list[int]], confidence: list[list[float]]) -> list[float]:
        """A probability for each token of `shown`, and NaN for the text around gaps."""
        parts = [values[: len(self.cut(slot))] for slot, values in zip(slots, confidence, strict=True)]
        pairs = itertools.zip_longest(self.request.pieces if self.has_gaps else [[]], parts, fillvalue=())
        return [value for piece, part in pairs for value in (*[math.nan] * len(piece), *part)]

    def joined(self, fills: list[list[int]]) -> list[int]:
        pairs = itertools.zip_longest(self.request.pieces, fills, fillvalue=())
        return [token for piece, fill in pairs for token in (*piece, *fill)]

    def accept(self, slots: list[list[int]]) -> None:
        if self.has_gaps:
            self.parts, self.done = [self.cut(slot) for slot in slots], True
            return
        new = self.cut(slots[0])
        self.parts[0] += new
        self.done = len(self.parts[0]) == self.budget
        if not self.done and len(new) < len(slots[0]):
            self.end_token, self.done = slots[0][len(new)], True
