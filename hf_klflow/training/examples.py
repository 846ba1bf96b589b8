"""Datasets of training examples: rows laid out on canvases, each with the seed of its own noise.

All that is random about an example follows from the run's seed, the epoch and the example's index. So the batch
size, accumulation, the number of processes and a resume change nothing, and validation noise is fixed.
"""

import itertools
import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from random import Random
from typing import Any, TypeAlias

import datasets
import torch
from torch.utils import data
from transformers import TrainerCallback, TrainerControl, TrainerState

from hf_klflow.flow.noise import derive_seed
from hf_klflow.model.inputs import check_shapes
from hf_klflow.text.canvas import IGNORE, collate
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.clocks import Clocks
from hf_klflow.training.rows import RowMaker, kind_of
from hf_klflow.training.tasks import TaskMix

logger = logging.getLogger(__name__)

Row = Mapping[str, Any]  # of a user's dataset, whose columns may hold anything
Data: TypeAlias = datasets.Dataset | datasets.IterableDataset  # or torch's, or a list, which do the same
Collate = Callable[[list[Row]], Mapping[str, torch.Tensor]]

_ROW = datasets.Features(
    prompt=datasets.List(datasets.Value("int32")),
    tokens=datasets.List(datasets.Value("int32")),
    written=datasets.Value("int32"),
    note=datasets.Value("string"),
)


def sample_rows(dataset: Data, count: int) -> Iterator[Row]:
    """Up to `count` rows: spread evenly over a dataset that has a length, or else the first of a stream."""
    if isinstance(dataset, Mapping):
        raise ValueError(
            f"The dataset has the splits {', '.join(dataset)}. Pass one of them, such as dataset['train']."
        )
    if isinstance(dataset, data.IterableDataset | datasets.IterableDataset):
        return itertools.islice(dataset, count)
    size = len(dataset)
    return (dataset[index * size // min(size, count)] for index in range(min(size, count)))


def first_row(dataset: Data) -> Row:
    if hasattr(dataset, "iloc"):
        raise TypeError("The dataset is a DataFrame. Convert it with datasets.Dataset.from_pandas.")
    for row in sample_rows(dataset, 1):
        if not isinstance(row, Mapping):
            raise TypeError(f"A row must be a mapping such as {{'text': ...}}, but is a {type(row).__name__}.")
        return row
    raise ValueError("The dataset is empty.")


@dataclass
class _Maker:
    """Makes one example from a row. Without `tasks`, rows hold `input_ids` already."""

    tasks: TaskMix | None
    seed: int
    name: str
    clocks: Clocks | None = None
    # In shared memory, so that loader processes which outlive an epoch see it change.
    epoch: torch.Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.long).share_memory_())

    def __call__(self, row: Row, *index: int) -> Row:
        seed = derive_seed(self.seed, self.name, int(self.epoch), *index)
        if self.tasks is not None:
            return {**self.tasks(row, Random(seed)).features(), "noise_seed": seed}
        return {"noise_seed": seed, **(self._on_a_clock(row, Random(seed)) or row)}

    def _on_a_clock(self, row: Row, rng: Random) -> Row | None:
        """Ready-made ids in lanes or in a block, if they are a prompt and what follows it."""
        clocks = self.clocks
        if clocks is None or "role_ids" in row or not ((lanes := clocks.draw(rng)) or clocks.causal):
            return None
        ids = row["input_ids"]
        columns = zip(ids, row.get("labels", ids), row.get("attention_mask", [1] * len(ids)), strict=False)
        pairs = [(int(token), int(label)) for token, label, real in columns if real]
        given = max(1, next((index for index, (_, label) in enumerate(pairs) if label != IGNORE), len(pairs)))
        target = [label for _, label in pairs[given:]]
        if (
            not target
            or IGNORE in target
            or len(row.get("labels", ids)) != len(ids)
            or len(pairs) > clocks.layout.length
        ):
            return None
        return clocks.text([token for token, _ in pairs[:given]], target, lanes, rng).features()


