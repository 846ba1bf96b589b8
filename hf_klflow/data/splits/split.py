"""A split, and the reader for each kind of file."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from hf_klflow.data.formats.arrow import read_parquet
from hf_klflow.data.formats.json import read_json
from hf_klflow.data.formats.tables import read_table
from hf_klflow.data.formats.text import MARKDOWN, read_text
from hf_klflow.data.formats.workbooks import read_workbook
from hf_klflow.data.reading import Options, Part, Records, Report

PROSE = (".txt", *MARKDOWN)
READERS: dict[str, Callable[[Path, Options, Report], Records]] = {
    **dict.fromkeys(PROSE, read_text),
    ".jsonl": read_json,
    ".ndjson": read_json,
    ".json": read_json,
    ".csv": read_table,
    ".tsv": read_table,
    ".xlsx": read_workbook,
    ".parquet": read_parquet,
}


@dataclass
class Split:
    """The parts to read, and what their rows depend on: files, or the fingerprint of a Hub dataset."""

    name: str
    parts: list[Part]
    files: list[Path] = field(default_factory=list)
    fingerprint: str = ""

    def digest(self) -> str:
        """A hash of the content, since size and time of change can stay the same across an edit."""
        digest = hashlib.sha256(f"{self.name}\0{self.fingerprint}".encode(errors="surrogateescape"))
        for path in self.files:
            digest.update(os.fsencode(path) + b"\0%d\0" % path.stat().st_size)
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        return digest.hexdigest()


def suffix(path: Path) -> str:
    return os.path.splitext(path.name.lower().removesuffix(".gz"))[1]
