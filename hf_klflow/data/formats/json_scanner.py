"""JSON decoded one value at a time by the standard library, so that no list of rows is ever held whole.

Arrow's reader, which `datasets` uses, turns date-like strings into timestamps, loads an array whole and names no
line. Here a number keeps its spelling (1.50 stays "1.50"), and a repeated key is an error.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from hf_klflow.data.reading import MAX_ROW_CHARACTERS, Record, RowTooLarge, too_large

_SPACE = re.compile(r"[\s\ufeff\x1a]*")
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+(?:"|\\?\Z)', re.DOTALL)
# An error this near the end of the buffer may be a token that the block cut in two, such as an escaped emoji.
_LONGEST_TOKEN = 16
# The most that JSON spends on a character of the Basic Multilingual Plane is six, as in \u00e9.
_MAX_SOURCE = 6 * MAX_ROW_CHARACTERS
# A value takes two characters in the file, and some thirty times that in memory.
_MAX_VALUES = 1_000_000


class Number(str):
    """A JSON number as it was written."""

    __slots__ = ()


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


class Scanner:
    """Decodes one value at a time from blocks of text, and knows which line it is on."""

    def __init__(self, path: Path, blocks: Iterator[str]) -> None:
        self.path = path
        self.blocks = blocks
        self.buffer = ""
        self.position = 0
        self.line = 1
        self.discarded = 0

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    @property
    def offset(self) -> int:
        return self.discarded + self.position

    def skip_to(self, offset: int) -> None:
        """Go forward to the `offset` that another scanner of the same file had."""
        while offset > self.discarded + len(self.buffer):
            self._move_to(len(self.buffer))
            if not self._read_more():
                raise ValueError(f"{self.path} changed while it was being read. Try again when it is complete.")
        self._move_to(offset - self.discarded)

    def peek(self) -> str:
        """Skip white space and return the next character, or "" at the end of the file."""
        while True:
            if space := _SPACE.match(self.buffer, self.position):
                self._move_to(space.end())
            if self.position < len(self.buffer) or not self._read_more():
                return self.buffer[self.position : self.position + 1]

    def at(self, pattern: re.Pattern[str]) -> bool:
        """Whether the next value starts like this."""
        self.peek()
        while len(self.buffer) - self.position < 1 << 16 and self._read_more():
            pass
        return bool(pattern.match(self.buffer, self.position))

    def entries(self) -> Iterator[str]:
        """Step through an array or an object. Yields each index or key, and the caller then consumes its value."""
        start = self.where
        keyed = self.peek() == "{"
        kind, end = ("object", "}") if keyed else ("array", "]")
        self.position += 1
        index = 0
        while (character := self.peek()) != end:
            if not character:
                raise ValueError(f"{start}: invalid JSON. The {kind} is never closed. Check that the file is complete.")
            yield self._key() if keyed else str(index)
            index += 1
            if (character := self.peek()) == ",":
                self.position += 1
            elif character not in (end, ""):
                raise ValueError(f"{self.where}: invalid JSON. Add the comma or {end} that is missing before this.")
        self.position += 1

    def decode(self) -> object:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self.buffer, self.position)
            except json.JSONDecodeError as error:
                cut = error.msg.startswith("Unterminated") or error.pos >= len(self.buffer) - _LONGEST_TOKEN
                fault = f"{error.msg.removesuffix(' at')} at {self.buffer[error.pos : error.pos + 20]!r}"
                line = self.line + self.buffer.count("\n", self.position, error.pos)
            except (ValueError, RecursionError) as error:
                cut = False
                fault = str(error)
                line = self.line
            else:
                if type(value) is Number and end >= len(self.buffer) - _LONGEST_TOKEN and self._read_more():
                    continue
                self._move_to(end)
                return value
            if not (cut and self._read_more()):
                later = f", noticed on line {line}" if line != self.line else ""
                raise ValueError(f"{self.where}: invalid JSON ({fault}{later}). Mend or remove the row.")

    def _key(self) -> str:
        key = self.decode()
        if type(key) is not str or self.peek() != ":":
            raise ValueError(f'{self.where}: invalid JSON. Write the entries of an object as in "key": "value".')
        self.position += 1
        return key

    def _move_to(self, position: int) -> None:
        self.line += self.buffer.count("\n", self.position, position)
        self.position = position

    def _read_more(self) -> bool:
        """Double what is unread, so that retrying a long row takes linear time in all."""
        pieces = [self.buffer[self.position :]]
        size = len(pieces[0])
        commas = 0
        if size > _MAX_SOURCE:
            raise too_large(self.where)
        if pieces[0].count(",") > _MAX_VALUES and _STRING.sub("", pieces[0]).count(",") > _MAX_VALUES:
            raise RowTooLarge(
                f"{self.where}: a row holds more than the limit of {_MAX_VALUES:,} values. Check that its lists are "
                "closed, or split it into smaller rows."
            )
        for block in self.blocks:
            pieces.append(block)
            size = size + len(block)
            commas = commas + block.count(",")
            if size >= 2 * len(pieces[0]) or size > _MAX_SOURCE or commas > _MAX_VALUES:
                break
        if len(pieces) > 1:
            self.buffer, self.position, self.discarded = "".join(pieces), 0, self.offset
        return len(pieces) > 1
