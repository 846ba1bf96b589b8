"""The shapes of a JSON file: rows one after another, an array of rows, or one object that holds a whole table.

Such an object is surveyed in a first pass. Its rows are then read in a second, with one scanner for each column if it
is stored by column, as pandas does by default.
"""

import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from hf_klflow.data.files.decoding import read_blocks
from hf_klflow.data.formats.json_scanner import Scanner
from hf_klflow.data.reading import Options, Record, Records, Report, listed
from hf_klflow.data.records.columns import (
    BY_POSITION,
    UnknownColumns,
    find_columns,
    holds_turns,
    is_turn,
    lookup,
    positions,
)

_CHAT = re.compile(r'\[\s*\{\s*"(role|from)"\s*:\s*"(system|user|human)"')
_ARRAY_A_LINE = re.compile(r"\[[^\n]*\][ \r]*\n\s*\[")
_NUMBERS = re.compile(r"\[\s*[-\d]")
_WRAPPER_KEYS = ("data", "rows", "records", "items", "examples", "instances")
_MAX_SURVEYED_KEYS = 1000

_Values = Iterator[tuple[str, object]]


@dataclass(frozen=True)
class _Member:
    """A value of the outer object. `start` is that value, cut to its first entry if it is a list or an object."""

    offset: int
    start: object

    @property
    def first(self) -> object:
        """A list's first item, or an object's first key."""
        return next(iter(self.start), None) if isinstance(self.start, list | dict) else None


def read_json(path: Path, options: Options, report: Report) -> Records:
    """Read the rows of a file of any of these shapes, whatever its suffix."""

    def scan(offset: int) -> Scanner:
        scanner = Scanner(path, read_blocks(path, options.encoding, Report() if offset else report))
        scanner.skip_to(offset)
        return scanner

    scanner = scan(0)
    if scanner.peek() == "[" and not scanner.at(_CHAT) and not scanner.at(_ARRAY_A_LINE):
        values = _whole_file(scanner)
    else:
        members = _survey(Scanner(path, read_blocks(path, options.encoding, Report())))
        values = _unwrap(members, scan, path, options, report) or _one_after_another(scanner)
    unnamed = False
    for where, value in values:
        if isinstance(value, dict):
            yield where, value
        elif type(value) is str:
            yield where, {"text": value}
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield where, {"messages": value}
        elif isinstance(value, list) and len(value) == 2 and not options.columns and type(value[0]) is str:
            if not unnamed:
                report.note(f"each list of two is read as a prompt and its completion. {BY_POSITION}", str(path))
            unnamed = True
            yield where, {"prompt": value[0], "completion": value[1]}
        elif isinstance(value, list) and value:
            yield where, dict(zip(positions(len(value)), value, strict=True))
        elif value is None:
            report.add("Rows dropped because they are null", where)
        else:
            raise ValueError(f'{where}: this row is not an object. Write rows as in {{"text": "..."}}.')


def _one_after_another(scanner: Scanner) -> _Values:
    while scanner.peek():
        yield scanner.where, scanner.decode()


def _items(scanner: Scanner) -> _Values:
    for number, _ in enumerate(scanner.entries(), 1):
        yield f"{scanner.where}, item {number}", scanner.decode()


def _whole_file(scanner: Scanner) -> _Values:
    yield from _items(scanner)
    if scanner.peek():
        raise ValueError(
            f"{scanner.where}: more follows the end of the rows. Write one array of rows, or one object a line."
        )


def _survey(scanner: Scanner) -> dict[str, _Member]:
    """The members of the object that is the whole file, or none if the file is anything else."""
    members: dict[str, _Member] = {}
    if scanner.peek() != "{":
        return members
    for key in scanner.entries():
        if key in members:
            raise ValueError(f"{scanner.where}: invalid JSON (the key {key!r} appears twice in one object).")
        opening = scanner.peek()
        offset = scanner.offset
        if opening in ("[", "{") and not scanner.at(_CHAT) and not scanner.at(_NUMBERS):
            entries = ((entry, scanner.decode()) for entry in scanner.entries())
            first = dict([entry] if (entry := next(entries, None)) else [])
            deque(entries, maxlen=0)
            members[key] = _Member(offset, first if opening == "{" else list(first.values()))
        elif isinstance(value := scanner.decode(), list):
            members[key] = _Member(offset, value[:1])
        else:
            members[key] = _Member(offset, value)
        if len(members) >= _MAX_SURVEYED_KEYS:
            return members
    return {} if scanner.peek() else members


