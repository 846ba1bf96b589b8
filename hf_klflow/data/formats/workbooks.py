"""Excel workbooks, read a row at a time by openpyxl. A sheet is a table like any other."""

import datetime
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from hf_klflow.common.extras import require
from hf_klflow.data.files.packing import check_swelling, open_bytes
from hf_klflow.data.formats.tables import CELL_BREAK, read_cells
from hf_klflow.data.reading import Options, Records, Report, listed
from hf_klflow.data.records.columns import UnknownColumns

if TYPE_CHECKING:
    from openpyxl import Workbook

_MAX_SHARED_BYTES = 200_000_000  # a workbook keeps its strings in one list, which has to be held whole
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, IndexError, SyntaxError, EOFError, OSError)


def sheet_names(path: Path) -> list[str]:
    """The sheets that hold anything, hidden ones last."""
    with _open(path) as book:
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        return [sheet.title for sheet in sheets if any(map(any, _values(book, sheet.title)))]


def read_workbook(path: Path, options: Options, report: Report) -> Records:
    """The first sheet, for a workbook in a folder."""
    names = sheet_names(path)
    if names[1:]:
        report.note(f"sheets not read: {listed(names[1:])}. Name this file, and choose one with --split.", str(path))
    if names:
        yield from read_sheet(path, names[0], options, report)


def read_sheet(path: Path, name: str, options: Options, report: Report) -> Records:
    place = f"{path}, sheet {name!r}, row"

    def lines(report: Report) -> Iterator[str]:
        with _open(path) as book:
            for number, values in enumerate(_values(book, name), 1):
                yield CELL_BREAK.join(_as_text(value, f"{place} {number}", report) for value in values) + "\n"

    try:
        yield from read_cells(lines, place, options.columns, report, delimiter=CELL_BREAK, quoted=False)
    except UnknownColumns as error:
        others = [other for other in sheet_names(path) if other != name]
        raise UnknownColumns(f"{error} Other sheets, for --split: {listed(others)}." if others else error) from None


@contextmanager
def _open(path: Path) -> Iterator["Workbook"]:
    openpyxl = require("openpyxl", "xlsx")
    with open_bytes(path) as file:
        try:
            entries = zipfile.ZipFile(file).infolist()
            check_swelling(path, path.stat().st_size, sum(entry.file_size for entry in entries), "save it as CSV")
            if any(entry.file_size > _MAX_SHARED_BYTES for entry in entries if "sharedStrings" in entry.filename):
                raise ValueError(f"{path} holds more than {_MAX_SHARED_BYTES // 10**6} MB of text. Save it as CSV.")
            with warnings.catch_warnings(action="ignore"):  # of styles and other things that are not read
                book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield book
        except _DAMAGE as error:
            raise ValueError(
                f"{path}: this is not an Excel workbook, or it is damaged or has a password ({error}). Save it again "
                "as .xlsx or .csv."
            ) from None


def _values(book: "Workbook", name: str) -> Iterator[tuple[object, ...]]:
    sheet = book[name]
    sheet.reset_dimensions()  # some programs state a wrong size, and rows beyond it would be lost
    return sheet.iter_rows(values_only=True)


def _as_text(value: object, where: str, report: Report) -> str:
    if value is None or isinstance(value, str):
        return (value or "").replace("_x000D_", "")  # how Excel writes the CR of a line break
    report.add("Numbers, dates and truth values read as text without their format (store them as text)", where)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return str(value).upper() if isinstance(value, bool) else f"{value:.15g}" if type(value) is float else str(value)
