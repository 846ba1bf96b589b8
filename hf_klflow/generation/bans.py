"""Which tokens may not stand at which open positions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from hf_klflow.generation.pages import Page
from hf_klflow.network.parts import Parts
from hf_klflow.text.codec import TextCodec


class Place(NamedTuple):
    page: Page
    slot: int
    offset: int


# Tokens, which are listed only if needed, and for each place whether they are banned there.
Rule = tuple[Callable[[], list[int]], list[bool]]


def _early_ends(parts: Parts, places: list[Place]) -> Iterator[Rule]:
    ends, filler = places[0].page.output.end_tokens, parts.layout.end_token_id
    early = [page.is_early(slot, offset) for page, slot, offset in places]
    yield lambda: [token for token in ends if token != filler], early
    ending = [flag and place.page.filler_ends_text(place.offset) for flag, place in zip(early, places, strict=True)]
    yield lambda: [token for token in ends if token == filler], ending


def _no_text(parts: Parts, places: list[Place], codec: TextCodec | None) -> Iterator[Rule]:
    """Ids that the tokenizer lacks, and marks such as [CLS]. An untrained causal parent writes as it did."""
    layout, output, everywhere = parts.layout, places[0].page.output, [True] * len(places)
    size = len(parts.log_unigram)
    yield lambda: list(range(layout.tokenizer_size or size, size)), everywhere
    if parts.causal and not layout.trained:
        return
    special = parts.parent.special_token_ids if parts.parent else []
    marks = {layout.start_token_id, *(special if codec is None else codec.marks)} - {None, *output.end_tokens}
    yield lambda: sorted(token for token in marks if token is not None), everywhere
    yield lambda: special, [place.page.output.searches_widths for place in places]


def _suppressed(places: list[Place]) -> Iterator[Rule]:
    settings = places[0].page.output.settings
    yield lambda: settings.suppress_tokens or [], [True] * len(places)
    first = [not offset and (page.output.has_gaps or not (slot or page.before)) for page, slot, offset in places]
    yield lambda: settings.begin_suppress_tokens or [], first


def _spacing(places: list[Place], codec: TextCodec) -> Iterator[Rule]:
    """A new word follows a space that was taken off the text. A fill of chosen width also stays on its line."""
    new_word, no_space, last, fitted = [], [], [], []
    for page, slot, offset in places:
        output, first = page.output, not (slot or offset)
        fitted.append(output.searches_widths)
        opens = first and (output.searches_widths or not (output.has_gaps or page.before))
        piece = slice(page.before, page.before + 1)
        new_word.append(opens and any(output.request.spaced[piece]))
        no_space.append(opens and output.searches_widths and any(output.request.indented[piece]))
        last.append(output.searches_widths and offset == page.widths[slot] - 1)
    yield lambda: codec.glued_tokens, new_word
    yield lambda: codec.spaced_tokens, no_space
    yield lambda: codec.line_break_tokens, fitted
    yield lambda: codec.blank_tokens, last


def rules(parts: Parts, places: list[Place]) -> Iterator[Rule]:
    codec = places[0].page.output.codec
    yield from _early_ends(parts, places)
    yield from _no_text(parts, places, codec)
    yield from _suppressed(places)
    if codec is not None:
        yield from _spacing(places, codec)
