"""CSV and TSV through the standard library's strict parser, where every cell stays the text that it is.

pandas, which `datasets` uses, pads short rows, turns surplus cells into an index and renames repeated headers.
Here a row of any other width than the header's is an error.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from pathlib import Path

from hf_klflow.data.files.decoding import read_lines
from hf_klflow.data.formats.headers import DELIMITERS, Dialect, Head, declared_delimiter, find_header
from hf_klflow.data.reading import MAX_ROW_CHARACTERS, Options, Records, Report, too_large
from hf_klflow.data.records.columns import fold

CELL_BREAK = "\x1f"  # between the cells of a workbook's row; XML cannot hold it
_HEADER_SEARCH_LINES = 50


class _Parser:
    """`csv.reader`, with a bound on one record and its line number and source text at hand."""

    def __init__(self, lines: Iterator[str], dialect: Dialect, place: str, first_line: int) -> None:
        self.lines = lines
        self.dialect = dialect
        self.place = place
        self.line = first_line
        self.source = list[str]()
        self.size = 0

    @property
    def where(self) -> str:
        return f"{self.place} {self.line}"

    def _feed(self) -> Iterator[str]:
        for line in self.lines:
            self.source.append(line)
            self.size += len(line)
            if self.size > MAX_ROW_CHARACTERS:
                raise too_large(self.where, "Check that the quote which opens a cell there is closed.")
            yield line

    def __iter__(self) -> Iterator[list[str]]:
        delimiter = self.dialect.delimiter
        padded = self.dialect.padded
        rows: Iterator[list[str]] = (line.removesuffix("\n").split(delimiter) for line in self._feed())
        if self.dialect.quoted:
            rows = csv.reader(self._feed(), delimiter=delimiter, skipinitialspace=padded, strict=True)
        for cells in rows:
            yield cells
            self.line = self.line + len(self.source)
            self.source = []
            self.size = 0


def read_table(path: Path, options: Options, report: Report) -> Records:
    if len(options.delimiter or ",") != 1 or options.delimiter in ('"', "\n", "\r"):
        raise ValueError(
            f"{path}: a table's delimiter is one character, not {options.delimiter!r}. Try --delimiter ';'."
        )
    lines = partial(read_lines, path, options.encoding)
    tabs = ".tsv" in path.name.lower()
    yield from read_cells(lines, f"{path}, line", options.columns, report, options.delimiter, tabs=tabs)


def read_cells(
    read: Callable[[Report], Iterator[str]],
    place: str,
    columns: dict[str, str],
    report: Report,
    delimiter: str | None,
    *,
    quoted: bool = True,
    tabs: bool = False,
) -> Records:
    """The records of the table whose lines `read` gives. `place` is a line's place without its number."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARACTERS))
    lines = read(report)
    head = list(islice(lines, _HEADER_SEARCH_LINES))
    if not any(line.strip() for line in head):
        # Blank so far: look for the header from the first line that is not.
        skipped = next(((n, line) for n, line in enumerate(lines, len(head)) if line.strip()), None)
        if skipped is None:
            return
        head = [*["\n"] * skipped[0], skipped[1], *islice(lines, _HEADER_SEARCH_LINES)]
    delimiter = delimiter or declared_delimiter(head[0])
    header = find_header(
        Head(head, place, (delimiter,) if delimiter else tuple(DELIMITERS), quoted, tabs), columns, report
    )
    index = header.index
    dialect = header.dialect
    width = len(header.names)
    for number, line in enumerate(head[:index], 1):
        if line.strip(DELIMITERS + CELL_BREAK + " \n") and not line.lower().startswith("sep="):
            report.add("Lines skipped above the header", f"{place} {number}")
    names = [fold(name) for name in header.names]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{place} {index + 1}: the header has {repeated[0]!r} twice. Rename one of the columns.")
    start = index + header.present
    if dialect.delimiter == "\t" and not (header.present and '"' in head[index]):
        body = _Parser(islice(read(Report()), start, None), dialect, place, start + 1)
        dialect = replace(dialect, quoted=_tsv_is_quoted(body, width, report))

    fenced = index > 0 and head[index - 1].startswith("```")  # pasted from Markdown
    parser = _Parser(chain(head[start:], lines), dialect, place, start + 1)
    try:
        for cells in parser:
            if not "".join(cells).strip().strip("\x1a") or (fenced and cells == ["```"]):
                continue
            if dialect.delimiter == CELL_BREAK:  # a sheet's rows end where their cells do, and may have side notes
                if not _fits(cells := cells + [""] * (width - len(cells)), width):
                    report.add("Rows with cells that are not read because their column has no name", parser.where)
            elif not _fits(cells, width):
                raise ValueError(
                    f"{parser.where}: the row has {len(cells)} cell(s) and the "
                    f"{'header' if header.present else 'table that starts'} on line {index + 1} has {width}. Put "
                    f"double quotes around cells that hold {dialect.delimiter!r} or a line break, and remove lines "
                    "that are not data."
                )
            if header.present and fold(cells[width - 1]) == names[-1] and _repeats(cells, names):
                report.add("Rows dropped because they repeat the header", parser.where)
                continue
            yield parser.where, dict(zip(header.names, cells, strict=False))
    except csv.Error:
        raise ValueError(
            f'{parser.where}: a quoted cell is never closed, or has a lone " inside. Close it, and write quotes '
            'within it twice ("").'
        ) from None


def _repeats(cells: list[str], names: list[str]) -> bool:
    return [fold(cell) or str(number) for number, cell in enumerate(cells[: len(names)], 1)] == names


def _fits(cells: list[str], width: int) -> bool:
    return len(cells) >= width and not any(cell.strip() for cell in cells[width:])


def _tsv_is_quoted(parser: _Parser, width: int, report: Report) -> bool:
    """Tell a spreadsheet's TSV, quoted like CSV, from plain TSV, where a quote is text like any other.

    The first row that fits only one of the two decides. If all rows fit both, quotes are the spreadsheet's only if
    every quoted cell gave it a reason to add them, or every cell has them.
    """
    first = ""
    needless = False
    spanning = ""
    all_quoted = width > 1
    try:
        for cells in parser:
            plain = [line.removesuffix("\n").split("\t") for line in parser.source]
            all_quoted = all_quoted and all(cell[:1] == '"' for row in plain for cell in row if cell)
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
            if all_quoted or not needless:
                if first:
                    report.note("quotes around cells are removed. To keep them, save the data as JSON Lines.", first)
                return True
    except csv.Error:
        first = first or parser.where
    report.note("quotes are kept as text. If they only wrap cells, save the data as CSV.", first)
    return False
