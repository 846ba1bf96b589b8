"""Where a text may be cut between lanes: best after a sentence or a line, else between words."""

import bisect
import itertools
import re
from collections.abc import Sequence

from hf_klflow.text.codec import TextCodec

IN_CHARACTER, IN_WORD, WORD, SENTENCE = range(4)
PROSE_SENTENCES = 2
# These end a sentence when a space follows.
SPACED_MARKS = ".!?…"
# These end one without a space after them.
UNSPACED_MARKS = "。！？।॥؟۔።။"
CLOSERS = r"""["'”’»)\]」』）]*"""
# White space belongs to what follows it, as it does in tokens. A full stop ends nothing before a lower-case letter,
# as in '"Hi!" said Tom', nor after a title, an initial or the number of a list's item.
_NOT_AFTER_ITEM_NUMBER = r"(?<!\A\d)(?<!\n\d)(?<!\A\d\d)(?<!\n\d\d)"
_SENTENCE = re.compile(
    rf"(?<=\S)(?<!\bMr)(?<!\bMrs)(?<!\bMs)(?<!\bDr)(?<!\bSt)(?<!\b[A-Z]){_NOT_AFTER_ITEM_NUMBER}"
    rf"[{SPACED_MARKS}]+{CLOSERS}(?=\s+[^\sa-zß-ÿа-я])"
    rf"|[{UNSPACED_MARKS}]+{CLOSERS}"
    r"|\S(?=[ \t]*\r?\n)"
)
_LAST_SENTENCE = re.compile(rf"{_NOT_AFTER_ITEM_NUMBER}[{SPACED_MARKS}{UNSPACED_MARKS}]{CLOSERS}\Z")
_OPEN_QUOTATION = re.compile(r'(?<![^\s(\[])"[^\s"][^"\n]*\Z')
_WORD = re.compile(r"\S(?=\s)|[，、；：]")


def in_quotation(text: str) -> bool:
    """By the shape of the last mark, since the text may have begun within a quotation."""
    return bool(_OPEN_QUOTATION.search(text))


def has_final_mark(text: str) -> bool:
    return bool(_LAST_SENTENCE.search(text.rstrip()))


def begins_sentence(text: str) -> bool:
    """Whether text that follows other text on its line looks like a new sentence."""
    return text[:1] == " " and text.lstrip(' "“')[:1].isupper()


def ends_sentence(text: str) -> bool:
    """Whether a text can stop here: after a sentence, and outside a quotation."""
    return bool(_LAST_SENTENCE.search(text)) and not in_quotation(text)


def without_fragment(codec: TextCodec, tokens: list[int]) -> list[int]:
    """Prose, less a sentence that it breaks off in. Other text, such as code or a caption, is left whole."""
    text = codec.decode(tokens)
    lines = [line.strip() for line in text.strip().splitlines()[:-1] if line.strip()]
    if has_final_mark(text) or not all(map(_LAST_SENTENCE.search, lines)):
        return tokens
    ends = [place for place, kind in enumerate(find_breaks(codec, tokens)) if kind == SENTENCE]
    return tokens[: ends[-1]] if len(ends) >= PROSE_SENTENCES else tokens


def find_breaks(codec: TextCodec, tokens: Sequence[int]) -> list[int]:
    """The kind of the place before each token, and after the last. A break within a token moves to its end."""
    groups = list(codec.pieces(tokens))
    text = "".join(piece for _, piece in groups)
    offsets = list(itertools.accumulate(len(p) for _, p in groups))
    breaks = [IN_CHARACTER] * (len(tokens) + 1)
    for stop, _ in groups:
        breaks[stop] = IN_WORD
    for kind, pattern in ((WORD, _WORD), (SENTENCE, _SENTENCE)):
        for match in pattern.finditer(text):
            breaks[groups[bisect.bisect_left(offsets, match.end())][0]] = kind
    return breaks


def new_break(codec: TextCodec, tokens: Sequence[int]) -> int:
    """The place of a sentence's or a line's end that the last token has shown, or 0.

    A full stop is known to be one only from the token after it, so the place may be before that token.
    """
    if codec.decode_inner(tokens[-1:]).isspace() and _LAST_SENTENCE.search(codec.decode(tokens[:-1])):
        return len(tokens) - 1
    breaks = find_breaks(codec, tokens)
    return next((place for place in (len(tokens), len(tokens) - 1) if breaks[place] == SENTENCE), 0)
