"""Lanes: a block is cut into slots of one width, which are all written at once, each from left to right.

    context | Tim ran home . <end> | Mom came . <end> <end> | <end> ...

A model that was trained on lanes closes each with the end token after the whole sentences that fit, and its text ends
at the first lane that is empty. Other models, and a single lane, have no filler: the end token ends the text.
"""

import itertools
from collections.abc import Iterator, Sequence

from hf_klflow.text.canvas import ANSWER, PROMPT, TEXT, Canvas
from hf_klflow.text.layout import Layout

LANE_TOKENS = 48  # a seam costs 5 to 10 nats, so lanes should be long
NARROWEST_ANSWER_LANE = 4
SLACK = 1.25  # positions for each token of text, since filler takes some


def has_filler(layout: Layout, lanes: int) -> bool:
    return lanes > 1 and layout.lane_tokens is not None and layout.end_token_id is not None


def _block_size(layout: Layout, given: int, wanted: int, lanes: int, width: int | None, causal: bool) -> int:
    if lanes == 1 and causal:  # nothing is gained by stopping
        return min(wanted, width or wanted)
    if lanes == 1:
        return layout.answer_tokens or min(wanted, width or layout.widest_block(given))
    widest = width or layout.lane_tokens or LANE_TOKENS
    if not has_filler(layout, lanes):
        return min(layout.answer_tokens or wanted, lanes * widest)
    if layout.answer_tokens:  # as in the flow, the width does not depend on the budget
        return lanes * min(widest, max(NARROWEST_ANSWER_LANE, -(-layout.answer_tokens // lanes)))
    return lanes * min(widest, max(-(-widest // 2), -int(-SLACK * wanted // lanes)))


def lane_block(
    layout: Layout,
    prompt: Sequence[int],
    written: Sequence[int],
    wanted: int,
    lanes: int,
    width: int | None,
    causal: bool,
) -> Canvas:
    """The canvas, with empty lanes of at most `width`, for up to `wanted` tokens after `prompt` and `written`."""
    prompt = layout.started(prompt)
    fixed, role = (prompt, ANSWER) if layout.answer_tokens else ([], TEXT)
    context = written if layout.answer_tokens else [*prompt, *written]
    size = _block_size(layout, len(context), wanted, lanes, width, causal)
    room = layout.length - len(fixed)
    spare = room - len(context)
    if wanted <= spare and len(layout.next_block(context, size, room)[0]) < len(context):
        # The requested tokens fit, so use fewer lanes rather than drop context.
        lanes = max(1, spare * lanes // size)
        size = min(spare, _block_size(layout, len(context), wanted, lanes, width, causal))
    context, size = layout.next_block(context, size, room)
    canvas = Canvas().give(fixed, PROMPT).give(context, role)
    each = -(-size // lanes)
    for start in range(0, size, each):
        canvas.open([layout.end_token_id or 0] * min(each, size - start), role)
    return canvas.as_lanes()


def fill_lanes(canvas: Canvas, target: Sequence[int], breaks: Sequence[int] | None, end: int | None) -> int:
    """Puts the start of `target` on the lanes, and returns how many of its tokens that was.

    With `breaks`, lanes have filler, and `breaks[i]` is how good a seam before token i would be. Positions after the
    text's end are not scored.
    """
    ends = breaks is not None and len(target) > 0 and target[-1] == end
    size = len(target) - ends
    done = 0
    for slot in canvas.slots:
        stop = min(size, done + slot.stop - slot.start)
        if breaks is not None and stop < size:
            stop = max(range(done + 1, stop + 1), key=lambda place: (breaks[place], place))
        tokens = list(target[done:stop])
        if breaks is not None and end is not None and (stop < size or ends):
            tokens = [*tokens, end][: slot.stop - slot.start]
        span = slice(slot.start, slot.start + len(tokens))
        canvas.tokens[span] = canvas.labels[span] = tokens
        canvas.leave_unscored(span.stop, slot.stop)
        if done == size:  # this lane is empty
            canvas.leave_unscored(slot.stop, len(canvas.tokens))
            return len(target)
        done = stop
    return done


def lane_blocks(
    layout: Layout,
    prompt: Sequence[int],
    target: Sequence[int],
    breaks: Sequence[int] | None,
    lanes: int,
    width: int | None,
    causal: bool,
) -> Iterator[Canvas]:
    """The canvases on which generation would write `target`. With filler, their widths do not give its length away."""
    done = 0
    while done < len(target):
        wanted = len(target) - done if breaks is None else lanes * layout.length
        canvas = lane_block(layout, prompt, target[:done], wanted, lanes, width, causal)
        done += fill_lanes(canvas, target[done:], breaks and breaks[done:], layout.end_token_id)
        yield canvas


def until_end(tokens: Sequence[int], ends: Sequence[int | None]) -> list[int]:
    return list(itertools.takewhile(lambda token: token not in ends, tokens))
