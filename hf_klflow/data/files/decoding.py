"""Bytes to text: the one place that opens a text file.

Unicode encodings are told from the first bytes. An unmarked file is UTF-8, or else in a code page that is guessed and
reported. It is refused if the guess is in doubt or if it also holds UTF-8. Files are read in small blocks, so no line,
however long or well compressed, is held before the row limit has been checked.
"""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import cast

from hf_klflow.data.files.codepages import NOT_WESTERN, WESTERN, guess_code_page
from hf_klflow.data.files.packing import open_bytes
from hf_klflow.data.reading import MAX_ROW_CHARACTERS, Report, RowTooLarge, too_large

_BLOCK = 1 << 16
_HEAD = 4096
_SAMPLE_BYTES = 1 << 15
_SAMPLE_SEARCH_BYTES = 1 << 22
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
_ISO_2022_JP = re.compile(rb"\x1b\$[@B][!-~]{2}")

# Like "surrogateescape", which gives up on UTF-16: marking bad bytes instead of raising lets us name their line.
_MARK_BAD_BYTES = "hf_klflow.mark"
codecs.register_error(_MARK_BAD_BYTES, lambda error: ("\udcff", cast(UnicodeDecodeError, error).end))


class NotText(ValueError):
    """The file is binary, or its encoding cannot be told."""


def read_blocks(path: Path, encoding: str | None, report: Report) -> Iterator[str]:
    """Yield the file's text in blocks, with its line endings and without its byte-order mark."""
    with open_bytes(path) as file:
        head = file.read(_HEAD)
        encoding = _choose_encoding(head, encoding)
        if encoding is None and head.isascii() and _ISO_2022_JP.search(head):  # seven bits, so also valid as UTF-8
            encoding = "iso2022_jp"
            report.note(_guessed(encoding), str(path))
        file.seek(0)
        errors = _MARK_BAD_BYTES if encoding else "surrogateescape"
        unmarked = _Unmarked(path, report)
        line = 1
        blank = 0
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
        unmarked.finish(line)


def read_lines(path: Path, encoding: str | None, report: Report) -> Iterator[str]:
    """Yield lines that end in "\\n", whether the file has LF, CRLF or CR. The last line may have no ending."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    unfinished = ""
    number = 1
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


def _guessed(encoding: str) -> str:
    name = "Windows-1252" if encoding == WESTERN else encoding
    return f"this is not UTF-8, and is read as {name}. If that is wrong, pass --encoding."


def _sample(path: Path) -> bytes:
    """The file's first lines that are not ASCII."""
    sample = b""
    searched = 0
    with open_bytes(path) as file:
        while len(sample) < _SAMPLE_BYTES and searched < _SAMPLE_SEARCH_BYTES and (block := file.read(_HEAD)):
            block += file.readline(_SAMPLE_BYTES)
            if len(block) == _HEAD + _SAMPLE_BYTES and not block.isascii():  # cut, perhaps inside a character
                return sample + (block[: max(map(block.rfind, b" \r,."))] or block)
            sample += b"".join(line for line in block.splitlines(keepends=True) if not line.isascii())
            searched += len(block) if sample else 0
    return sample


class _Unmarked:
    """Holds a file to one encoding: UTF-8 if its first lines that are not ASCII are that, or else one code page."""

    def __init__(self, path: Path, report: Report) -> None:
        self.path = path
        self.report = report
        self.utf8_line = self.legacy_line = 0
        self.code_page: str | None = None
        self.decoder: codecs.IncrementalDecoder | None = None

    def decode(self, block: str, first_line: int) -> str:
        """`block` was decoded as UTF-8 with "surrogateescape", so its bytes can be had back."""
        bad = None if block.isascii() else _UNDECODED.search(block)
        if bad and not self.utf8_line and not self.code_page:
            self._guess(first_line + _count_lines(block[: bad.start()]))
        if self.decoder:
            block = self.decoder.decode(block.encode("utf-8", "surrogateescape"))
            if bad := _UNDECODED.search(block):
                raise self._invalid(first_line + _count_lines(block[: bad.start()]))
            return block
        if block.isascii() or (self.utf8_line and not bad):
            return block
        lines = enumerate(_LINE.findall(block), first_line)
        return "".join(line if line.isascii() else self._decode_line(line, number) for number, line in lines)

    def finish(self, line: int) -> None:
        if self.decoder and self.decoder.decode(b"", final=True):
            raise self._invalid(line)

    def _guess(self, line: int) -> None:
        sample = _sample(self.path)
        self.code_page = guess_code_page(sample)
        as_utf8 = sample.decode("utf-8", "surrogateescape")
        bad = len(_UNDECODED.findall(as_utf8))
        if self.code_page != WESTERN and len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) >= 2 * bad:
            # Mostly UTF-8, with some damage. Read as Western, it is refused with the lines that clash, if any do.
            clash = _SURELY_UTF8.search(sample) or not all(map(_UNDECODED.search, _LINE.findall(as_utf8)))
            self.code_page = WESTERN if clash else None
        if self.code_page is None:
            raise self._unknown(line)
        self.report.note(_guessed(self.code_page), f"{self.path}, line {line}")
        if self.code_page != WESTERN:
            self.decoder = codecs.getincrementaldecoder(self.code_page)(_MARK_BAD_BYTES)

    def _decode_line(self, line: str, number: int) -> str:
        raw = line.encode("utf-8", "surrogateescape")
        valid = not _UNDECODED.search(line)
        if valid or _SURELY_UTF8.search(raw):
            self.utf8_line = self.utf8_line or number
        if not valid:
            self.legacy_line = self.legacy_line or number
        if self.utf8_line and self.legacy_line:
            other = "the rest of the line" if self.utf8_line == self.legacy_line else f"line {self.utf8_line}"
            raise NotText(
                f"{self.path}, line {self.legacy_line}: some bytes are not UTF-8 although {other} is, so the file is "
                "damaged or mixes encodings. Save all of it as UTF-8, or name its encoding with --encoding."
            )
        if valid:
            return line
        if NOT_WESTERN.search(raw):
            raise self._unknown(number)
        return raw.decode(WESTERN)

    def _unknown(self, line: int) -> NotText:
        return NotText(
            f"{self.path}, line {line}: the text is not UTF-8, and its code page cannot be told for sure. Name it "
            "with --encoding, such as gbk, big5, shift_jis, euc_kr, cp1250, cp1251 or cp1252."
        )

    def _invalid(self, line: int) -> NotText:
        return NotText(
            f"{self.path}, line {line}: the bytes are not valid {self.code_page}, which the start of the file seems "
            "to be. Mend the line, or name the right encoding with --encoding."
        )
