"""Lays out the next gaps of a text. A long text is filled a window at a time, from left to right."""

from hf_klflow.generation.gap_widths import surest_width
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import TEXT, Canvas

CONTEXT_TOKENS = 128  # what a masked parent with no training reads around a gap
LATER_GAP_TOKENS = 2  # the masks that stand there for a gap whose turn has not come


def _text_so_far(sequence: SequenceState) -> list[int]:
    """The text before the next gap, with the earlier fills and without the start token."""
    pairs = zip(sequence.context, [*sequence.generated[: sequence.progress], []], strict=False)
    return [token for piece, fill in pairs for token in piece + fill][len(sequence.layout.started([])) :]


def _nearest(left: list[int], right: list[int], room: int) -> tuple[list[int], list[int]]:
    """At most `room` tokens around a place: half on each side, or more where the other side is short."""
    kept = min(len(left), max(room - room // 2, room - len(right)))
    return left[len(left) - kept :], right[: room - kept]


def _window(sequence: SequenceState) -> Canvas:
    """As many gaps as leave half of the canvas to the text around them."""
    layout = sequence.layout
    description = sequence.request.description
    width = sequence.budget
    room = layout.length - len(description) - len(layout.started([])) - len(layout.closing)
    between = []
    used = width
    for piece in sequence.context[sequence.progress + 1 : -1]:
        if used + len(piece) + width > room // 2:
            break
        between.append(piece)
        used += len(piece) + width
    left, right = _nearest(_text_so_far(sequence), sequence.context[sequence.progress + len(between) + 1], room - used)
    return layout.gaps(description, [layout.started([]) + left, *between, right], width)


def _fitted(parts: ModelParts, sequence: SequenceState) -> Canvas:
    """One gap, laid out as a masked parent knows its masks, at the width that it is surest of."""
    assert parts.parent is not None and parts.parent.mask_token_id is not None
    mask = parts.parent.mask_token_id
    close = parts.parent.close_token_id
    opening = sequence.layout.started([]) + sequence.request.description
    closing = [] if close is None else [close]
    right, *later = sequence.context[sequence.progress + 1 :][:CONTEXT_TOKENS]
    right = right + [token for piece in later for token in [mask] * LATER_GAP_TOKENS + piece]
    right = right[:-1] if right[-1:] == closing else right
    room = min(CONTEXT_TOKENS, sequence.layout.length - len(opening) - len(closing) - sequence.budget)
    left, right = _nearest(_text_so_far(sequence), right, room)

    def canvas(width: int) -> Canvas:
        return Canvas().give(opening + left, TEXT).open([mask] * width, TEXT).give(right + closing, TEXT)

    return canvas(surest_width(parts, sequence, canvas))


def gap_canvas(parts: ModelParts, sequence: SequenceState) -> Canvas:
    if sequence.searches_widths:
        return _fitted(parts, sequence)
    if sequence.fits_whole:
        return sequence.layout.gaps(sequence.request.description, sequence.context, sequence.budget)
    return _window(sequence)
