"""Sources that already have typed columns: Parquet files, and datasets from the Hub or `save_to_disk`."""

import gzip
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq
from datasets import Dataset, IterableDataset

from hf_klflow.data.files.packing import open_bytes
from hf_klflow.data.reading import MAX_ROW_CHARACTERS, Options, Records, Report, listed, too_large
from hf_klflow.data.records.columns import MEDIA_COLUMN

_BATCH_ROWS = 128
_MAX_BYTES_PER_CHARACTER = 4
_MEDIA = ("Audio", "Image", "Video", "Pdf", "Nifti")


def read_parquet(path: Path, options: Options, report: Report) -> Records:
    """Read with pyarrow itself: `datasets` would first write a second copy of the file to its cache."""
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(open_bytes(path))
        if file.read(4) != b"PAR1":
            raise ValueError(f"{path}: this is not a Parquet file. Check its suffix, and that it was downloaded whole.")
        file.seek(0)
        if isinstance(file, gzip.GzipFile):  # Parquet is read from its end, and gzip cannot seek
            unzipped = file
            file = stack.enter_context(tempfile.TemporaryFile())
            shutil.copyfileobj(unzipped, file)
        number = 0
        try:
            table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            names = table.schema_arrow.names
            if len(set(names)) < len(names):
                raise ValueError(f"{path}: two of the columns {names} have the same name. Rename one.")
            for index in range(table.num_row_groups):
                group = table.metadata.row_group(index)
                if group.total_byte_size > max(group.num_rows, 1) * MAX_ROW_CHARACTERS * _MAX_BYTES_PER_CHARACTER:
                    raise too_large(f"{path}, from row {number + 1}")
                for batch in table.iter_batches(_BATCH_ROWS, row_groups=[index], use_threads=False):
                    for record in batch.to_pylist():
                        number += 1
                        yield f"{path}, row {number}", record
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise ValueError(f"{path}: the Parquet data is damaged or cut short ({error}). Copy it again.") from None


def read_dataset(dataset: Dataset | IterableDataset, name: str, report: Report) -> Records:
    kinds = {column: getattr(kind, "feature", kind) for column, kind in (dataset.features or {}).items()}
    media = [column for column, kind in kinds.items() if type(kind).__name__ in _MEDIA]
    if media:
        report.note(f"columns not read because they are not text: {listed(media)}.", name)
    number = 0
    # Not `for record in dataset`: inside a DataLoader worker that shards a stream which is already one shard.
    for batch in dataset.with_format("arrow" if media else None).iter(_BATCH_ROWS):
        if media:
            batch = _without_media(batch, media)
        for values in zip(*batch.values(), strict=True):
            number += 1
            yield f"{name}, row {number}", dict(zip(batch, values, strict=True))


def _without_media(table: pa.Table, media: list[str]) -> dict[str, list[object]]:
    """Nothing is decoded. A column such as "images" says only which rows have any."""
    batch: dict[str, list[object]] = table.drop_columns(media).to_pydict()
    for column in filter(MEDIA_COLUMN.fullmatch, media):
        batch[column] = [cell.is_valid and len(cell) > 0 for cell in table[column]]
    return batch
