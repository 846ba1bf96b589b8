"""Plain text: a .txt file is one row a line, and a folder of text or source files is one row a file.

How a .txt file splits never depends on what it holds. Guessing paragraphs from blank lines would let one stray
blank line change every row, so longer rows are asked for with a delimiter.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from hf_klflow.data.common import MAX_ROW_CHARACTERS, Options, Records, Report, too_large
from hf_klflow.data.decoding import NotText, read_blocks, read_lines

_JSON_OR_TABLE = re.compile(r'\{"\w+": ?.*\}$|(?:text|prompt|instruction|question)[\t,;]\w+$', re.IGNORECASE)


def read_text(path: Path, options: Options, report: Report) -> Records:
    lines = read_lines(path, options.encoding, report)
    rows = _split_at(options.delimiter, lines, path) if options.delimiter else enumerate(lines, 1)
    for number, row in rows:
        if text := row.strip("\n"):
            where = f"{path}, line {number}"
            if number == 1 and _JSON_OR_TABLE.match(text):
                report.add("Files read as plain text that look like JSON Lines or a table (rename them if so)", where)
            if not text.isspace():
                yield where, {"text": text}


def _split_at(delimiter: str, lines: Iterator[str], path: Path) -> Iterator[tuple[int, str]]:
    """Yield the text between delimiters, with the line where it starts."""
    pieces: list[str] = []
    tail, start, size = "", 1, 0  # `tail` is held back because a delimiter may begin in it
    for number, line in enumerate(lines, 1):
        *finished, rest = (tail + line).split(delimiter)
        for piece in finished:
            yield start, "".join(pieces) + piece
            pieces, start, size = [], number + (not rest.strip("\n")), 0
        pieces.append(rest[: -len(delimiter)])
        tail = rest[-len(delimiter) :]
        size += len(pieces[-1])
        if size > MAX_ROW_CHARACTERS:
            raise too_large(f"{path}, line {start}", f"Check that {delimiter!r} is what separates the rows.")
    yield start, "".join(pieces) + tail


def read_whole_files(paths: Sequence[Path], options: Options, report: Report) -> Records:
    for path in paths:
        text, notes = "", Report()
        try:
            for block in read_blocks(path, options.encoding, notes):
                text += block
                if len(text) > MAX_ROW_CHARACTERS:
                    raise too_large(str(path), "In a folder each file is one row: split this one or move it out.")
        except NotText:
            report.add("Files skipped because they are binary or in an unknown encoding", str(path))
            continue
        for reason, where in notes.first.items():
            report.add(reason, where)
        yield str(path), {"text": text}
