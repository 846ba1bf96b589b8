"""Whatever the standard library writes is read back unchanged, wherever the blocks of the file happen to end."""

import csv
import io
import json
import re
import textwrap
from random import Random
from unittest.mock import patch

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_klflow.data.files import decoding as _decoding
from hf_klflow.data.reading import Options, Report
from hf_klflow.data.records.rows import read_rows
from hf_klflow.data.splits.sources import open_source

ROLES = (("user", "prompt"), ("assistant", "completion"))
quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)
blocks = st.sampled_from([1, 2, 3, 7, 1 << 16])
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"])
endings = st.sampled_from(["\n", "\r\n", "\r"])
cells = st.text("ab0 ,;|\t\n\"'\\é😀\u2028", min_size=1, max_size=8).filter(str.strip)
strings = st.text(st.characters(codec="utf-8"), min_size=1, max_size=12).filter(str.strip)


def pairs(values):
    return st.lists(st.fixed_dictionaries({"prompt": values, "completion": values}), min_size=1, max_size=4)


@pytest.fixture(scope="module")
def rows_of(tmp_path_factory):
    folder = tmp_path_factory.mktemp("properties")

    def read(name, content, block, delimiter=None):
        (folder / name).write_bytes(content)
        with patch.object(_decoding, "_BLOCK", block):
            split = open_source(folder / name, Options(delimiter=delimiter), None, False)["train"]
            return list(read_rows(split.parts, {}, Report()))

    return read


@quick
@given(
    pairs(cells),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    endings,
    encodings,
    blocks,
)
def test_tables_round_trip(rows_of, rows, delimiter, quoting, ending, encoding, block):
    file = io.StringIO()
    writer = csv.DictWriter(file, list(rows[0]), delimiter=delimiter, quoting=quoting, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    try:
        assert rows_of("a.csv", file.getvalue().replace("\n", ending).encode(encoding), block) == rows
    except ValueError as error:
        assert delimiter == "\t" and "this is either" in str(error)


@quick
@given(pairs(strings), st.booleans(), st.booleans(), st.sampled_from([None, 1]), encodings, blocks)
def test_json_round_trips(rows_of, rows, array, escaped, indent, encoding, block):
    text = "\r\n".join(json.dumps(value, ensure_ascii=escaped, indent=indent) for value in ([rows] if array else rows))
    assert rows_of("a.json", text.encode(encoding), block) == rows


@quick
@given(st.text("aé \n#", max_size=30), st.sampled_from(["\n", "\n\n", "#\n", "\n#\n"]), endings, encodings, blocks)
def test_text_splits_as_str_split_does(rows_of, text, delimiter, ending, encoding, block):
    cleared = re.sub(r"(?m)^ +$", "", text) if delimiter == "\n\n" else text
    expected = [{"text": row.strip("\n")} for row in cleared.split(delimiter) if row.strip()]
    assert rows_of("a.txt", text.replace("\n", ending).encode(encoding), block, delimiter) == expected


@quick
@given(pairs(strings), st.sampled_from(["columns", "index", "split", "table", "values", "records"]), blocks)
def test_data_frames_round_trip_through_json(rows_of, rows, orient, block):
    frame = pd.DataFrame(rows, columns=["prompt", "completion"]).assign(**{} if orient == "values" else {"n": 12345.5})
    assert rows_of("a.json", frame.to_json(orient=orient).encode(), block) == rows


@quick
@given(pairs(cells), st.booleans())
def test_chats_round_trip_through_a_pandas_csv(rows_of, rows, from_arrow):
    chat = [{"role": role, "content": row[name]} for row in rows for role, name in ROLES]
    frame = pd.DataFrame({"messages": [pd.Series(chat).to_numpy() if from_arrow else chat]})
    assert rows_of("a.csv", frame.to_csv().encode(), 1 << 16) == [{"messages": chat}]


@settings(quick, max_examples=15)
@given(pairs(cells))
def test_workbooks_round_trip(rows_of, rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [["prompt", "completion"], *([row["prompt"], row["completion"]] for row in rows)]:
        book.active.append(row)
    book.save(file)
    assert rows_of("a.xlsx", file.getvalue(), 1 << 16) == rows


@quick
@given(st.builds(Random, st.integers()), st.integers(50, 100), st.sampled_from(["", " \t"]))
def test_wrapped_prose_comes_back_as_its_paragraphs(rows_of, random, width, blank):
    sentences = ["The fox ran over the long wet field.", "Nobody saw it go!", "It was, as ever, rather late by then."]
    paragraphs = [textwrap.fill(" ".join(random.sample(sentences * 3, 8)), width) for _ in range(4)]
    assert rows_of("a.txt", f"\n{blank}\n".join(paragraphs).encode(), 7) == [{"text": text} for text in paragraphs]


@quick
@given(
    st.sampled_from(["a.csv", "a.tsv", "a.json", "a.txt", "a.parquet"]),
    st.lists(
        st.sampled_from([b"text", b'{"text":', b'"a"', b"PAR1", *(bytes([b]) for b in b'\n\r\t",[]{}\0\xff\xfe\xc3')])
    ),
)
def test_any_bytes_give_text_or_an_error_that_names_the_file(rows_of, name, pieces):
    try:
        rows = rows_of(name, b"".join(pieces), 1 << 16)
    except ValueError as error:
        assert name in str(error)
    else:
        assert all(text.encode().strip() for row in rows for text in row.values())
