import os
import pickle

import datasets
import pytest
from datasets import Dataset, DatasetDict, IterableDatasetDict

from hf_klflow.data import load_data

both_ways = pytest.mark.parametrize("streaming", [False, True])


def texts(loaded):
    return {name: [row["text"] for row in split] for name, split in loaded.items()}


def numbered(count):
    return "".join(f"row {number}\n" for number in range(count))


def splits(*names):
    return DatasetDict({name: Dataset.from_dict({"text": [name], "id": [1]}) for name in names})


def test_a_folder_of_source_files_is_read_byte_for_byte(write, tmp_path, caplog):
    write("a.py", "\tx = 1 \r\n\r\n")
    write("test/b.py", "é\n")
    write("the_train.txt", "one\ntwo")
    write("z.txt", "z")
    write(".git/config", "hidden")
    write("logo.png", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR")
    write("package.json", "{}")
    write("__init__.py", "")
    assert texts(load_data(tmp_path)) == {"train": ["\tx = 1 \r\n\r\n", "é\n", "one\ntwo", "z"]}
    for reason in ("hidden: 1", "binary or in an unknown encoding (see --encoding): 1", "to read it): 1", "empty: 1"):
        assert reason in caplog.text


@both_ways
@pytest.mark.parametrize(
    "names",
    [
        ("train.jsonl", "validation.jsonl", "test.jsonl"),
        ("wiki.train.txt", "wiki.valid.txt", "wiki.test.txt"),
        ("data/train-00000-of-00001.csv", "data/devSet.csv", "data/train_test.csv"),
        ("corpus.csv", "val/0.csv", "test/0.csv"),
        ("train/a.md", "dev/a.md", "test/a.md"),
    ],
)
def test_files_named_by_split_stay_apart(write, tmp_path, names, streaming):
    write("README.md", "About")
    for name, text in zip(names, "abc", strict=True):
        write(name, {"jsonl": f'"{text}"', "csv": f"text\n{text}"}.get(name.split(".")[-1], text))
    assert texts(load_data(tmp_path, streaming=streaming)) == {"train": ["a"], "validation": ["b"]}


def test_a_test_split_is_read_only_on_request(write, tmp_path):
    write("data/test.txt", "c")
    with pytest.raises(ValueError, match=r"Splits found: test. Choose with --split"):
        load_data(tmp_path / "data")
    with pytest.raises(ValueError, match="Splits found: test"):
        load_data(write("other.txt", "a"), validation=tmp_path / "data")
    write("data/train.txt", "a")
    assert texts(load_data(tmp_path / "data")) == {"train": ["a"]}
    assert texts(load_data(tmp_path / "data", split="test")) == {"train": ["c"]}


def test_the_same_data_in_two_formats_is_refused(write, tmp_path):
    write("train.csv", "text\na")
    write("train.jsonl", '"a"')
    with pytest.raises(ValueError, match="same data twice"):
        load_data(tmp_path)


@both_ways
def test_saved_datasets_are_read(tmp_path, streaming):
    saved = splits("train", "validation", "test")
    saved.save_to_disk(tmp_path / "all")
    saved["test"].save_to_disk(tmp_path / "one")
    assert texts(load_data(tmp_path / "all", streaming=streaming)) == {"train": ["train"], "validation": ["validation"]}
    assert list(load_data(tmp_path / "one", streaming=streaming)["train"]) == [{"text": "test"}]
    assert texts(load_data(tmp_path / "all", split="validation", streaming=streaming)) == {"train": ["validation"]}


@both_ways
def test_a_hub_name_goes_to_datasets(monkeypatch, streaming):
    def load_dataset(name, config, streaming):
        assert (name, config) == ("someone/corpus", "en")
        loaded = splits("train_sft", "dev", "test")
        return {name: split.to_iterable_dataset() for name, split in loaded.items()} if streaming else loaded

    monkeypatch.setattr(datasets, "load_dataset", load_dataset)
    loaded = load_data("someone/corpus", config_name="en", streaming=streaming)
    assert isinstance(loaded, IterableDatasetDict if streaming else DatasetDict)
    assert texts(loaded) == {"train": ["train_sft"], "validation": ["dev"]}


def test_dataloader_workers_share_a_hub_stream_without_loss(monkeypatch):
    from torch.utils.data import DataLoader

    rows = numbered(100).splitlines()
    stream = Dataset.from_dict({"text": rows}).to_iterable_dataset(num_shards=4)
    monkeypatch.setattr(datasets, "load_dataset", lambda *args, **kwargs: {"train": stream})
    loaded = pickle.loads(pickle.dumps(load_data("someone/corpus", streaming=True)))
    train = [row["text"] for row in DataLoader(loaded["train"], batch_size=None, num_workers=2)]
    assert len(train) == 95 and sorted(train + texts(loaded)["validation"]) == sorted(rows)


@pytest.mark.parametrize("name", ["stories.jsnol", "data/storis", "dta/a.csv", "./a/b", "a/b/c", "storis"])
def test_a_mistyped_path_fails_without_asking_the_hub(write, tmp_path, monkeypatch, name):
    write("data/stories/a.txt", "a")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match="Did you mean" if name == "data/storis" else "no file or folder"):
        load_data(name)


