"""What parts the rows of a text file, judged from its first lines.

Each rule asks for a pattern that runs through the sample, so that one stray tab or blank line changes nothing.
"""

import re
from itertools import groupby, pairwise
from statistics import median

from hf_klflow.text.sentences import CLOSERS, SPACED_MARKS, UNSPACED_MARKS

END_MARKS = ("<|endoftext|>", "<|end_of_text|>", "</s>", "<eos>", "<EOS>")
SENTENCE_END = re.compile(rf"[:{SPACED_MARKS}{UNSPACED_MARKS}](?:{CLOSERS}[_*])*{CLOSERS}\s*$")
_WRAP_WIDTHS = range(30, 133)
_MAX_PARAGRAPH_LINES = 50  # on average
_CELL_SHARE = 0.9


def find_end_mark(lines: list[str]) -> str | None:
    """A token that ends documents, as opposed to one that a sentence mentions."""
    for mark in END_MARKS:
        marked = [line.strip() for line in lines if mark in line]
        if any(line.startswith(mark) or line.endswith(mark) for line in marked):
            return mark
        if mark.startswith("<|") and marked and (len(marked) > 1 or len(lines) == 1 or marked[0].count(mark) > 1):
            return mark
    return None


def has_cells(lines: list[str], delimiter: str) -> bool:
    """Whether nearly every line has text on both sides of the delimiter. An indent does not count."""
    filled = [line.strip() for line in lines if not line.isspace()]
    cut = sum(delimiter in line.removeprefix(delimiter).removesuffix(delimiter) for line in filled)
    return cut >= max(_CELL_SHARE * len(filled), 1 if delimiter == "\t" else 2)


def likely_delimiter(lines: list[str]) -> str | None:
    """A sign that most lines have with no space after it, as tables do and prose does not."""
    filled = [line for line in lines if not line.isspace()]
    for sign in "\t;|,":
        cut = re.compile(rf"\S{re.escape(sign)}\S")
        if len(filled) > 1 and sum(bool(cut.search(line)) for line in filled) > len(filled) / 2:
            return sign
    return None


def block_sizes(lines: list[str]) -> list[int]:
    """The number of lines in each run between blank ones."""
    return [sum(1 for _ in run) for blank, run in groupby(lines, str.isspace) if not blank]


def has_paragraphs(lines: list[str]) -> bool:
    sizes = block_sizes(lines)
    if len(sizes) < 2 or sum(sizes) > _MAX_PARAGRAPH_LINES * len(sizes):
        return False
    return (len(sizes) > 2 and median(sizes) >= 2) or wrap_width(lines) is not None


def wrap_width(lines: list[str]) -> int | None:
    """The column at which prose was wrapped: most lines are full, and break off in the middle of a sentence."""
    breaks = [(a.rstrip(), b) for a, b in pairwise(lines) if not a.isspace() and not b.isspace()]
    if len(breaks) < 2:
        return None
    width = sorted(len(line) for line, _ in breaks)[len(breaks) * 9 // 10]
    runs_on = sum(is_full(line, after, width) and not SENTENCE_END.search(line) for line, after in breaks)
    # Captions of like length with no full stops are not prose.
    prose = sum(bool(re.search(r"[.!?]\W? +\S", line)) for line, _ in breaks) >= len(breaks) / 10
    return width if width in _WRAP_WIDTHS and prose and runs_on >= 0.6 * len(breaks) else None


def is_full(line: str, after: str, width: int) -> bool:
    """Whether the next word would have taken the line to about the width."""
    return len(line.rstrip()) + 1 + len(after.split(maxsplit=1)[0]) > 0.9 * width
