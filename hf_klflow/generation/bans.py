"""Which tokens may not stand at which open positions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hf_klflow.generation.block_state import BlockState
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.codec import TextCodec


class OpenPosition(NamedTuple):
    block: BlockState
    slot: int
    offset: int


# Tokens, which are listed only if needed, and for each place whether they are banned there.
Rule = tuple[Callable[[], list[int]], list[bool]]


def _early_ends(parts: ModelParts, places: list[OpenPosition]) -> Iterator[Rule]:
    ends = places[0].block.sequence.end_tokens
    filler = parts.layout.end_token_id
    early = [block.is_early(slot, offset) for block, slot, offset in places]
    yield lambda: [token for token in ends if token != filler], early
    ending = [flag and place.block.filler_ends_text(place.offset) for flag, place in zip(early, places, strict=True)]
    yield lambda: [token for token in ends if token == filler], ending


def _no_text(parts: ModelParts, places: list[OpenPosition], codec: TextCodec | None) -> Iterator[Rule]:
    """Ids that the tokenizer lacks, and marks such as [CLS]. An untrained causal parent writes as it did."""
    layout = parts.layout
    sequence = places[0].block.sequence
    everywhere = [True] * len(places)
    size = len(parts.log_unigram)
    yield lambda: list(range(layout.tokenizer_size or size, size)), everywhere
    if parts.causal and not layout.trained:
        return
    special = parts.parent.special_token_ids if parts.parent else []
    marks = {layout.start_token_id, *(special if codec is None else codec.marks)} - {None, *sequence.end_tokens}
    yield lambda: sorted(token for token in marks if token is not None), everywhere
    yield lambda: special, [place.block.is_fitted for place in places]


def _suppressed(places: list[OpenPosition]) -> Iterator[Rule]:
    settings = places[0].block.sequence.settings
    yield lambda: settings.suppress_tokens or [], [True] * len(places)
    first = [not offset and block.begins_text(slot) for block, slot, offset in places]
    yield lambda: settings.begin_suppress_tokens or [], first


def _refused(places: list[OpenPosition]) -> Iterator[Rule]:
    for block in dict.fromkeys(place.block for place in places):
        for slot, offset, token in block.refused:
            yield [token].copy, [place == (block, slot, offset) for place in places]


def _spacing(places: list[OpenPosition], codec: TextCodec) -> Iterator[Rule]:
    """A new word follows a space that was taken off the text. A fill of chosen width also stays on its line."""
    first = [None if slot or offset else block.starts_with_space for block, slot, offset in places]
    new_word = [space is True for space in first]
    no_space = [space is False for space in first]
    fitted = [place.block.is_fitted for place in places]
    last = [block.is_fitted and offset == block.widths[slot] - 1 for block, slot, offset in places]
    yield lambda: codec.glued_tokens, new_word
    yield lambda: codec.spaced_tokens, no_space
    yield lambda: codec.line_break_tokens, fitted
    yield lambda: codec.blank_tokens, last


def rules(parts: ModelParts, places: list[OpenPosition]) -> Iterator[Rule]:
    codec = places[0].block.sequence.codec
    yield from _early_ends(parts, places)
    yield from _no_text(parts, places, codec)
    yield from _suppressed(places)
    yield from _refused(places)
    if codec is not None:
        yield from _spacing(places, codec)