@both_ways
def test_a_made_validation_split_is_small_seeded_and_disjoint(write, caplog, streaming):
    path = write("a.txt", numbered(200) * 2)
    made = texts(load_data(path, streaming=streaming))
    held = set(made["validation"])
    assert len(held) == len(made["validation"]) == 10
    assert made["train"] == [row for row in path.read_text().splitlines() if row not in held]
    assert "copies of a validation row: 10" in caplog.text
    assert texts(load_data(path, streaming=not streaming)) == made
    assert set(texts(load_data(path, streaming=streaming, seed=1))["validation"]) != held


def test_the_default_validation_split_is_bounded(write):
    assert load_data(write("a.txt", numbered(25_000))).num_rows == {"train": 24_000, "validation": 1000}


@both_ways
@pytest.mark.parametrize(("rows", "size", "counts"), [(19, None, [19]), (40, 0, [40]), (40, 7, [33, 7]), (1, 5, [1])])
def test_validation_size(write, rows, size, counts, streaming):
    loaded = load_data(write("a.txt", numbered(rows)), validation_size=size, streaming=streaming)
    assert [len(split) for split in texts(loaded).values()] == counts


@both_ways
def test_a_validation_source_replaces_the_made_split(write, streaming):
    train, other = write("a.txt", numbered(40)), write("b.csv", "text\nx\ny\nz\n")
    loaded = texts(load_data(train, validation=other, validation_size=2, streaming=streaming))
    assert loaded == {"train": numbered(40).splitlines(), "validation": ["x", "y"]}


def test_options_that_cannot_work_are_refused(write):
    path = write("a.csv", "text\na\nb\n")
    for options, message in [
        ({"validation": path}, "also training data"),
        ({"validation": write("b.csv", "prompt,completion\na,b")}, "same layout"),
        ({"validation_size": 2}, "nothing to train on"),
        ({"validation_size": 0.1}, "number of rows"),
        ({"encoding": "zip"}, "not a text encoding"),
        ({"delimiter": ";;"}, "one character"),
        ({"config_name": "en"}, "only Hub datasets"),
        ({"split": "dev"}, "no split 'dev'"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_data(path, **options)


def test_a_cached_read_repeats_its_report_and_sees_any_edit(write, caplog):
    path = write("a.jsonl", '{"text": "old"}\n{"text": ""}')
    first, second = load_data(path)["train"], load_data(path)["train"]
    assert first.cache_files and first.cache_files == second.cache_files
    assert caplog.text.count("missing or empty: 1") == 2
    before = path.stat()
    write("a.jsonl", '{"text": "new"}\n{"text": ""}')
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert texts(load_data(path)) == {"train": ["new"]}


def test_a_stream_reads_only_as_far_as_it_is_asked(write):
    path = write("a.jsonl", '{"text": "a"}\n' * 100 + "{broken")
    train = load_data(path, streaming=True, validation_size=0)["train"]
    assert next(iter(train)) == {"text": "a"}
    with pytest.raises(ValueError, match="line 101"):
        list(train)
