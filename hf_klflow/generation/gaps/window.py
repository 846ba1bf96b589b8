"""What the network reads around one gap. It has a bounded size, so the time for a gap does not grow with the text."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from hf_klflow.text.codec import TextCodec

SHARE_BEFORE = 0.65  # of the context, where there is enough text on both sides
CHARACTERS_IN_A_TOKEN = 10  # at most, on average. No more text than this is tokenized.


class Window(NamedTuple):
    """Tokens, without those that start and close a text."""

    description: list[int]
    before: list[int]
    after: list[int]


def nearest(before: list[int], after: list[int], room: int, share_before: float) -> tuple[list[int], list[int]]:
    """At most `room` tokens around a place. One side gets more than its share where the other is short."""
    kept = min(len(before), max(room - int(room * (1 - share_before)), room - len(after)))
    return before[len(before) - kept :], after[: room - kept]


def read_window(
    codec: TextCodec, description: list[int], before: str, later: Sequence[str], room: int, mask: int | None
) -> Window:
    """`later` is the text after the gap, in pieces between further gaps. Without a `mask`, it ends at the first."""
    reach = room * CHARACTERS_IN_A_TOKEN
    after = codec.encode_joined([later[0][:reach]])[0]
    for piece in itertools.islice(later, 1, None):
        if mask is None or len(after) >= room:
            break
        after += [mask, *codec.encode_joined([piece[:reach]])[0]]
    return Window(description, *nearest(codec.encode(before[-reach:]), after, room, SHARE_BEFORE))
