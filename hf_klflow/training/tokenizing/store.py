"""A dataset's rows of tokens as an Arrow table: in memory if it is small, and else in the `datasets` cache.

`Dataset.map` would hold all that a batch of rows turns into, and a row can be a book.
"""

import itertools
import pickle
import tempfile
from collections.abc import Iterator
from pathlib import Path

import datasets
import pyarrow as pa
from datasets.fingerprint import Hasher

from hf_klflow.training.tokenizing.encoding import BATCH_CHARACTERS, Row
from hf_klflow.training.tokenizing.token_rows import RowMaker, in_groups

_IN_MEMORY_BYTES = 1 << 20
_READ_ROWS = 32
_WRITTEN_POSITIONS = 1 << 18


def _read(dataset: datasets.Dataset, name: str) -> Iterator[Row]:
    dataset = dataset.with_format(None)
    if dataset.cache_files:  # a mapping of our own, so that the pages we read leave this process when we are done
        dataset = pickle.loads(pickle.dumps(dataset))
    size = min(_READ_ROWS, 1 + BATCH_CHARACTERS * dataset.data.num_rows // max(1, dataset.data.nbytes))
    with datasets.utils.tqdm(desc=f"Tokenizing {name} data", total=len(dataset), unit=" rows", leave=False) as bar:
        for batch in dataset.iter(size):
            rows = [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]
            yield from rows
            bar.update(len(rows))


def _write(dataset: datasets.Dataset, maker: RowMaker, name: str, sink: pa.NativeFile) -> None:
    rows = itertools.chain.from_iterable(map(maker, in_groups(_read(dataset, name))))
    ids = pa.list_(pa.uint16() if max(maker.codec.tokenizer.get_vocab().values()) < 1 << 16 else pa.int32())
    schema = pa.schema({"prompt": ids, "tokens": ids, "written": pa.int32(), "note": pa.string()})
    with pa.ipc.new_stream(sink, schema) as writer:
        while batch := list(itertools.islice(rows, 1 + _WRITTEN_POSITIONS // maker.layout.length)):
            writer.write_batch(pa.RecordBatch.from_pylist(batch, schema))


def tokenized(dataset: datasets.Dataset, maker: RowMaker, name: str) -> datasets.Dataset:
    if dataset.data.nbytes < _IN_MEMORY_BYTES:
        _write(dataset, maker, name, sink := pa.BufferOutputStream())
        return datasets.Dataset.from_buffer(sink.getvalue())
    root = Path(datasets.config.HF_DATASETS_CACHE).expanduser() / "hf_klflow"
    root.mkdir(parents=True, exist_ok=True)
    path = root / f"tokens-{Hasher.hash((dataset._fingerprint, maker))}.arrow"
    if not (path.exists() and datasets.is_caching_enabled()):
        # Renaming is atomic, so the file is either whole or absent.
        with tempfile.TemporaryDirectory(dir=root, prefix="incomplete-") as scratch:
            with pa.OSFile(str(Path(scratch, path.name)), "wb") as file:
                _write(dataset, maker, name, file)
            Path(scratch, path.name).replace(path)
    return datasets.Dataset.from_file(str(path))
