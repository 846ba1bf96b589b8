"""Hiding whole lines of a text, as training and evaluation both do."""

import re


def split_lines(text: str) -> list[tuple[str, str]]:
    """Each line and its ending. `str.splitlines` would also split at form feeds and Unicode separators."""
    return [(line, ending) for line, ending in re.findall(r"([^\r\n]*)(\r\n|\n|\r|\Z)", text) if line or ending]


def hide_lines(
    lines: list[tuple[str, str]], hidden: set[int], keep_indent: bool = False
) -> tuple[list[str], list[str]]:
    """The context around the hidden lines, and those lines. Line endings stay in the context."""
    pieces = [""]
    fills = []
    for index, (line, ending) in enumerate(lines):
        if index in hidden:
            fills.append(line.lstrip(" \t") if keep_indent else line)
            pieces[-1] += line[: len(line) - len(fills[-1])]
            pieces.append(ending)
        else:
            pieces[-1] += line + ending
    return pieces, fills
