"""Damaged copies of a text, which a judge should grade below the original. Each depends on the text alone."""

import random
import re

from hf_klflow.text.sentences import CLOSERS, SPACED_MARKS, UNSPACED_MARKS

_SENTENCE = re.compile(
    rf"\S.*?(?:[{SPACED_MARKS}]+{CLOSERS}(?=\s+[^\sa-z]|\s*\Z)|[{UNSPACED_MARKS}]+{CLOSERS})", re.DOTALL
)


def _shuffled(text: str, unit: re.Pattern[str]) -> str:
    """What lies between the units stays in its place."""
    units = unit.findall(text)
    random.Random(text).shuffle(units)
    return unit.sub(lambda _: units.pop(), text)


def shuffle_words(text: str) -> str:
    return _shuffled(text, re.compile(r"\S+"))


def shuffle_sentences(text: str) -> str:
    """A last sentence that breaks off stays last. Elsewhere it would be a fault of grammar too."""
    return _shuffled(text, _SENTENCE)
