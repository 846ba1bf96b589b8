"""One block of one sequence while it is written: what its slots hold so far, and which part of that is final."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.text.canvas import ANSWER, Canvas
from hf_klflow.text.lanes import until_end


class DraftText(NamedTuple):
    """A draft: the block's new tokens, or the whole text when there are gaps."""

    tokens: list[int]
    confidence: list[float]  # NaN for the text around gaps
    seams: list[int]  # where each lane begins in `tokens`, if there are several


class BlockState:
    """A block that becomes final all at once: one slot of text, or one slot for each of some gaps."""

    def __init__(self, sequence: SequenceState, canvas: Canvas) -> None:
        self.sequence = sequence
        self.canvas = canvas
        self.before = sequence.progress  # the tokens, or the gaps, that earlier blocks wrote
        self.room = sequence.room
        self.seed = derive_seed(sequence.seed, self.before)
        self.widths = [slot.stop - slot.start for slot in canvas.slots]
        self.slots: list[list[int]] = [[] for _ in self.widths]
        self.confidence: list[list[float]] = [[] for _ in self.widths]

    @property
    def has_filler(self) -> bool:
        """Whether the end token fills what the text leaves of a slot."""
        return self.sequence.has_gaps or ANSWER in self.canvas.roles

    def is_early(self, slot: int, offset: int) -> bool:
        """Whether a text that ended at this position would be shorter than `min_new_tokens`."""
        return self.before + offset < self.sequence.minimum

    def filler_ends_text(self, offset: int) -> bool:
        return True

    def overwrite(self, tokens: Iterator[int], confidence: Iterator[float]) -> None:
        """Takes the next token and probability for each position."""
        self.slots = [list(itertools.islice(tokens, width)) for width in self.widths]
        self.confidence = [list(itertools.islice(confidence, width)) for width in self.widths]

    def settle(self, finished: bool) -> None:
        """Hands the sequence what can no longer change. It is called after each step, and once more at the end."""
        if finished and self.sequence.has_gaps:
            self.sequence.fill(self.slots)
        elif finished:
            self.sequence.accept(self.slots[0])

    def history(self, slot: int, offset: int) -> list[int]:
        """The text before a position, as it stands."""
        sequence = self.sequence
        fills = [until_end(tokens, sequence.end_tokens) for tokens in [*self.slots[:slot], self.slots[slot][:offset]]]
        if sequence.has_gaps:
            pairs = zip(sequence.request.pieces, sequence.generated[: self.before] + fills, strict=False)
            return [token for piece, fill in pairs for token in piece + fill]
        written = sequence.request.begun + sequence.generated[0][: self.before]
        return [*sequence.request.pieces[0], *written, *itertools.chain(*fills)]

    def _draft(self, slot: int, room: int) -> tuple[list[int], list[float]]:
        tokens = until_end(self.slots[slot][:room], self.sequence.end_tokens)
        return tokens, self.confidence[slot][: len(tokens)]

    def draft_text(self) -> DraftText:
        if not self.sequence.has_gaps:
            return DraftText(*self._draft(0, self.room), [])
        fills = [(fill, [1.0] * len(fill)) for fill in self.sequence.generated[: self.before]]
        fills += [self._draft(slot, self.room) for slot in range(len(self.slots))]
        draft_text = DraftText([], [], [])
        for index, piece in enumerate(self.sequence.request.pieces):
            tokens, confidence = fills[index] if index < len(fills) else ([], [])
            draft_text.tokens.extend(piece + tokens)
            draft_text.confidence.extend([math.nan] * len(piece) + confidence)
        return draft_text
