"""Cuts holes into a text wherever a cursor may be. A hole is the characters from one index up to another."""

import itertools
import re
from collections.abc import Callable
from random import Random

Hole = tuple[int, int]
_WORD = re.compile(r"\w+(?:['’-]\w+)*")
_LINE = re.compile(r"[^\r\n]*\S[^\r\n]*")
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_LONGEST_SPAN = 40  # characters


def _spans(pattern: re.Pattern[str], text: str) -> list[Hole]:
    return [found.span() for found in pattern.finditer(text)]


def inside_word(text: str, rng: Random) -> Hole | None:
    """Mostly the rest of a word, as while typing, and else its middle or its start."""
    if not (words := [(start, stop) for start, stop in _spans(_WORD, text) if stop - start > 2]):
        return None
    start, stop = rng.choice(words)
    first, second = sorted(rng.sample(range(start + 1, stop), 2))
    return rng.choices([(rng.choice([first, second]), stop), (first, second), (start, first)], [6, 3, 1])[0]


def whole_words(text: str, rng: Random) -> Hole | None:
    """One word or a few, on one line."""
    if not (words := _spans(_WORD, text)):
        return None
    first = rng.randrange(len(words))
    count = rng.choices([1, 2, 3, 4, 6, 10], [40, 25, 18, 8, 6, 3])[0]
    start = words[first][0]
    return start, max(stop for _, stop in words[first : first + count] if "\n" not in text[start:stop])


def inside_brackets(text: str, rng: Random) -> Hole | None:
    """All that a pair of brackets on one line holds, or the rest of it."""
    pairs = []
    opened: list[int] = []
    for index, character in enumerate(text):
        if character in _CLOSING:
            opened.append(index)
        elif character == "\n":
            opened.clear()
        elif opened and character == _CLOSING[text[opened[-1]]]:
            pairs.append((opened.pop() + 1, index))
    if not pairs:
        return None
    start, stop = rng.choice(pairs)
    return (start if rng.random() < 0.8 else rng.randint(start, stop)), stop


def _text_start(text: str, line: Hole) -> int:
    return line[1] - len(text[line[0] : line[1]].lstrip())


def rest_of_line(text: str, rng: Random) -> Hole | None:
    if not (lines := _spans(_LINE, text)):
        return None
    line = rng.choice(lines)
    places = range(_text_start(text, line), line[1])
    between_words = [at for at in places if not text[max(0, at - 1) : at + 1].isalnum()]
    return rng.choice(between_words if between_words and rng.random() < 0.5 else places), line[1]


def _lines(text: str, rng: Random, count: int) -> Hole | None:
    """The cursor is at the margin, or behind the indent."""
    if len(lines := _spans(_LINE, text)) <= count:
        return None
    first = rng.randint(0, len(lines) - count)
    return (lines[first][0] if rng.random() < 0.6 else _text_start(text, lines[first])), lines[first + count - 1][1]


def one_line(text: str, rng: Random) -> Hole | None:
    return _lines(text, rng, 1)


def several_lines(text: str, rng: Random) -> Hole | None:
    return _lines(text, rng, rng.choice([2, 2, 3, 4]))


def any_span(text: str, rng: Random) -> Hole | None:
    start = rng.randint(0, len(text))
    return start, min(len(text), start + int(_LONGEST_SPAN ** rng.random()))


def nothing(text: str, rng: Random) -> Hole | None:
    """At any character, at the edge of a word, or at the end of a line."""
    edges = [at for word in _spans(_WORD, text) for at in word]
    line_ends = [found.start() for found in re.finditer(r"\r?\n|\Z", text)]
    place = rng.choice(rng.choice([range(len(text) + 1), edges or line_ends, line_ends]))
    return place, place


KINDS: dict[Callable[[str, Random], Hole | None], int] = {
    inside_word: 12,
    whole_words: 20,
    inside_brackets: 15,
    rest_of_line: 15,
    one_line: 17,
    several_lines: 5,
    any_span: 5,
    nothing: 11,
}
_TRIES = 4  # for each hole. One fails if it is too long, or too near another.
_APART = 8  # characters


def cut_holes(text: str, count: int, fits: Callable[[str], bool], rng: Random) -> tuple[list[str], list[str]]:
    """The text around up to `count` holes, and what they held. There is at least one."""
    holes: list[Hole] = []
    for kind in rng.choices(list(KINDS), list(KINDS.values()), k=_TRIES * count):
        if len(holes) == count or (hole := kind(text, rng)) is None:
            continue
        apart = all(hole[0] >= stop + _APART or hole[1] <= start - _APART for start, stop in holes)
        if apart and fits(text[hole[0] : hole[1]]):
            holes.append(hole)
    cuts = [0, *(at for hole in sorted(holes) or [(len(text), len(text))] for at in hole), len(text)]
    parts = [text[start:stop] for start, stop in itertools.pairwise(cuts)]
    return parts[::2], parts[1::2]
