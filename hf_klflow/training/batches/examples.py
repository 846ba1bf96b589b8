"""Datasets of training examples: rows laid out on canvases, each with the seed of its own noise.

All that is random about an example follows from the run's seed, the epoch and the example's index. So the batch
size, accumulation and a resume change nothing, and validation noise is fixed. Nor does the number of processes, unless
the data is a stream of raw text, whose rows they share out before tokenizing.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from random import Random
from typing import TypeAlias

import datasets
import torch
from torch.utils import data
from transformers import TrainerCallback, TrainerControl, TrainerState

from hf_klflow.flow.noise import derive_seed
from hf_klflow.model.forward_inputs import check_shapes
from hf_klflow.text.canvas import ANSWER, IGNORE, PROMPT, TEXT, collate
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.batches.decoding_mix import FLOW, DecodingMix
from hf_klflow.training.batches.streams import ExampleStream, ModelInputs
from hf_klflow.training.batches.tasks import TaskMix
from hf_klflow.training.tokenizing.encoding import Row, bears_on_row, kind_of
from hf_klflow.training.tokenizing.store import tokenized
from hf_klflow.training.tokenizing.token_rows import RowMaker, is_kept, report_notes

Data: TypeAlias = datasets.Dataset | datasets.IterableDataset  # or torch's, or a list, which do the same
Collate = Callable[[list[Row]], Mapping[str, torch.Tensor]]

BUCKETS = 16  # on an accelerator, batches come in about this many lengths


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
    decoding_mix: DecodingMix | None = None
    # In shared memory, so that loader processes which outlive an epoch see it change.
    epoch: torch.Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.long).share_memory_())

    def __call__(self, row: Row, *index: int) -> Row:
        seed = derive_seed(self.seed, self.name, int(self.epoch), *index)
        if self.tasks is not None:
            return {**self.tasks(row, Random(seed)).features(), "noise_seed": seed}
        return {"noise_seed": seed, **(self._laid_out(row, Random(seed)) or self._as_given(row))}

    def _as_given(self, row: Row) -> Row:
        """Beside rows that are laid out, one that is not must spell out what the model would assume for it."""
        if self.decoding_mix is None or (set(self.decoding_mix.shares) == {FLOW} and not self.decoding_mix.causal):
            return row
        labels = row.get("labels", row["input_ids"])
        answers = self.decoding_mix.layout.answer_tokens
        roles = [(PROMPT if label == IGNORE else ANSWER) if answers else TEXT for label in labels]
        return {"labels": labels, "role_ids": roles, **row}

    def _laid_out(self, row: Row, rng: Random) -> Row | None:
        """Ready-made ids in lanes or in a block, if they are a prompt and what follows it."""
        decoding_mix = self.decoding_mix
        if decoding_mix is None or "role_ids" in row or not ((lanes := decoding_mix.draw(rng)) or decoding_mix.causal):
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
            or len(pairs) > decoding_mix.layout.length
        ):
            return None
        return decoding_mix.text([token for token, _ in pairs[:given]], target, lanes, rng).features()


@dataclass
class Collator:
    """Ours or the user's. Without labels every token is generated, and padding never is, whatever the labels say."""

    inner: Collate | None = None
    canvas: int | None = None  # its length, to pad to a few lengths up to it. Kernels are planned anew for each shape.

    def _multiple(self, longest: int) -> int:
        if self.canvas is None:
            return 1
        step = 8 * -(-self.canvas // (8 * BUCKETS))
        return self.canvas if longest <= self.canvas < step * -(-longest // step) else step

    def __call__(self, rows: list[Row]) -> ModelInputs:
        if self.inner is None:
            batch = collate(rows, self._multiple(max(len(row["input_ids"]) for row in rows)))
        else:
            batch = dict(self.inner(rows))
        labels = batch["labels" if "labels" in batch else "input_ids"]
        check_shapes(batch["input_ids"], labels=labels)
        if "attention_mask" in batch:
            labels = labels.masked_fill(batch["attention_mask"] == 0, IGNORE)
        return {**batch, "labels": labels}


def ensure_seeds(batch: ModelInputs, *place: int) -> None:
    """A user's collator may have dropped the seeds. Global noise would be the same in every process."""
    if "noise_seed" not in batch:
        batch["noise_seed"] = derive_seed(*place) // 2 + torch.arange(len(batch["input_ids"]))


class Examples(data.Dataset):
    def __init__(self, rows: Data, maker: _Maker) -> None:
        self.rows = rows
        self.maker = maker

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


def make_examples(
    dataset: Data, tasks: TaskMix | None, seed: int, name: str, decoding_mix: DecodingMix | None = None
) -> Examples | ExampleStream:
    """Tokenizes and packs a raw dataset. `name` is "training" or "validation"."""
    first = first_row(dataset)
    streaming = isinstance(dataset, data.IterableDataset | datasets.IterableDataset)
    if kind_of(first) == "tokens":
        return (ExampleStream if streaming else Examples)(dataset, _Maker(None, seed, name, decoding_mix))
    if tasks is None:
        raise ValueError(
            f"The {name} data is raw text, which needs a tokenizer as processing_class and raw training data."
        )
    if isinstance(dataset, list):  # `from_list` keeps only the first row's columns, and a mark may come later
        marks = dict.fromkeys(column for row in dataset for column in row if bears_on_row(column))
        dataset = datasets.Dataset.from_list([{**marks, **first}, *dataset[1:]])
    if not isinstance(dataset, datasets.Dataset | datasets.IterableDataset):
        raise TypeError(f"Raw text must come as a datasets.Dataset or IterableDataset, not a {type(dataset).__name__}.")
    tokenize = RowMaker(
        tasks.codec, tasks.layout, tuple(tasks.weights), tasks.decoding_mix.causal, int(tasks.converted)
    )
    if streaming:
        return ExampleStream(dataset, _Maker(tasks, seed, name), tokenize)
    rows = tokenized(dataset, tokenize, name)
    notes = Counter(note for batch in rows.select_columns("note").iter(10_000) for note in batch["note"])
    report_notes(name, notes)
    if not any(map(is_kept, notes)):
        raise ValueError(f"No row of the {name} data has anything to learn from.")
    if not all(map(is_kept, notes)):
        rows = rows.filter(is_kept, input_columns="note", desc="Dropping empty rows")
    return Examples(rows, _Maker(tasks, seed, name))
