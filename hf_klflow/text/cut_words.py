"""A gap may begin or end inside a word, and half a word has other tokens than the whole.

So the cut word is written again with the fill: `tomor<mask>` is filled with " tomorrow", of which "row" is new.
"""

import re
from typing import NamedTuple

from hf_klflow.text.spacing import UNSPACED

LONGEST_WORD = 24  # characters. A longer run, such as a hash, is no word.
_LETTERS_OR_DIGITS = re.compile(rf"(?:(?!{UNSPACED})[^\W\d_])+|\d+")


class CutWord(NamedTuple):
    """What stands directly before a gap and directly after it, and is written again."""

    start: str = ""
    end: str = ""


def _words(text: str) -> list[tuple[int, int]]:
    """Where each word or number is. Each part of a name in camelCase is a word."""
    spans: list[tuple[int, int]] = []
    for run in _LETTERS_OR_DIGITS.finditer(text):
        humps = [at for at in range(run.start() + 1, run.end()) if text[at - 1].islower() and text[at].isupper()]
        spans += zip([run.start(), *humps], [*humps, run.end()], strict=True)
    return [(start, stop) for start, stop in spans if stop - start <= LONGEST_WORD]


def word_at_end(text: str) -> str:
    tail = text[-LONGEST_WORD - 1 :]
    return next((tail[start:] for start, stop in _words(tail) if stop == len(tail)), "")


def word_at_start(text: str) -> str:
    head = text[: LONGEST_WORD + 1]
    return next((head[:stop] for start, stop in _words(head) if not start), "")
