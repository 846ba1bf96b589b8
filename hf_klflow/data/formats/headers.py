"""Where a table starts, what separates its cells, and what its columns are called.

The header is the first row that names columns we can use, which also settles the delimiter. If no row does, the
delimiter is the one that cuts the rows most evenly, and the columns go by position.
"""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from hf_klflow.data.reading import Report
from hf_klflow.data.records.columns import BY_POSITION, UnknownColumns, find_columns, is_position, positions

DELIMITERS = ",;\t|"
_NO_DELIMITER = "\0"  # never in a file that was decoded
_NAME = re.compile(r"(?:[\w#%/().:-]+ ?){0,3}(?<!\.)")
_MAX_NAME_CHARACTERS = 30
_NUMBER = re.compile(r"[\d.,\s-]*")
_EVEN_SHARE = 0.8


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    padded: bool = False  # a space follows each delimiter
    quoted: bool = True


@dataclass(frozen=True)
class Header:
    """`index` is that of the header's line, or of the first row if the table has no header."""

    index: int
    names: list[str]
    dialect: Dialect
    present: bool = True


@dataclass(frozen=True)
class Head:
    """The first lines of a table, and how they may be cut. `place` is a line's place without its number."""

    lines: list[str]
    place: str
    delimiters: tuple[str, ...]
    quoted: bool = True
    tabs: bool = False  # the file's name says TSV

    def is_blank(self, line: str) -> bool:
        return not line.strip("".join(self.delimiters) + " \n")

    def content(self) -> list[tuple[int, str]]:
        lines = enumerate(self.lines)
        return [(n, line) for n, line in lines if not self.is_blank(line) and (n or not declared_delimiter(line))]

    def dialects(self, line: str) -> list[Dialect]:
        """Those that cut the line, the one that gives the most cells first."""
        found = [Dialect(d, d != "\t" and d + " " in line, self.quoted) for d in self.delimiters if d in line]
        return sorted(found, key=lambda dialect: -len(_cells(line, dialect))) or [self.one_column()]

    def one_column(self) -> Dialect:
        """With one column nothing shows the delimiter, and a spreadsheet quotes only its own: take whole lines."""
        only = self.delimiters[0] if len(self.delimiters) == 1 else "\t" if self.tabs else _NO_DELIMITER
        return Dialect(only, quoted=self.quoted)


def declared_delimiter(line: str) -> str | None:
    declared = re.fullmatch(r"sep=(.)\n", line, re.IGNORECASE)
    return declared[1] if declared else None


def find_header(head: Head, columns: dict[str, str], report: Report) -> Header:
    if not head.content():
        raise UnknownColumns(f"{head.place} 1: found no header. Add a first line that names the columns.")
    even, rows = _most_even(head)
    named = [name for name in columns.values() if name]
    by_position = bool(named) and all(is_position(name, len(rows[0][1])) for name in named)
    if header := _search(head, columns, even) or (_search(head, {}, even) if by_position else None):
        return header
    index, cells = rows[0]
    where = f"{head.place} {index + 1}"
    first = head.content()[0][0]
    if by_position:
        report.note("this is read as data. If it is a header, give its names in place of the positions.", where)
        return Header(first, positions(len(cells)), even, present=False)
    if not columns and _are_pairs([cells for _, cells in rows], even):
        report.note(f"found no header, so column 1 is read as the prompt and 2 as the completion. {BY_POSITION}", where)
        return Header(first, ["prompt", "completion"], even, present=False)
    try:
        find_columns(dict.fromkeys(cells, ""), columns, where, any_name=False, by_position=False)
    except UnknownColumns as error:
        example = "--prompt-column 1 --completion-column 2" if len(cells) > 1 else "--text-column 1"
        advice = f"If that line is data, add a header above it or give positions, as in {example}."
        raise UnknownColumns(f"{error} {advice}") from None
    raise UnknownColumns(f"{where}: this looks like the header, but there are rows above it. Remove them.")


def _search(head: Head, columns: dict[str, str], even: Dialect) -> Header | None:
    """Only a title, narrower than the header or set off by a blank line, may precede the header."""
    content = head.content()
    for index, line in content:
        for dialect in head.dialects(line):
            if even.delimiter == "\t" != dialect.delimiter and index != content[0][0]:
                continue  # commas in the text of a TSV
            cells = _cells(line, dialect)
            try:
                find_columns(dict.fromkeys(cells, ""), columns, "", any_name=False, by_position=False)
            except UnknownColumns:
                continue
            above = (sum(map(bool, _cells(text, dialect))) for text in head.lines[:index] if not text.startswith("#"))
            if max(above, default=0) < max(len(cells), 2) or head.is_blank(head.lines[index - 1]):
                names = [cell or position for cell, position in zip(cells, positions(len(cells)), strict=True)]
                return Header(index, names, dialect)
    return None


def _most_even(head: Head) -> tuple[Dialect, list[tuple[int, list[str]]]]:
    """The dialect that gives the most rows one width above 1, and those rows with the index of their line."""
    content = head.content()
    best = (0.0, head.one_column(), [(index, _cells(line, head.one_column())) for index, line in content])
    for delimiter in sorted(head.delimiters, key=lambda delimiter: delimiter != "\t"):
        padded = delimiter != "\t" and all(delimiter + " " in line for _, line in content)
        dialect = Dialect(delimiter, padded, head.quoted)
        rows = _rows(head, dialect)
        width, count = Counter(len(cells) for _, cells in rows).most_common(1)[0]
        share = count / len(rows)
        if width > 1 and share >= 0.5 and share > best[0]:
            best = (share, dialect, [row for row in rows if len(row[1]) == width])
            if delimiter == "\t" and share >= _EVEN_SHARE:  # a tab is hardly ever text
                break
    return best[1], best[2]


def _rows(head: Head, dialect: Dialect) -> list[tuple[int, list[str]]]:
    content = head.content()
    if not dialect.quoted or dialect.delimiter == "\t":
        return [(index, _cells(line, dialect)) for index, line in content]
    reader = csv.reader((line for _, line in content), delimiter=dialect.delimiter, skipinitialspace=dialect.padded)
    rows = []
    start = 0
    for cells in reader:  # a quoted cell may run over several lines
        rows.append((content[start][0], _trim(cells)))
        start = reader.line_num
    return rows


def _are_pairs(rows: list[list[str]], dialect: Dialect) -> bool:
    """Two columns, the first of them not a number, under a first row that could not be their names."""
    if len(rows[0]) != 2 or (dialect.delimiter in ",;" and (dialect.padded or len(rows) == 1)):
        return False
    if all(_NUMBER.fullmatch(row[0]) for row in rows):
        return False
    return not all(len(cell) <= _MAX_NAME_CHARACTERS and _NAME.fullmatch(cell) for cell in rows[0])


def _cells(line: str, dialect: Dialect) -> list[str]:
    if not dialect.quoted:
        return _trim(line.split(dialect.delimiter))
    cells = next(csv.reader([line], delimiter=dialect.delimiter, skipinitialspace=dialect.padded))
    # In plain TSV a quote that is never closed is text.
    return _trim(line.split("\t") if dialect.delimiter == "\t" and line.count('"') % 2 else cells)


def _trim(cells: list[str]) -> list[str]:
    """Without spaces, and without the empty cells that a spreadsheet leaves at the end."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
