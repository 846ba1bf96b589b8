"""One block of one sequence while it is written: what its slots hold so far, and which part of that is final."""

import itertools
import math
from typing import NamedTuple

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.outputs import Output
from hf_klflow.text.lanes import has_filler, until_end
from hf_klflow.text.sentences import ends_sentence, in_quotation, new_break


class Shown(NamedTuple):
    """A draft: the block's new tokens, or the whole text when there are gaps."""

    tokens: list[int]
    confidence: list[float]  # NaN for the text around gaps
    seams: list[int]  # where each lane begins in `tokens`, if there are several


class Page:
    def __init__(self, output: Output) -> None:
        self.output, self.canvas = output, output.canvas()
        self.before, self.room = len(output.parts[0]), output.room
        self.seed = derive_seed(output.seed, self.before)
        self.widths = [slot.stop - slot.start for slot in self.canvas.slots]
        self.slots: list[list[int]] = [[] for _ in self.widths]
        self.confidence: list[list[float]] = [[] for _ in self.widths]
        self.is_lanes = any(self.canvas.steps)
        # Whether the end token closes a lane rather than the text.
        self.filler = self.is_lanes and not output.has_gaps and has_filler(output.layout, len(self.widths))
        self._taken = 0
        self._whole = [0] * len(self.widths)  # the tokens of each lane up to its latest sentence end

    def add(self, lane: int, token: int, confidence: float) -> None:
        """A lane that runs out of room within a sentence drops it, since the next lane has begun another."""
        tokens, codec, end = self.slots[lane], self.output.codec, self.output.layout.end_token_id
        tokens.append(token)
        self.confidence[lane].append(confidence)
        if not self.filler or codec is None or end is None or lane == len(self.slots) - 1:
            return
        full, whole = len(tokens) == self.widths[lane], self._whole[lane]
        if token in self.output.end_tokens or (full and ends_sentence(codec.decode(tokens))):
            whole = len(tokens)
        elif (place := new_break(codec, tokens)) and not (whole and in_quotation(codec.decode(tokens[:place]))):
            whole = place  # within a quotation only for want of a better place
        self._whole[lane] = whole
        if full and 0 < whole < len(tokens):
            tokens[whole:] = [end]

    def is_closed(self, lane: int) -> bool:
        tokens = self.slots[lane]
        return len(tokens) == self.widths[lane] or (bool(tokens) and tokens[-1] in self.output.end_tokens)

    def _ends_text(self, lane: int) -> bool:
        tokens = self.slots[lane]
        if self.output.has_gaps or not tokens or tokens[-1] not in self.output.end_tokens:
            return False
        return not self.filler or len(tokens) == 1 or tokens[-1] != self.output.layout.end_token_id

    def lanes(self) -> range:
        """The lanes up to the one in which the text ends."""
        return range(next((lane + 1 for lane in range(len(self.slots)) if self._ends_text(lane)), len(self.slots)))

    def settle(self, finished: bool) -> None:
        """Hands the output what can no longer change: a finished block, or the lanes up to the first open one."""
        if self.output.has_gaps:
            if finished:
                self.output.fill(self.slots)
        elif self.is_lanes:
            final: list[int] = []
            for lane in self.lanes():
                tokens = self.slots[lane]
                if not self.is_closed(lane) and len(final) + len(tokens) < self.room:  # its last sentence may yet go
                    tokens = tokens[: self._whole[lane] or None]
                # Where the lanes before hold too little to end the text, another block follows.
                early = lane > 0 and self.before + len(final) + len(tokens) <= self.output.minimum
                final += tokens if self._ends_text(lane) and not early else until_end(tokens, self.output.end_tokens)
                if not self.is_closed(lane):
                    break
            self.output.extend(final[self._taken :])
            self._taken = len(final)
        elif finished:
            self.output.accept(self.slots[0])

    def history(self, slot: int, offset: int) -> list[int]:
        """The text before a position, as it stands."""
        output = self.output
        fills = [until_end(tokens, output.end_tokens) for tokens in [*self.slots[:slot], self.slots[slot][:offset]]]
        if output.has_gaps:
            return [token for piece, fill in zip(output.request.pieces, fills, strict=False) for token in piece + fill]
        return [
            *output.request.pieces[0],
            *output.request.begun,
            *output.parts[0][: self.before],
            *itertools.chain(*fills),
        ]

    def shown(self) -> Shown:
        output, shown = self.output, Shown([], [], [])
        pieces = output.request.pieces if output.has_gaps else []
        slots = self.lanes() if self.is_lanes else range(len(self.slots))
        for piece, slot in itertools.zip_longest(pieces, slots):
            shown.tokens.extend(piece or [])
            shown.confidence.extend([math.nan] * len(piece or []))
            if slot is not None:
                room = self.room - (0 if output.has_gaps else len(shown.tokens))
                tokens = until_end(self.slots[slot][:room], output.end_tokens)
                shown.seams.extend([len(shown.tokens)] * (not output.has_gaps and len(self.slots) > 1 and bool(tokens)))
                shown.tokens.extend(tokens)
                shown.confidence.extend(self.confidence[slot][: len(tokens)])
        return shown
