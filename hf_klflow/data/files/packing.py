"""Gzip, and the limit on how far a packed file may swell."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, cast

_MAX_RATIO = 100  # text packs to about a quarter of its size, and the most repetitive real data to a thirtieth
_FREE_BYTES = 100_000_000
_PROBED_BYTES = 4_000_000


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, through gzip if it starts like one."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            _probe(path, path.stat().st_size, path.stat().st_mtime_ns)
            with gzip.GzipFile(fileobj=file) as unzipped:
                yield cast(IO[bytes], unzipped)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"{path}: the gzip data is damaged or cut short ({error}). Copy it again.") from None


def check_swelling(path: Path, packed: int, unpacked: int, advice: str) -> None:
    if unpacked > max(_FREE_BYTES, _MAX_RATIO * packed):
        raise ValueError(
            f"{path}: {packed:,} bytes of it unpack to {unpacked:,}, past the limit of {_MAX_RATIO} times their size "
            f"and {_FREE_BYTES // 10**6} MB. Real text does not repeat itself so. If this does, {advice}."
        )


@lru_cache(maxsize=256)
def _probe(path: Path, size: int, changed: int) -> None:
    """Unpack the start of a file and discard it, which is a hundred times quicker than finding out by parsing rows."""
    with path.open("rb") as file, gzip.GzipFile(fileobj=file) as unzipped:
        while file.tell() < _PROBED_BYTES and unzipped.read(1 << 20):
            check_swelling(path, file.tell(), unzipped.tell(), "unpack it first")
