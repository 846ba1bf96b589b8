"""Rows kept as Arrow files in the `datasets` cache, together with the report of their reading.

`Dataset.from_generator` would serve too, but it hides our errors inside its own, buffers by row count and not by
size, and has no place for the report. An entry is built in a scratch folder and renamed, so it is whole or absent.
"""

import hashlib
import json
import tempfile
from collections.abc import Callable, Collection, Iterable
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import datasets
import pyarrow as pa
from datasets import Dataset, Features
from filelock import FileLock

from hf_klflow.data.reading import Report
from hf_klflow.data.records.rows import Row, optional_fields, row_size
from hf_klflow.data.splits.split import Split

_BATCH_CHARACTERS = 1 << 20
_BATCH_ROWS = 10_000
_OPTIONAL_FIELDS = {"weight": "int8", "reasoning_content": "string"}


def features_of(layout: Iterable[str], optional: Collection[str] = ()) -> Features:
    string = datasets.Value("string")
    if "messages" in layout:
        more = {name: datasets.Value(kind) for name, kind in _OPTIONAL_FIELDS.items() if name in optional}
        return Features({"messages": datasets.List({"role": string, "content": string, **more})})
    return Features(dict.fromkeys(layout, string))


def cached(
    split: Split, settings: object, layout: tuple[str, ...], read: Callable[[Report], Iterable[tuple[str, Row]]]
) -> dict[str, Dataset]:
    """The datasets that `read` yields rows for, by name. `settings` is all that they depend on besides the source."""
    content = split.digest()
    key = hashlib.sha256(ascii((content, settings)).encode())
    for module in sorted(Path(__file__).parent.rglob("*.py")):  # another version may read the same file differently
        key.update(module.read_bytes())
    root = Path(datasets.config.HF_DATASETS_CACHE).expanduser() / "hf_klflow"
    root.mkdir(parents=True, exist_ok=True)
    entry = root / key.hexdigest()[:32]
    with FileLock(f"{entry}.lock"):  # the processes of a distributed run build it once
        if not entry.exists():
            with tempfile.TemporaryDirectory(dir=root, prefix="incomplete-") as scratch:
                folder = Path(scratch, "entry")
                optional = frozenset[str]()
                folder.mkdir()
                while missing := _write(read(report := Report()), folder, layout, optional):
                    optional |= missing  # start again, so that chats need no field that none of them has
                (folder / "report.json").write_text(json.dumps(asdict(report)))
                if split.digest() != content:
                    raise ValueError(f"{split.name} changed while it was being read. Try again when it is complete.")
                folder.rename(entry)
    Report(**json.loads((entry / "report.json").read_text())).log()
    paths = {name: entry / f"{name}.arrow" for name in ("train", "validation")}
    return {name: Dataset.from_file(str(path)) for name, path in paths.items() if path.exists()}


def _write(
    rows: Iterable[tuple[str, Row]], folder: Path, layout: tuple[str, ...], optional: frozenset[str]
) -> frozenset[str]:
    """Breaks off at a turn with fields for which the schema has no place, and returns those."""
    schema = features_of(layout, optional).arrow_schema
    with ExitStack() as stack:
        writers: dict[str, pa.RecordBatchStreamWriter] = {}
        batches: dict[str, list[Row]] = {}

        def flush() -> None:
            for name, batch in batches.items():
                if name not in writers:
                    file = stack.enter_context(pa.OSFile(str(folder / f"{name}.arrow"), "wb"))
                    writers[name] = stack.enter_context(pa.ipc.new_stream(file, schema))
                writers[name].write_batch(pa.RecordBatch.from_pylist(batch, schema))
            batches.clear()

        size = 0
        for name, row in rows:
            if missing := optional_fields(row) - optional:
                return missing
            batches.setdefault(name, []).append(row)
            size += row_size(row)
            if size >= _BATCH_CHARACTERS or len(batches[name]) >= _BATCH_ROWS:
                flush()
                size = 0
        flush()
    return frozenset()
