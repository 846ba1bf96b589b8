"""Finds text that the settings ban, as it becomes final.

Tokens that are drawn in one step cannot see each other, so a logits processor alone would let some of it through.
"""

import math
from collections.abc import Iterator, Sequence

from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.text.codec import TextCodec


def bans_text(settings: CallSettings) -> bool:
    return bool(settings.whole_characters or settings.no_repeat_ngram_size or _phrases(settings))


def _phrases(settings: CallSettings) -> list[list[int]]:
    impossible = [tokens for tokens, bias in settings.sequence_bias or () if bias == -math.inf]
    return [list(tokens) for tokens in [*(settings.bad_words_ids or ()), *impossible]]


def _banned_spans(settings: CallSettings, text: list[int]) -> Iterator[range]:
    size = settings.no_repeat_ngram_size
    phrases = _phrases(settings)
    seen = set()
    for stop in range(1, len(text) + 1) if size or phrases else ():
        yield from (range(stop - len(each), stop) for each in phrases if text[max(0, stop - len(each)) : stop] == each)
        if size and stop >= size:
            if (ngram := tuple(text[stop - size : stop])) in seen:
                yield range(stop - size, stop)
            seen.add(ngram)


def _broken_characters(codec: TextCodec, tokens: list[int]) -> Iterator[int]:
    start = 0
    for stop, text in codec.pieces(tokens):
        if "\ufffd" in text:
            yield start
        start = stop


def first_banned(
    settings: CallSettings, codec: TextCodec | None, before: list[int], new: list[int], after: Sequence[int] = ()
) -> int | None:
    """The index of the first token of `new` that must go: a banned phrase's last, or a broken character's first."""
    start = len(before)
    stop = start + len(new)
    spans = (
        span for span in _banned_spans(settings, [*before, *new, *after]) if start < span.stop and span.start < stop
    )
    places = [max(0, min(span.stop, stop) - 1 - start) for span in spans]  # an empty fill may join two halves
    # Token ids that are given may end within a character, which `new` then completes.
    if settings.whole_characters and codec is not None and not codec.decode(before[-4:]).endswith("\ufffd"):
        places += _broken_characters(codec, new)
    return min(places, default=None)