def _unwrap(
    members: dict[str, _Member], scan: Callable[[int], Scanner], path: Path, options: Options, report: Report
) -> _Values | None:
    """The rows that the object holds, or None if it is itself a row."""
    if not members:
        return None
    lists = [key for key, member in members.items() if isinstance(member.start, list)]
    objects = [key for key, member in members.items() if isinstance(member.start, dict)]
    named = _named_columns({key: member.start for key, member in members.items()}, options)

    def only(keys: list[str]) -> None:
        if others := [key for key in members if key not in keys]:
            report.note(f"the rows are under {listed(keys)}. Not read: {listed(others)}.", str(path))

    def by_column(keys: list[str]) -> _Values:
        only(keys)
        return _by_column({key: scan(members[key].offset) for key in keys}, path)

    if "data" in lists and "columns" in lists and set(members) <= {"columns", "index", "data"}:
        return _under_header(scan(members["columns"].offset), scan(members["data"].offset))
    if len(lists) != 1 or lists[0].lower() not in _WRAPPER_KEYS:
        if any(_is_field(value) for value in named):
            return None
        if len(objects) == len(members):
            numbered = all(str(member.first).isdecimal() for member in members.values())
            if numbered or named:
                return by_column(objects)
        if all(key.isdecimal() for key in members) and len(members) > len(lists):
            return _whole_file(scan(0))
        if len(objects) == len(members) > 1 and not any("." in name for name in options.columns.values()):
            first = scan(members[objects[0]].offset).decode()
            return _whole_file(scan(0)) if isinstance(first, dict) and _named_columns(first, options) else None
        of_objects = [key for key in lists if isinstance(members[key].first, dict)]
        if len(of_objects) > 1:
            raise ValueError(f"{path}: the rows could be under {listed(of_objects)}. Save each list as its own file.")
        if not of_objects and (len(lists) > 1 or (lists and named and type(members[lists[0]].first) is str)):
            return by_column(lists)
        lists = of_objects or lists
    if not lists:
        return None
    only(lists)
    return _items(scan(members[lists[0]].offset))


def _named_columns(record: Record, options: Options) -> list[object]:
    """The values that would be read if `record` were a row."""
    given = {field: name.partition(".")[0] for field, name in options.columns.items()}
    if given != options.columns and any(isinstance(lookup(record, name), dict) for name in given.values()):
        return [""]  # a nested column, of which the survey saw only the first entry
    sample = {key: value if holds_turns(value) else "" for key, value in record.items()}
    try:
        mapping = find_columns(sample, options.columns, "", any_name=False, by_position=False)
    except UnknownColumns:
        return []
    return [lookup(record, name) for field, name in mapping.items() if field != "context"]


def _is_field(value: object) -> bool:
    """True for a text or a chat, and false for a column of many."""
    if isinstance(value, list):
        return not value or is_turn(value[0])
    return not isinstance(value, dict)


def _by_column(scanners: dict[str, Scanner], path: Path) -> _Values:
    columns = [scanner.entries() for scanner in scanners.values()]
    number = 0
    while (labels := {next(column, None) for column in columns}) != {None}:
        number += 1
        if len(labels) > 1:
            raise ValueError(
                f"{path}, item {number}: the columns {listed(scanners)} do not line up. Give each the same rows, or "
                "write one object a line."
            )
        yield f"{path}, item {number}", {key: scanner.decode() for key, scanner in scanners.items()}


def _under_header(header: Scanner, rows: Scanner) -> _Values:
    names = [str(name) for _, name in _items(header)]
    if len(set(names)) < len(names):
        raise ValueError(f"{header.where}: two of the columns {listed(names)} have the same name. Rename one.")
    for where, cells in _items(rows):
        if not isinstance(cells, list) or len(cells) != len(names):
            raise ValueError(f"{where}: this is not a list of {len(names)} cells, one for each of 'columns'. Mend it.")
        yield where, dict(zip(names, cells, strict=True))
