from pathlib import PurePath

import pytest

from hf_klflow.data import load_data
from hf_klflow.data.splits.split_names import assign_splits


def rows(folder, **options):
    return {name: [tuple(row.values()) for row in split] for name, split in load_data(folder, **options).items()}


@pytest.mark.parametrize(
    "pattern",
    ["{split}.{side}", "{split}.{side}.txt", "iwslt.{split}.de-en.{side}", "{side}-{split}.txt", "{side}/{split}.txt"],
)
@pytest.mark.parametrize(("source", "target"), [("de", "en"), ("source", "target"), ("cs", "en")])
def test_parallel_files_are_pairs(write, tmp_path, caplog, pattern, source, target):
    for split in ("train", "val", "test"):
        for side in (source, target):
            write(pattern.format(split=split, side=side), f"{split} {side} 1\n{split} {side} 2\n")
    pairs = {split: [(f"{split} {source} {n}", f"{split} {target} {n}") for n in (1, 2)] for split in ("train", "val")}
    assert rows(tmp_path) == {"train": pairs["train"], "validation": pairs["val"]}
    assert f"--prompt-column {target}" in caplog.text and "splits not used: 'test'" in caplog.text
    assert rows(tmp_path, columns={"prompt": target}, streaming=True)["train"] == [p[::-1] for p in pairs["train"]]


def test_a_blank_line_does_not_shift_the_pairs(write, tmp_path):
    write("corpus.de", "a\n\nc\n\n")
    write("corpus.en", "A\nB\nC")
    assert rows(tmp_path) == {"train": [("a", "A"), ("c", "C")]}
    write("corpus.fr", "x\ny\nz\n")
    with pytest.raises(ValueError, match="Columns found: 'de', 'en', 'fr'"):
        load_data(tmp_path)
    write("corpus.fr", "x\n")
    with pytest.raises(ValueError, match=r"corpus\.en has 3 lines and .*corpus\.fr has 1 lines"):
        load_data(tmp_path)


@pytest.mark.parametrize("names", [("train.en", "val.en"), ("a.train", "a.dev"), ("train.md", "valid.md")])
def test_validation_text_is_not_trained_on(write, tmp_path, names):
    write(names[0], "a\nb\n")
    write(names[1], "c\n")
    assert rows(tmp_path) == {"train": [("a",), ("b",)], "validation": [("c",)]}


@pytest.mark.parametrize(
    "kinds",
    [
        {"blood_test_faq": None, "diet_faq": None},
        {"dog_training": None, "web_dev": None, "cooking": None},
        {"blood_test": None},
        {"faq": None, "faq_test": "test"},
        {"corpus": None, "test_2016": "test", "val_news": "validation"},
        {"my_train_file": "train", "my_test_file": "test", "notes": None},
        {"sst_train": "train", "imdb_test": "test"},
        {"train": "train", "test_2016_flickr": "test"},
        {"train/blood_test_faq": "train", "test/diet_faq": "test"},
    ],
)
def test_a_split_word_counts_when_the_folder_bears_it_out(kinds):
    assert assign_splits(map(PurePath, kinds)) == {PurePath(name): kind for name, kind in kinds.items()}


def test_a_word_that_is_not_taken_for_a_split_is_told(write, tmp_path, caplog):
    write("blood_test_faq.csv", "text\na")
    write("diet_faq.csv", "text\nb")
    assert rows(tmp_path) == {"train": [("a",), ("b",)]}
    assert "blood_test_faq.csv: this is training data" in caplog.text


@pytest.mark.parametrize(("name", "content"), [("license_plates.txt", "a"), ("a.py", "a"), ("a.csv", "text\na")])
def test_files_about_the_data_are_not_data(write, tmp_path, caplog, name, content):
    for about in ("README.md", "LICENSE", "LICENSE-MIT.txt", "more/readme.txt", "CITATION.cff"):
        write(about, "about")
    write(name, content)
    assert rows(tmp_path) == {"train": [("a",)]}
    assert "a licence (rename one to read it): 5" in caplog.text


def test_texts_in_a_folder_are_cut_at_end_marks_or_on_request(write, tmp_path):
    write("fox.txt", "a\nb\n")
    write("hen.txt", "c\n<|endoftext|>\nd")
    write("val.txt", "e")
    assert rows(tmp_path) == {"train": [("a\nb\n",), ("c",), ("d",)], "validation": [("e",)]}
    assert rows(tmp_path, delimiter="\n")["train"][:2] == [("a",), ("b",)]
