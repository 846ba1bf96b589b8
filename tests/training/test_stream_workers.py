"""Loader workers share out a stream's rows, whatever the sizes of its files."""

import itertools
from collections import Counter
from types import SimpleNamespace

import pytest
from datasets import IterableDataset
from torch.utils import data

from hf_klflow.training.batches.streams import ExampleStream, StreamPosition


class Unchanged:
    name = "training"

    def __call__(self, row, *index):
        return row


def read_files(files):
    yield from ({"input_ids": [number]} for file in files for number in file)


@pytest.mark.parametrize("world", [1, 2])
@pytest.mark.parametrize("tensors", [False, True])
@pytest.mark.filterwarnings("ignore:To copy construct")
def test_no_row_comes_twice_before_every_row_has_come(monkeypatch, caplog, world, tensors):
    caplog.set_level("WARNING", "hf_klflow.data")  # workers change it, and caplog puts it back
    rows = IterableDataset.from_generator(read_files, gen_kwargs={"files": [range(2), range(2, 24)]})
    stream, seen = ExampleStream(rows.with_format("torch") if tensors else rows, Unchanged()), Counter()
    for rank, worker in itertools.product(range(world), range(3)):
        info = SimpleNamespace(id=worker, num_workers=3)
        monkeypatch.setattr(data, "get_worker_info", lambda info=info: info)
        examples = [row for row, _ in itertools.islice(stream.laps(StreamPosition(worker), rank, world), 16 // world)]
        assert all(isinstance(row["input_ids"], list) != tensors for row in examples)
        seen.update(int(row["input_ids"][0]) for row in examples)
    assert seen == dict.fromkeys(range(24), 2)
    assert stream.rows.epoch == 0  # which all workers share
