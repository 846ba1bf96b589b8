"""JSON Lines and JSON arrays, decoded one row at a time by the standard library.

Arrow's reader, which `datasets` uses, turns date-like strings into timestamps, loads an array whole and names no
line. Here a number keeps its spelling (1.50 stays "1.50"), and a repeated key is an error.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from hf_klflow.data.common import MAX_ROW_CHARACTERS, Options, Record, Records, Report, too_large
from hf_klflow.data.decoding import read_blocks

_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_CHAT = re.compile(r'\[\s*\{\s*"(role|from)"\s*:\s*"(system|user|human)"')
_WRAPPER_KEYS = ("data", "rows", "records", "items", "examples", "instances")
# An error this near the end of the buffer may be a token that the block cut in two, such as an escaped emoji.
_LONGEST_TOKEN = 16
# The most that JSON spends on a character of the Basic Multilingual Plane is six, as in \u00e9.
_MAX_SOURCE = 6 * MAX_ROW_CHARACTERS


class Number(str):
    """A JSON number as it was written."""


def _unique_keys(pairs: list[tuple[str, object]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise ValueError(f"the key {key!r} appears twice in one object")
    return record


_DECODER = json.JSONDecoder(
    object_pairs_hook=_unique_keys,
    parse_int=Number,
    parse_float=Number,
    parse_constant=lambda name: None,  # Python writes a missing cell of a data frame as NaN
)


def read_json(path: Path, options: Options, report: Report) -> Records:
    """Read an array of rows, or rows one after another, whichever the file holds and whatever its suffix."""
    scanner = _Scanner(path, read_blocks(path, options.encoding, report))
    for where, value in scanner.array() if scanner.starts_array_of_rows() else _unwrap(scanner.values()):
        if isinstance(value, dict):
            yield where, value
        elif type(value) is str:
            yield where, {"text": value}
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            yield where, {"messages": value}
        elif value is None:
            report.add("Rows dropped because they are null", where)
        else:
            raise ValueError(f'{where}: this row is not an object. Write rows as in {{"text": "..."}}.')


def _unwrap(values: Iterator[tuple[str, object]]) -> Iterator[tuple[str, object]]:
    """A file that is a single object such as {"version": 1, "data": [...]} stands for the rows in its list."""
    head = list(islice(values, 2))
    if len(head) == 1 and isinstance(wrapper := head[0][1], dict):
        where = head[0][0]
        keys = [key for key, value in wrapper.items() if isinstance(value, list)]
        if len(keys) == 1 and keys[0].lower() in _WRAPPER_KEYS:
            return ((f"{where}, item {number}", row) for number, row in enumerate(wrapper[keys[0]], 1))
    return chain(head, values)


class _Scanner:
    """Decodes one value at a time from blocks of text, and knows which line it is on."""

    def __init__(self, path: Path, blocks: Iterator[str]) -> None:
        self.path, self.blocks = path, blocks
        self.buffer, self.position, self.line = "", 0, 1

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    def starts_array_of_rows(self) -> bool:
        """False for a list of chat messages, which is one row."""
        return self._peek() == "[" and not _CHAT.match(self.buffer, self.position)

    def values(self) -> Iterator[tuple[str, object]]:
        while self._peek():
            yield self.where, self._decode()

    def array(self) -> Iterator[tuple[str, object]]:
        self.position += 1
        number = 0
        while (character := self._peek()) != "]":
            if not character:
                raise ValueError(f"{self.where}: the array is never closed. Check that the file is complete.")
            number += 1
            yield f"{self.where}, item {number}", self._decode()
            if (character := self._peek()) == ",":
                self.position += 1
            elif character not in ("]", ""):
                raise ValueError(f"{self.where}: invalid JSON. Add the comma that is missing between two rows.")
        self.position += 1
        if self._peek():
            raise ValueError(
                f"{self.where}: more follows the end of the array. Write one array of rows, or one object a line."
            )

    def _peek(self) -> str:
        """Skip white space and return the next character, or "" at the end of the file."""
        while True:
            if space := _SPACE.match(self.buffer, self.position):
                self._move_to(space.end())
            if self.position < len(self.buffer) or not self._read_more():
                return self.buffer[self.position : self.position + 1]

    def _move_to(self, position: int) -> None:
        self.line += self.buffer.count("\n", self.position, position)
        self.position = position

    def _read_more(self) -> bool:
        """Double what is unread, so that retrying a long row takes linear time in all."""
        pieces = [self.buffer[self.position :]]
        size = len(pieces[0])
        if size > _MAX_SOURCE:
            raise too_large(self.where, "If the rows sit inside one object, write them as an array or one a line.")
        for block in self.blocks:
            pieces.append(block)
            size += len(block)
            if size >= 2 * len(pieces[0]) or size > _MAX_SOURCE:
                break
        if len(pieces) > 1:
            self.buffer, self.position = "".join(pieces), 0
        return len(pieces) > 1

    def _decode(self) -> object:
        while True:
            try:
                value, end = _DECODER.raw_decode(self.buffer, self.position)
            except json.JSONDecodeError as error:
                cut = error.msg.startswith("Unterminated") or error.pos >= len(self.buffer) - _LONGEST_TOKEN
                fault = f"{error.msg.removesuffix(' at')} at {self.buffer[error.pos : error.pos + 20]!r}"
                line = self.line + self.buffer.count("\n", self.position, error.pos)
            except (ValueError, RecursionError) as error:
                cut, fault, line = False, str(error), self.line
            else:
                self._move_to(end)
                return value
            if not (cut and self._read_more()):
                later = f", noticed on line {line}" if line != self.line else ""
                raise ValueError(f"{self.where}: invalid JSON ({fault}{later}). Mend or remove the row.")
