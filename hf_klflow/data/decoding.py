"""Bytes to text: the one place that opens a text file.

Gzip and Unicode encodings are told from the first bytes. An unmarked file is UTF-8 or else Windows-1252, which is
reported, and refused if the file also holds UTF-8 or does not look like a Western language. Files are read in small
blocks, so no line, however long or well compressed, is held before the row limit has been checked.
"""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from hf_klflow.data.common import MAX_ROW_CHARACTERS, Report, RowTooLarge, too_large

_BLOCK = 1 << 16
_HEAD = 4096
# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
# Accents, curly quotes and emoji in UTF-8. Read as Windows-1252 they are "Ã©" and "â€™", which nobody writes.
_SURELY_UTF8 = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2\x80[\x80-\xbf]|\xf0\x9f[\x80-\xbf]{2}")
# Western languages have no four accented letters in a row, no signs inside words, and five byte values go unused.
_NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[A-Za-z][\xa3\xa5\xaf\xb3\xb9\xbe\xbf][a-z]|(?:[\x81-\x83][\x40-\xfc]){2}|[\x81\x8d\x8f\x90\x9d]"
)

# Like "surrogateescape", which gives up on UTF-16: marking bad bytes instead of raising lets us name their line.
_MARK_BAD_BYTES = "hf_klflow.mark"
codecs.register_error(_MARK_BAD_BYTES, lambda error: ("\udcff", cast(UnicodeDecodeError, error).end))


class NotText(ValueError):
    """The file is binary, or its encoding cannot be told."""


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through gzip if it starts like one."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            with gzip.GzipFile(fileobj=file) as unzipped:
                yield cast(IO[bytes], unzipped)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: the gzip data is damaged or cut short ({error}). Copy it again.") from None


def read_blocks(path: Path, encoding: str | None, report: Report) -> Iterator[str]:
    """Yield the file's text in blocks, with its line endings and without its byte-order mark."""
    with open_bytes(path) as file:
        encoding = _choose_encoding(file.read(_HEAD), encoding)
        file.seek(0)
        errors = _MARK_BAD_BYTES if encoding else "surrogateescape"
        unmarked = _Unmarked(path, report)
        line, blank = 1, 0
        with io.TextIOWrapper(file, encoding or "utf-8", errors, newline="") as text:
            block = (text.read(_BLOCK) + text.readline(_BLOCK)).removeprefix("\ufeff")
            while block:
                if "\0" in block:
                    raise NotText(
                        f"{path}, line {line + _count_lines(block[: block.index(chr(0))])}: found a NUL byte, so this "
                        "is not text. Export it as UTF-8, or pass --encoding if it is UTF-16."
                    )
                if encoding is None:
                    block = unmarked.decode(block, line)
                elif bad := _UNDECODED.search(block):
                    raise NotText(
                        f"{path}, line {line + _count_lines(block[: bad.start()])}: the bytes are not valid "
                        f"{encoding}. Mend the line, or name the right encoding with --encoding."
                    )
                blank = blank + len(block) if block.isspace() else 0
                if blank > MAX_ROW_CHARACTERS:
                    raise RowTooLarge(
                        f"{path}, line {line}: white space runs past the limit of {MAX_ROW_CHARACTERS:,} characters "
                        "for one row. Remove it."
                    )
                yield block
                line += _count_lines(block)
                block = text.read(_BLOCK) + text.readline(_BLOCK)


def read_lines(path: Path, encoding: str | None, report: Report) -> Iterator[str]:
    """Yield lines that end in "\\n", whether the file has LF, CRLF or CR. The last line may have no ending."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished, number = "", 1
    for block in read_blocks(path, encoding, report):
        *finished, rest = newlines.decode(block).split("\n")
        if len(unfinished) + len(finished[0] if finished else rest) > MAX_ROW_CHARACTERS:
            raise too_large(f"{path}, line {number}", "Break the line into shorter ones.")
        for line in finished:
            # Files joined with `cat` have a byte-order mark at each seam.
            yield (unfinished + line).removeprefix("\ufeff") + "\n"
            unfinished = ""
        unfinished += rest
        number += len(finished)
    if unfinished := unfinished.removeprefix("\ufeff") + newlines.decode("", final=True):
        yield unfinished


def _count_lines(text: str) -> int:
    return text.count("\n") + text.count("\r") - text.count("\r\n")


def _choose_encoding(head: bytes, requested: str | None) -> str | None:
    """A byte-order mark wins over the option, which may have been given for the sake of another file."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if requested and codecs.lookup(requested).name not in ("utf-16", "utf-32"):
        return requested
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2 and not _CONTROL.search(head.decode(encoding, "ignore")):
            return encoding
    return requested and f"{codecs.lookup(requested).name}-le"


class _Unmarked:
    """Holds a file to one encoding: its first line that is not ASCII says whether it is UTF-8 or Windows-1252."""

    def __init__(self, path: Path, report: Report) -> None:
        self.path, self.report = path, report
        self.utf8_line = self.legacy_line = 0

    def decode(self, block: str, first_line: int) -> str:
        """`block` was decoded as UTF-8 with "surrogateescape", so its bytes can be had back."""
        if block.isascii() or (self.utf8_line and not _UNDECODED.search(block)):
            return block
        lines = enumerate(_LINE.findall(block), first_line)
        return "".join(line if line.isascii() else self._decode_line(line, number) for number, line in lines)

    def _decode_line(self, line: str, number: int) -> str:
        raw = line.encode("utf-8", "surrogateescape")
        valid = not _UNDECODED.search(line)
        if valid or _SURELY_UTF8.search(raw):
            self.utf8_line = self.utf8_line or number
        if not valid and not self.legacy_line:
            self.legacy_line = number
            self.report.add(
                "Files read as Windows-1252 because they are not UTF-8 (pass --encoding if that is wrong)",
                f"{self.path}, line {number}",
            )
        if self.utf8_line and self.legacy_line:
            other = "the rest of the line" if self.utf8_line == self.legacy_line else f"line {self.utf8_line}"
            raise NotText(
                f"{self.path}, line {self.legacy_line}: some bytes are not UTF-8 although {other} is, so the file is "
                "damaged or mixes encodings. Save all of it as UTF-8, or name its encoding with --encoding."
            )
        if valid:
            return line
        if _NOT_WESTERN.search(raw):
            raise NotText(
                f"{self.path}, line {number}: the text is not UTF-8 and does not look like Windows-1252. "
                "Name its encoding, as in --encoding cp1251 or --encoding shift_jis."
            )
        return raw.decode("cp1252")
