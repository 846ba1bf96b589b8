"""CSV and TSV through the standard library's strict parser, where every cell stays the text that it is.

pandas, which `datasets` uses, pads short rows, turns surplus cells into an index and renames repeated headers.
Here the header is the first row that names columns we can use, which also settles the delimiter, and a row of any
other width is an error.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path

from hf_klflow.data.columns import UnknownColumns, find_columns, fold
from hf_klflow.data.common import MAX_ROW_CHARACTERS, Options, Records, Report, too_large
from hf_klflow.data.decoding import read_lines

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\0"  # never in a file that was decoded
_HEADER_SEARCH_LINES = 50


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    padded: bool = False  # a space follows each delimiter
    quoted: bool = True


class _Parser:
    """`csv.reader`, with a bound on one record and its line number and source text at hand."""

    def __init__(self, lines: Iterator[str], dialect: _Dialect, path: Path, first_line: int) -> None:
        self.lines, self.dialect, self.path = lines, dialect, path
        self.line, self.source, self.size = first_line, list[str](), 0

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    def _feed(self) -> Iterator[str]:
        for line in self.lines:
            self.source.append(line)
            self.size += len(line)
            if self.size > MAX_ROW_CHARACTERS:
                raise too_large(self.where, "Check that the quote which opens a cell there is closed.")
            yield line

    def __iter__(self) -> Iterator[list[str]]:
        for cells in csv.reader(
            self._feed(),
            delimiter=self.dialect.delimiter,
            skipinitialspace=self.dialect.padded,
            quoting=csv.QUOTE_MINIMAL if self.dialect.quoted else csv.QUOTE_NONE,
            strict=True,
        ):
            yield cells
            self.line, self.source, self.size = self.line + len(self.source), [], 0


def read_table(path: Path, options: Options, report: Report) -> Records:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = read_lines(path, options.encoding, report)
    head = list(islice(lines, _HEADER_SEARCH_LINES))
    if not any(line.strip() for line in head):
        # Blank so far: look for the header from the first line that is not.
        skipped = next(((n, line) for n, line in enumerate(lines, len(head)) if line.strip()), None)
        if skipped is None:
            return
        head = [*["\n"] * skipped[0], skipped[1]]
    index, header, dialect = _find_header(head, path, options)
    for number, line in enumerate(head[:index], 1):
        if line.strip(_DELIMITERS + " \n") and not line.lower().startswith("sep="):
            report.add("Lines skipped above the header", f"{path}, line {number}")
    names = [fold(name) for name in header]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"{path}, line {index + 1}: the header has {repeated[0]!r} twice. Rename one of the columns.")
    if dialect.delimiter == "\t" and '"' not in head[index]:
        body = islice(read_lines(path, options.encoding, Report()), index + 1, None)
        dialect = replace(dialect, quoted=_tsv_is_quoted(_Parser(body, dialect, path, index + 2), len(header), report))

    fenced = index > 0 and head[index - 1].startswith("```")  # pasted from Markdown
    parser = _Parser(chain(head[index + 1 :], lines), dialect, path, index + 2)
    try:
        for cells in parser:
            if not "".join(cells).strip().strip("\x1a"):
                continue
            if fenced and cells == ["```"]:
                continue
            if not _fits(cells, len(header)):
                raise ValueError(
                    f"{parser.where}: the row has {len(cells)} cell(s) and the header on line {index + 1} has "
                    f"{len(header)}. Put double quotes around cells that hold {dialect.delimiter!r} or a line break, "
                    "and remove lines that are not data."
                )
            if fold(cells[0]) == names[0] and [fold(cell) for cell in cells[: len(names)]] == names:
                report.add("Rows dropped because they repeat the header", parser.where)
                continue
            yield parser.where, dict(zip(header, cells, strict=False))
    except csv.Error:
        raise ValueError(
            f'{parser.where}: a quoted cell is never closed, or has a lone " inside. Close it, and write quotes '
            'within it twice ("").'
        ) from None


def _find_header(head: list[str], path: Path, options: Options) -> tuple[int, list[str], _Dialect]:
    """Return the header's index, its cells and the dialect. Only a title, narrower than the header, may precede it."""
    declared = re.fullmatch(r"sep=(.)\n", head[0], re.IGNORECASE)
    delimiters = options.delimiter or (declared and declared[1]) or _DELIMITERS
    if len(options.delimiter or ",") != 1 or options.delimiter in ('"', "\n", "\r"):
        raise ValueError(f"{path}: a table's delimiter is one character, not {delimiters!r}. Try --delimiter ';'.")
    failure: tuple[int, str] = (-1, f"{path}: found no header. Add a first line that names the columns.")
    for index, line in enumerate(head):
        if not line.strip(delimiters + " \n") or (declared and index == 0):
            continue
        dialects = [_Dialect(d, padded=d != "\t" and d + " " in line) for d in delimiters if d in line]
        if not dialects:
            # With one column nothing shows the delimiter, and a spreadsheet quotes only its own: take whole lines.
            tabs = ".tsv" in path.name.lower()
            dialects = [_Dialect(delimiters if len(delimiters) == 1 else "\t" if tabs else _NO_DELIMITER)]
        for dialect in sorted(dialects, key=lambda dialect: -len(_cells(line, dialect))):
            header = _cells(line, dialect)
            try:
                find_columns(dict.fromkeys(header, ""), options.columns, f"{path}, line {index + 1}", any_name=False)
            except UnknownColumns as error:
                if len(header) > failure[0]:
                    failure = len(header), f"{error} If that line is data, add a header above it."
                continue
            above = (sum(map(bool, _cells(title, dialect))) for title in head[:index] if not title.startswith("#"))
            if max(above, default=0) < max(len(header), 2) or not head[index - 1].strip(delimiters + " \n"):
                return index, header, dialect
    raise UnknownColumns(failure[1])


def _cells(line: str, dialect: _Dialect) -> list[str]:
    """One line's cells, trimmed, without the empty ones that a spreadsheet leaves at the end."""
    reader = csv.reader([line], delimiter=dialect.delimiter, skipinitialspace=dialect.padded)
    cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cell.strip() for cell in cells[width:])


def _tsv_is_quoted(parser: _Parser, width: int, report: Report) -> bool:
    """Tell a spreadsheet's TSV, quoted like CSV, from plain TSV, where a quote is text like any other.

    The first row that fits only one of the two decides. If all rows fit both, quotes are the spreadsheet's only if
    every quoted cell gave it a reason to add them.
    """
    first, needless, spanning = "", False, ""
    try:
        for cells in parser:
            plain = [line.removesuffix("\n").split("\t") for line in parser.source]
            if plain == [cells] or not cells:
                continue
            first = first or parser.where
            if not _fits(cells, width):
                break
            unquoted = set(cells).difference(*plain)
            if not all(_fits(row, width) for row in plain) or any('"' in cell for cell in unquoted):
                return True
            if len(plain) > 1 and width > 1:
                spanning = spanning or parser.where
            needless = needless or any(not re.search("[,;\t\n]", cell) for cell in unquoted)
        else:
            if spanning:
                raise ValueError(
                    f"{spanning}: this is either one cell that is quoted over several lines, or several rows with "
                    "quotes in their text. Save the data as CSV or JSON Lines."
                )
            if not needless:
                if first:
                    report.add("TSV files whose quotes around cells were removed", first)
                return True
    except csv.Error:
        first = first or parser.where
    report.add("TSV files whose quotes were kept as text", first)
    return False