@dataclass
class Collator:
    """Ours or the user's. Without labels every token is generated, and padding never is, whatever the labels say."""

    inner: Collate | None = None

    def __call__(self, rows: list[Row]) -> dict[str, torch.Tensor]:
        batch = dict((self.inner or collate)(rows))
        labels = batch["labels" if "labels" in batch else "input_ids"]
        check_shapes(batch["input_ids"], labels=labels)
        if "attention_mask" in batch:
            labels = labels.masked_fill(batch["attention_mask"] == 0, IGNORE)
        return {**batch, "labels": labels}


def _report(name: str, notes: Counter[str]) -> None:
    for note, count in sorted(notes.items()):
        if note:
            logger.warning("%s data: %s row%s %s", name.capitalize(), f"{count:,}", "s" * (count != 1), note)


def _kept(note: str) -> bool:
    return not note.startswith("dropped")


class Examples(data.Dataset):
    def __init__(self, rows: Data, maker: _Maker) -> None:
        self.rows, self.maker = rows, maker

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Row:
        return self.maker(self.rows[index], index)


class EpochSetter(TrainerCallback):
    """Accelerate's loaders tell a dataset the epoch only in one process and only without a resume."""

    def __init__(self, examples: Examples) -> None:
        self.epoch = examples.maker.epoch

    def on_epoch_begin(
        self, args: KLFlowTrainingArguments, state: TrainerState, control: TrainerControl, **kwargs: object
    ) -> None:
        self.epoch.fill_(int(state.epoch or 0))


class ExampleStream(data.IterableDataset):
    """A training stream starts again when it runs out, so that a resume can find its place by counting batches."""

    def __init__(self, rows: Data, maker: _Maker) -> None:
        self.rows, self.maker = rows, maker
        self.notes: Counter[str] = Counter()

    def once(self, lap: int = 0) -> Iterator[Row]:
        worker = data.get_worker_info()
        if hasattr(self.rows, "set_epoch"):
            self.rows.set_epoch(lap)
        for index, row in enumerate(self.rows):
            note = row["note"] if self.maker.tasks else ""
            if note and not lap:
                self.notes[note] += 1
            if _kept(note):
                yield self.maker(row, lap, worker.id if worker else 0, index)

    def report(self) -> None:
        _report(self.maker.name, self.notes)
        self.notes.clear()

    def __iter__(self) -> Iterator[Row]:
        self.notes.clear()
        for lap in itertools.count():
            count = 0
            for count, example in enumerate(self.once(lap), 1):
                if count % 100_000 == 0:
                    self.report()
                yield example
            self.report()
            if not count or self.maker.name != "training":
                return


def make_examples(
    dataset: Data, tasks: TaskMix | None, seed: int, name: str, clocks: Clocks | None = None
) -> Examples | ExampleStream:
    """Tokenizes and packs a raw dataset. `name` is "training" or "validation"."""
    first = first_row(dataset)
    streaming = isinstance(dataset, data.IterableDataset | datasets.IterableDataset)
    if kind_of(first) == "tokens":
        return (ExampleStream if streaming else Examples)(dataset, _Maker(None, seed, name, clocks))
    if tasks is None:
        raise ValueError(
            f"The {name} data is raw text, which needs a tokenizer as processing_class and raw training data."
        )
    if isinstance(dataset, list):
        dataset = datasets.Dataset.from_list(dataset)
    if not isinstance(dataset, datasets.Dataset | datasets.IterableDataset):
        raise TypeError(f"Raw text must come as a datasets.Dataset or IterableDataset, not a {type(dataset).__name__}.")
    rows = dataset.with_format(None).map(
        RowMaker(tasks.codec, tasks.layout, tuple(tasks.weights), tasks.clocks.causal, int(tasks.converted)),
        batched=True,
        batch_size=256,
        remove_columns=dataset.column_names or list(first),
        features=_ROW,
        **({} if streaming else {"desc": f"Tokenizing {name} data", "writer_batch_size": 256}),
    )
    if streaming:
        return ExampleStream(rows, _Maker(tasks, seed, name))
    notes = Counter(note for batch in rows.select_columns("note").iter(10_000) for note in batch["note"])
    _report(name, notes)
    if not any(map(_kept, notes)):
        raise ValueError(f"No row of the {name} data has anything to learn from.")
    if not all(map(_kept, notes)):
        rows = rows.filter(_kept, input_columns="note", desc="Dropping empty rows")
    return Examples(rows, _Maker(tasks, seed, name))
