"""A text with gaps as it is written."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from typing_extensions import TypeIs

from hf_klflow.generation.block_state import Preview
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.sequence_state import Request, SequenceState, logger
from hf_klflow.network.parts import ModelParts

MAX_GAPS = 500  # in one text for a masked parent, which takes up to a second for each on a CPU


@dataclass
class GapRequest:
    """The context around gaps: a piece before, between and after them."""

    encode: Callable[[], list[list[int]]]  # a search reads only the text near each gap, and so needs no `pieces`
    index: int  # of the text in the user's call
    description: list[int] = field(default_factory=list)
    texts: list[str] | None = None  # the pieces as the user gave them, unless that was as token ids
    top_fills: int | None = None

    @cached_property
    def pieces(self) -> list[list[int]]:
        return self.encode()

    @property
    def count(self) -> int:
        return len(self.texts or self.pieces) - 1


AnyRequest = Request | GapRequest


def has_gaps(request: AnyRequest) -> TypeIs[GapRequest]:
    """A saved model's code has its own copy of our classes, so a request is told by what it has."""
    return hasattr(request, "top_fills")


class GapText(SequenceState):
    """`generated` has a list of tokens for each gap, and `progress` of them are filled."""

    request: GapRequest

    def __init__(
        self, request: GapRequest, seed: int, parts: ModelParts, settings: CallSettings, call_options: CallOptions
    ) -> None:
        super().__init__(seed, parts, settings, call_options)
        if parts.masked and request.count > MAX_GAPS:
            raise ValueError(f"The text has {request.count:,} gaps, and the most is {MAX_GAPS}. Split it.")
        self.request = request
        self.generated = [[] for _ in range(request.count)]
        # A masked parent knows what fits a gap, but unless it was trained on slots it has no filler to end one with.
        self.tries_widths = parts.masked and (parts.layout.cached_gaps or not parts.layout.gap_tokens)
        most = min(settings.max_gap_tokens, settings.max_new_tokens or settings.max_gap_tokens)
        self.wanted_width = min(most, self.layout.gap_tokens or most)

    def width_in_a_window(self) -> int:
        """A window has a start token, perhaps a closing one, and at least as much context as gap."""
        described = len(self.request.description)
        width = min(self.wanted_width, (self.layout.length - described - 2) // 2)
        if width < 1:
            raise ValueError(
                f"The description has {described} tokens, and this model holds {self.layout.length} with the text and "
                "the fills. Shorten it."
            )
        return width

    def set_budget(self, width: int) -> None:
        layout = self.layout
        self.budget = width
        if width < min(self.wanted_width, layout.length):
            logger.warning_once(f"Gaps were narrowed to fit this model's {layout.length} tokens.")
        if not layout.gap_tokens and not self.tries_widths:
            logger.warning_once("This model was not trained on gaps, so it does not know where a fill should end.")

    def add_fill(self, tokens: list[int]) -> None:
        self.generated[self.progress] = tokens
        self.progress += 1
        self.done = self.progress == len(self.generated)

    def joined(self) -> list[int]:
        pairs = itertools.zip_longest(self.request.pieces, self.generated, fillvalue=())
        return [token for piece, fill in pairs for token in (*piece, *fill)]

    def streamed_prompt(self) -> list[int]:
        return []

    def streamed_text(self) -> list[int] | None:
        """A text with gaps is sent whole."""
        return self.joined() if self.done else None

    def preview_with(self, unfinished: Sequence[tuple[list[int], list[float]]]) -> Preview:
        """The whole text, with these tokens and their probabilities in the next gaps."""
        fills = [*((fill, [1.0] * len(fill)) for fill in self.generated[: self.progress]), *unfinished]
        preview = Preview([], [], [])
        for index, piece in enumerate(self.request.pieces):
            tokens, confidence = fills[index] if index < len(fills) else ([], [])
            preview.tokens.extend(piece + tokens)
            preview.confidence.extend([math.nan] * len(piece) + confidence)
        return preview
