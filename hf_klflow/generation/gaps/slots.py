"""Gaps as slots, which any decoder can write. A long text is filled a window at a time, from left to right."""

import itertools

from hf_klflow.generation.block_state import BlockState, Preview
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.gaps.state import GapRequest, GapText
from hf_klflow.generation.gaps.widths import CONTEXT_TOKENS, masks_between, surest_width
from hf_klflow.generation.gaps.window import Window, nearest
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import Canvas
from hf_klflow.text.lanes import until_end

LATER_GAP_TOKENS = 2  # the masks that stand for a gap whose turn has not come


class GapSlots(GapText):
    def __init__(
        self, request: GapRequest, seed: int, parts: ModelParts, settings: CallSettings, call_options: CallOptions
    ) -> None:
        super().__init__(request, seed, parts, settings, call_options)
        layout = self.layout
        self.parts = parts
        self.context = [layout.started(request.pieces[0]), *request.pieces[1:]]
        self.written = list(request.pieces[0])  # all before the next gap, with the earlier fills
        given = sum(map(len, self.context)) + len(request.description)
        width = layout.gap_width(given, request.count, self.wanted_width)
        # Whether one canvas holds the text and all its gaps, at no less than half their width.
        self.fits_whole = not self.tries_widths and 2 * width >= min(self.wanted_width, layout.length // 2)
        self.set_budget(width if self.fits_whole else self.width_in_a_window())

    def fill(self, slots: list[list[int]]) -> None:
        """Fills the next gaps."""
        for slot in slots:
            tokens = until_end(slot, self.end_tokens)
            stops = (size for size in range(1, len(tokens)) if self.stop and self.stop(self.written, tokens[:size]))
            self.add_fill(tokens[: next(stops, len(tokens))])
            self.written += self.generated[self.progress - 1] + self.request.pieces[self.progress]

    def _before(self) -> list[int]:
        """As much of the text before the next gap as a canvas holds, without the start token."""
        added = len(self.context[0]) - len(self.request.pieces[0])
        first = max(0, len(self.layout.started([])) - added, len(self.written) - self.layout.length)
        return self.written[first:]

    def _window(self) -> Canvas:
        """As many gaps as leave half of the canvas to the text around them."""
        layout = self.layout
        description = self.request.description
        width = self.budget
        room = layout.length - len(description) - len(layout.started([])) - len(layout.closing)
        between = []
        used = width
        for piece in self.context[self.progress + 1 : -1]:
            if used + len(piece) + width > room // 2:
                break
            between.append(piece)
            used += len(piece) + width
        left, right = nearest(self._before(), self.context[self.progress + len(between) + 1], room - used, 0.5)
        return layout.gaps(description, [layout.started([]) + left, *between, right], width)

    def _fitted(self) -> Canvas:
        """One gap, laid out as a masked parent knows its masks, at the width that it is surest of."""
        parent = self.parts.parent
        assert parent is not None and parent.mask_token_id is not None
        description = self.request.description
        closing = [] if parent.close_token_id is None else [parent.close_token_id]
        right, *later = self.context[self.progress + 1 :][:CONTEXT_TOKENS]
        right = right + [token for piece in later for token in [parent.mask_token_id] * LATER_GAP_TOKENS + piece]
        right = right[:-1] if right[-1:] == closing else right
        taken = len(self.layout.started([])) + len(description) + len(closing) + self.budget
        window = Window(
            description, *nearest(self._before(), right, min(CONTEXT_TOKENS, self.layout.length - taken), 0.5)
        )

        def block(width: int) -> GapBlock:
            return GapBlock(self, masks_between(self.parts, window, width))

        return masks_between(self.parts, window, surest_width(self.parts, block, self.budget))

    def next_canvas(self) -> Canvas:
        if self.tries_widths:
            return self._fitted()
        if self.fits_whole:
            return self.layout.gaps(self.request.description, self.context, self.budget)
        return self._window()


class GapBlock(BlockState):
    """One slot for each of some gaps."""

    sequence: GapSlots
    has_filler = True

    def __init__(self, sequence: GapSlots, canvas: Canvas) -> None:
        super().__init__(sequence, canvas)
        layout = sequence.layout
        self.is_fitted = sequence.tries_widths
        self.closes_up = layout.drops_filler
        self.is_single_line = layout.single_line_gaps
        if self.is_fitted and sequence.codec and sequence.request.texts:
            text = sequence.request.texts[self.before]
            if sequence.codec.gives_up_space(text):
                self.starts_with_space = True
            elif text.endswith((" ", "\t")):
                self.starts_with_space = False

    def begins_text(self, slot: int) -> bool:
        return True

    def text_after(self, slot: int) -> list[int]:
        return self.sequence.request.pieces[self.before + slot + 1]

    def settle(self, finished: bool) -> None:
        if finished and not self._refuses_a_fill():
            self.sequence.fill(self.slots)

    def _refuses_a_fill(self) -> bool:
        """A fill that stays banned however often it is drawn is cut short."""
        for slot, tokens in enumerate(self.slots):
            while tokens and (place := self.first_banned(slot, tokens)) is not None:
                if self.redraws(slot, place):
                    return True
                del tokens[place:]
        return False

    def history(self, slot: int, offset: int) -> list[int]:
        *earlier, own = self.written_up_to(slot, offset)
        between = (fill + self.text_after(index) for index, fill in enumerate(earlier))
        return [*self.sequence.written, *itertools.chain(*between), *own]

    def preview(self) -> Preview:
        return self.sequence.preview_with([self.preview_of(slot, self.room) for slot in range(len(self.slots))])
