"""One block of one sequence while it is written: what its slots hold so far, and which part of that is final."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.banned_text import bans_text, first_banned
from hf_klflow.generation.sequence_state import Continuation, SequenceState
from hf_klflow.text.canvas import ANSWER, Canvas
from hf_klflow.text.lanes import until_end

MOST_REDRAWS = 16  # of one block, for text that is banned


class Preview(NamedTuple):
    """What a step shows: the block's new tokens, or the whole text when there are gaps."""

    tokens: list[int]
    confidence: list[float]  # NaN for the text around gaps
    seams: list[int]  # where each lane begins in `tokens`, if there are several


DraftText = Preview  # its name up to version 0.3


class BlockState(ABC):
    """The slots of one canvas: of a continuation, or one for each of some gaps."""

    has_filler: bool  # whether the end token fills what the text leaves of a slot
    starts_with_space: bool | None = None  # whether the first token must have a space, or must not
    # These hold only for some gaps.
    is_fitted = False  # whether its width was chosen for a fill on one line
    closes_up = False  # whether final filler leaves the canvas
    is_single_line = False  # whether a line break counts as filler

    def __init__(self, sequence: SequenceState, canvas: Canvas) -> None:
        self.sequence = sequence
        self.canvas = canvas
        self.before = sequence.progress  # the tokens, or the gaps, that earlier blocks wrote
        self.room = sequence.room
        self.refused = sequence.refused.setdefault(self.before, [])
        self.seed = derive_seed(sequence.seed, self.before) + len(self.refused)
        self.widths = [slot.stop - slot.start for slot in canvas.slots]
        self.slots: list[list[int]] = [[] for _ in self.widths]
        self.confidence: list[list[float]] = [[] for _ in self.widths]

    def is_early(self, slot: int, offset: int) -> bool:
        """Whether a text that ended at this position would be shorter than `min_new_tokens`."""
        return self.before + offset < self.sequence.minimum

    def filler_ends_text(self, offset: int) -> bool:
        return True

    def overwrite(self, tokens: Iterator[int], confidence: Iterator[float]) -> None:
        """Takes the next token and probability for each position."""
        self.slots = [list(itertools.islice(tokens, width)) for width in self.widths]
        self.confidence = [list(itertools.islice(confidence, width)) for width in self.widths]

    @abstractmethod
    def begins_text(self, slot: int) -> bool:
        """Whether a slot's first token is the first of a continuation or a fill."""

    def text_after(self, slot: int) -> list[int]:
        return []

    @abstractmethod
    def settle(self, finished: bool) -> None:
        """Hands the sequence what can no longer change. It is called after each step, and once more at the end."""

    @abstractmethod
    def history(self, slot: int, offset: int) -> list[int]:
        """The text before a position, as it stands."""

    @abstractmethod
    def preview(self) -> Preview: ...

    def first_banned(self, slot: int, tokens: list[int]) -> int | None:
        sequence = self.sequence
        if not bans_text(sequence.settings):
            return None
        new = until_end(tokens[: self.room], sequence.end_tokens)
        return first_banned(sequence.settings, sequence.codec, self.history(slot, 0), new, self.text_after(slot))

    def redraws(self, slot: int, offset: int) -> bool:
        """Bans the token at this position, for when the block is written again. Whether it will be."""
        self.refused.append((slot, offset, self.slots[slot][offset]))
        return len(self.refused) <= MOST_REDRAWS

    def written_up_to(self, slot: int, offset: int) -> list[list[int]]:
        """The text of each slot, up to a position."""
        slots = [*self.slots[:slot], self.slots[slot][:offset]]
        return [until_end(tokens, self.sequence.end_tokens) for tokens in slots]

    def preview_of(self, slot: int, room: int) -> tuple[list[int], list[float]]:
        tokens = until_end(self.slots[slot][:room], self.sequence.end_tokens)
        return tokens, self.confidence[slot][: len(tokens)]


class TextBlock(BlockState):
    """A block of a continuation, which becomes final all at once."""

    sequence: Continuation

    def __init__(self, sequence: Continuation, canvas: Canvas) -> None:
        super().__init__(sequence, canvas)
        self.has_filler = ANSWER in canvas.roles
        if sequence.request.spaced and not self.before:
            self.starts_with_space = True

    def begins_text(self, slot: int) -> bool:
        return not (slot or self.before)

    def settle(self, finished: bool) -> None:
        if finished:
            self.sequence.accept(self.until_banned(self.slots[0], finished))

    def until_banned(self, tokens: list[int], finished: bool) -> list[int]:
        """A continuation up to its first banned token. The next block goes on from there, and sees all before it."""
        place = self.first_banned(0, tokens)
        is_stuck = finished and place == 0 and not self.redraws(0, 0)
        return tokens[: 1 if is_stuck else place]

    def history(self, slot: int, offset: int) -> list[int]:
        written = self.sequence.generated[0][: self.before]
        return [*self.sequence.request.prompt, *written, *itertools.chain(*self.written_up_to(slot, offset))]

    def preview(self) -> Preview:
        return Preview(*self.preview_of(0, self.room), [])
