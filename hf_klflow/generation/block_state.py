"""One block of one sequence while it is written: what its slots hold so far, and which part of that is final."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.banned_text import bans_text, first_banned
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.text.canvas import ANSWER, Canvas
from hf_klflow.text.lanes import until_end

MOST_REDRAWS = 16  # of one block, for text that is banned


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
        self.refused = sequence.refused.setdefault(self.before, [])
        self.seed = derive_seed(sequence.seed, self.before) + len(self.refused)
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
        if finished and not self.sequence.has_gaps:
            self.sequence.accept(self.until_banned(self.slots[0], finished))
        elif finished and not self._refuses_a_fill():
            self.sequence.fill(self.slots)

    def _first_banned(self, slot: int, tokens: list[int]) -> int | None:
        sequence = self.sequence
        if not bans_text(sequence.settings):
            return None
        after = sequence.request.pieces[self.before + slot + 1] if sequence.has_gaps else []
        new = until_end(tokens[: self.room], sequence.end_tokens)
        return first_banned(sequence.settings, sequence.codec, self.history(slot, 0), new, after)

    def _redraws(self, slot: int, offset: int) -> bool:
        """Bans the token at this position, for when the block is written again. Whether it will be."""
        self.refused.append((slot, offset, self.slots[slot][offset]))
        return len(self.refused) <= MOST_REDRAWS

    def until_banned(self, tokens: list[int], finished: bool) -> list[int]:
        """A continuation up to its first banned token. The next block goes on from there, and sees all before it."""
        place = self._first_banned(0, tokens)
        is_stuck = finished and place == 0 and not self._redraws(0, 0)
        return tokens[: 1 if is_stuck else place]

    def _refuses_a_fill(self) -> bool:
        """A fill that stays banned however often it is drawn is cut short."""
        for slot, tokens in enumerate(self.slots):
            while tokens and (place := self._first_banned(slot, tokens)) is not None:
                if self._redraws(slot, place):
                    return True
                del tokens[place:]
        return False

    def history(self, slot: int, offset: int) -> list[int]:
        """The text before a position, as it stands."""
        sequence = self.sequence
        fills = [until_end(tokens, sequence.end_tokens) for tokens in [*self.slots[:slot], self.slots[slot][:offset]]]
        if sequence.has_gaps:
            pairs = zip(sequence.request.pieces, sequence.generated[: self.before] + fills, strict=False)
            return [token for piece, fill in pairs for token in piece + fill]
        return [*sequence.request.prompt, *sequence.generated[0][: self.before], *itertools.chain(*fills)]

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
