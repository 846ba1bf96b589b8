"""Streams of examples. Each process tokenizes only its own rows, and a checkpoint keeps its place among them.

A resume reads the stream again up to that place, but tokenizes nothing before it. The state that `datasets` can save
would spare the reading too, but it loses the shuffle buffer, and with it the promise that a resume changes nothing.
"""

import contextlib
import itertools
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import datasets
from torch import Tensor
from torch.utils import data

from hf_klflow.training.tokenizing.encoding import Row
from hf_klflow.training.tokenizing.token_rows import RowMaker, in_groups, is_kept, report_notes

ModelInputs = dict[str, Tensor]
_REPORT_EVERY = 100_000
_SHARED_BY_ROW = 1
_LOADER_OPTIONS = (
    "batch_size",
    "num_workers",
    "pin_memory",
    "prefetch_factor",
    "worker_init_fn",
    "multiprocessing_context",
)


class Maker(Protocol):
    name: str

    def __call__(self, row: Row, *index: int) -> Row:
        """The example for a row, whose randomness follows from `index`."""


class StreamPosition(NamedTuple):
    """How far one reader has come."""

    worker: int = 0
    lap: int = 0
    group: int = 0
    before: int = 0  # rows of tokens in this lap's earlier groups
    done: int = 0  # and in all of the lap so far


def _worker() -> int:
    info = data.get_worker_info()
    return info.id if info else 0


def _workers() -> int:
    info = data.get_worker_info()
    return info.num_workers if info else 1


def _every_row(rows: datasets.IterableDataset) -> Iterator[Row]:
    """In a worker, plain iteration gives only some of the files. One with small files would soon repeat them."""
    if _worker():  # the first worker reports on the same rows
        logging.getLogger("hf_klflow.data").setLevel(logging.ERROR)
    return ({name: values[0] for name, values in batch.items()} for batch in rows.iter(1))


class ExampleStream(data.IterableDataset):
    """A training stream starts again when it runs out. Without `tokenize`, rows hold `input_ids` already."""

    def __init__(self, rows: Iterable[Row], maker: Maker, tokenize: RowMaker | None = None) -> None:
        self.rows = rows
        self.maker = maker
        self.tokenize = tokenize
        self.notes: Counter[str] = Counter()

    def lap(self, start: StreamPosition, rank: int = 0, world: int = 1) -> Iterator[tuple[Row, StreamPosition]]:
        """The rest of one pass over this reader's share of the rows, with the place after each example."""
        rows = self.rows
        (worker, lap, _, done, _) = start
        if isinstance(rows, datasets.IterableDataset):
            # Either way a copy, whose epoch the other workers do not share.
            rows = rows.with_format(None) if self.tokenize else rows.remove_columns([])
        if hasattr(rows, "set_epoch"):
            rows.set_epoch(lap)
        reader = rank
        readers = world
        if isinstance(rows, datasets.IterableDataset) and _workers() > 1:  # any other stream shares itself out
            rows = _every_row(rows)
            reader = worker * world + rank
            readers = _workers() * world
        own = itertools.islice(rows, (reader + lap) % readers, None, readers)  # in turns, in case some share is empty
        for number, group in itertools.islice(enumerate(in_groups(own)), start.group, None):
            before = done
            made = self.tokenize(group) if self.tokenize else group
            for done, row in enumerate(made, before + 1):
                if done <= start.done:
                    continue
                note = row["note"] if self.tokenize else ""
                if note and not lap:
                    self.notes[note] += 1
                if is_kept(note):
                    example = self.maker(row, lap, worker, done - 1, *[rank] * (world > 1))
                    yield example, StreamPosition(worker, lap, number, before, done)

    def laps(self, start: StreamPosition, rank: int = 0, world: int = 1) -> Iterator[tuple[Row, StreamPosition]]:
        self.notes.clear()
        empty = 0
        while empty <= world * _workers():
            empty += 1
            for example, place in self.lap(start, rank, world):
                empty = 0
                if place.done % _REPORT_EVERY == 0:
                    self.report()
                yield example, place
            self.report()
            if self.maker.name != "training":
                return
            start = StreamPosition(start.worker, start.lap + 1)

    def report(self) -> None:
        report_notes(self.maker.name, self.notes)
        self.notes.clear()

    def __iter__(self) -> Iterator[Row]:
        return (example for example, _ in self.laps(StreamPosition(_worker())))


@dataclass(eq=False)
class _Share(data.IterableDataset):
    stream: ExampleStream
    collator: Callable[[list[Row]], ModelInputs]
    rank: int
    world: int
    starts: dict[int, StreamPosition] = field(default_factory=dict)

    def __iter__(self) -> Iterator[tuple[Row, StreamPosition]]:
        return self.stream.laps(self.starts.get(_worker(), StreamPosition(_worker())), self.rank, self.world)

    def collate(self, items: list[tuple[Row, StreamPosition]]) -> tuple[ModelInputs, StreamPosition]:
        return self.collator([example for example, _ in items]), items[-1][1]


class StreamLoader:
    """One process's batches, with the settings of the loader that `Trainer` would use.

    Workers take turns and always start with the first. So what is saved is their places when the current round
    began, and the number of batches since.
    """

    def __init__(self, stream: ExampleStream, like: data.DataLoader, rank: int, world: int) -> None:
        self.dataset = _Share(stream, like.collate_fn, rank, world)
        self._options = {name: getattr(like, name) for name in _LOADER_OPTIONS}
        self._file = f"stream_{rank}.json"
        self._shape = [world, like.num_workers, like.batch_size]
        if like.num_workers > 1:  # so that a place which an older version saved, in a worker's own files, does not fit
            self._shape.append(_SHARED_BY_ROW)
        self._round: list[StreamPosition] = []
        self._taken = self._before_round = self._skip = 0

    def __iter__(self) -> Iterator[ModelInputs]:
        latest = dict(self.dataset.starts)
        last = -1
        for batch, place in data.DataLoader(self.dataset, collate_fn=self.dataset.collate, **self._options):
            if place.worker <= last:
                self._round, self._before_round = list(latest.values()), self._taken
            latest[place.worker] = place
            last = place.worker
            self._taken += 1
            if self._taken > self._skip:
                yield batch

    def save(self, checkpoint: Path) -> None:
        checkpoint.mkdir(parents=True, exist_ok=True)
        state = {"shape": self._shape, "batches": self._taken, "before": self._before_round, "places": self._round}
        (checkpoint / self._file).write_text(json.dumps(state))

    def resume(self, checkpoint: Path, batches: int) -> None:
        """Goes on after `batches` batches. Without a saved place that fits, they are made again and skipped."""
        self._skip = batches
        with contextlib.suppress(OSError, ValueError):
            state = json.loads((checkpoint / self._file).read_text())
            if (state["shape"], state["batches"]) == (self._shape, batches):
                self._round = [StreamPosition(*place) for place in state["places"]]
                self._taken = self._before_round = state["before"]
                self.dataset.starts = {place.worker: place for place in self._round}
