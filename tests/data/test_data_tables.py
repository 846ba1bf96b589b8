import datetime
import io
import json
import sys
import tracemalloc

import openpyxl
import pytest

from hf_klflow.data.formats.json import read_json
from hf_klflow.data.reading import Options, Report

PAIRS = [{"prompt": "Who?", "completion": "Me, sir."}, {"prompt": "When?", "completion": "Now"}]
BY_POSITION = {"prompt": "2", "completion": "3"}


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "columns"),
    [
        ("a.csv", 'Who?,"Me, sir."\nWhen?,Now\n', None),
        ("a.csv", "Who?;Me, sir.\nWhen?;Now\n", None),
        ("a.tsv", "Who?\tMe, sir.\nWhen?\tNow\n", None),
        ("a.tsv", '"Who?"\t"Me, sir."\n"When?"\t"Now"\n', None),
        ("a.tsv", "7\tWho?\tMe, sir.\n8\tWhen?\tNow\n", BY_POSITION),
        ("a.tsv", "id\tquestion\tanswer\n7\tWho?\tMe, sir.\n8\tWhen?\tNow\n", BY_POSITION),
        ("a.jsonl", '["Who?", "Me, sir."]\n["When?", "Now"]\n', None),
        ("a.json", '[[7, "Who?", "Me, sir."], [8, "When?", "Now"]]', BY_POSITION),
        ("a.xlsx", workbook(s=[list(pair.values()) for pair in PAIRS]), None),
    ],
    ids=range(9),
)
def test_pairs_need_no_header(read, caplog, name, content, columns):
    assert read(name, content, columns=columns) == PAIRS
    assert "-column" in caplog.text


def test_the_error_lists_the_header_and_not_a_row_with_commas(read):
    content = "Review\tLiked\nGood.\t1\nFresh, hot, cheap, text, quick\t1\nBad.\t0\n"
    with pytest.raises(ValueError, match=r"line 1: .*Columns found: 'Review', 'Liked'\."):
        read("a.tsv", content)
    assert read("a.tsv", content, columns={"prompt": "Review"})[0] == {"prompt": "Good.", "completion": "1"}


@pytest.mark.parametrize("content", ["1\tA sentence.\n2\tAnother.\n", "Yes, she said.\nNo, he said.\n"])
def test_numbered_or_plain_sentences_are_not_taken_for_pairs(read, content):
    with pytest.raises(ValueError, match="give positions"):
        read("a.csv", content)


@pytest.mark.parametrize(
    "value",
    [
        {"name": "quiz", "questions": PAIRS},
        {"tags": ["a", "b"], "about": {"year": 1}, "questions": PAIRS},
        {"prompt": ["Who?", "When?"], "completion": ["Me, sir.", "Now"], "id": [1, 2]},
        {"prompt": {"x": "Who?", "y": "When?"}, "completion": {"x": "Me, sir.", "y": "Now"}},
        {"first": PAIRS[0], "second": PAIRS[1]},
    ],
)
def test_one_object_may_hold_the_table(read, caplog, value):
    assert read("a.json", json.dumps(value, indent=1)) == PAIRS
    assert all(repr(key) in caplog.text for key in value if key in ("name", "tags", "about", "id"))


def test_one_object_that_is_a_row_stays_one(read):
    assert read("a.json", '{"text": "a", "tags": ["x", "y"]}') == [{"text": "a"}]
    assert read("a.json", '{"stories": ["a", "b"]}') == [{"text": "a"}, {"text": "b"}]


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"one": PAIRS, "two": PAIRS}, "could be under 'one', 'two'"),
        ({"prompt": ["a", "b"], "completion": ["c"]}, "item 2: .*do not line up"),
        ({"prompt": {"0": "a", "1": "b"}, "completion": {"1": "c", "0": "d"}}, "item 1: .*do not line up"),
    ],
)
def test_an_object_with_no_one_table_is_refused(read, value, message):
    with pytest.raises(ValueError, match=message):
        read("a.json", json.dumps(value))


@pytest.mark.parametrize("by_column", [False, True])
def test_an_object_is_not_held_whole(write, by_column):
    texts = ["a" * 10_000] * 1000
    path = write("a.json", json.dumps({"text": dict(enumerate(texts))} if by_column else {"stories": texts}))
    tracemalloc.start()
    try:
        assert sum(1 for _ in read_json(path, Options(), Report())) == 1000
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_workbook_is_read_like_a_table(read, caplog):
    rows = [["My quiz"], [], ["Question", "Answer"], ["a\nb", 7], ["c", datetime.date(2024, 1, 2), "aside"], ["d"]]
    content = workbook(Quiz=rows, Notes=[["text"], ["n"]])
    assert read("a.xlsx", content) == [
        {"prompt": "a\nb", "completion": "7"},
        {"prompt": "c", "completion": "2024-01-02"},
    ]
    for told in ("splits not used: 'Notes'", "has no name: 1", "missing or empty: 1", "sheet 'Quiz', row 6"):
        assert told in caplog.text
    assert read("a.xlsx", content, split="Notes") == [{"text": "n"}]
    with pytest.raises(ValueError, match="Other sheets, for --split: 'Quiz'"):
        read("b.xlsx", workbook(About=[["A quiz"]], Quiz=rows))


def test_a_workbook_without_its_extra_gives_the_install_command(read, monkeypatch):
    content = workbook(s=[["text"], ["a"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install .*\[xlsx\]"):
        read("a.xlsx", content)
