import codecs
import gzip
import io
import json
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

PAIRS = [
    {"prompt": "Größe, bitte?", "completion": 'It’s "€5"'},
    {"prompt": "NA", "completion": "007"},
    {"prompt": "two\nlines", "completion": "null"},
]
CSV = 'prompt,completion\n"Größe, bitte?","It’s ""€5"""\nNA,007\n"two\nlines",null\n'
TSV = 'prompt\tcompletion\nGröße, bitte?\t"It’s ""€5"""\nNA\t007\n"two\nlines"\tnull\n'
FILES = {
    "a.csv": (CSV, PAIRS),
    "a.tsv": (TSV, PAIRS),
    "a.jsonl": ("".join(json.dumps(row, ensure_ascii=False) + "\n" for row in PAIRS), PAIRS),
    "a.json": (json.dumps(PAIRS, ensure_ascii=False, indent=1), PAIRS),
    "a.txt": ("Größe\n\n  indented \nNA\n", [{"text": "Größe"}, {"text": "  indented "}, {"text": "NA"}]),
}
SAVED_AS = {
    "clean": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16-unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank-lines": lambda text: ("\n" * 60 + text + "\n \n").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
}


def parquet(rows):
    file = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows), file)
    return file.getvalue()


@pytest.mark.parametrize("form", SAVED_AS)
@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_same_rows_however_it_was_saved(read, name, form):
    text, rows = FILES[name]
    assert read(name + ".gz" * (form == "gzip"), SAVED_AS[form](text)) == rows


def test_parquet_is_read_plain_and_gzipped(read):
    assert read("a.parquet", parquet(PAIRS)) == read("a.parquet.gz", gzip.compress(parquet(PAIRS))) == PAIRS


@pytest.mark.parametrize(
    "text",
    [
        "prompt;completion\na,b;c\n",
        "sep=|\nprompt|completion\na,b|c\n",
        ' PROMPT ,Completion\n"a,b",c\n',
        'prompt, completion\n"a,b", "c"\n',
        'My data, version 2\n\nprompt,completion\n,\n"a,b",c\n',
        'Export,,\nprompt,completion,\n"a,b",c,\n',
        ',prompt,completion\n0,"a,b",c\n',
        'prompt,completion\n"a,b",c\n\ufeffprompt,completion\n',
        '```csv\nprompt,completion\n"a,b",c\n```\n',
    ],
)
def test_spreadsheet_habits_do_not_change_a_table(read, text):
    assert read("a.csv", text) == [{"prompt": "a,b", "completion": "c"}]


def test_a_single_column_keeps_its_commas(read):
    assert read("a.csv", 'text\nyes, and no\n"a; b"\n') == [{"text": "yes, and no"}, {"text": "a; b"}]


@pytest.mark.parametrize(
    ("body", "prompts"),
    [
        ('"Hi," he said\tx\n"Bye"\tx\n', ['"Hi," he said', '"Bye"']),
        ('"never closed\tx\nnext\tx\n', ['"never closed', "next"]),
        ('"Bye"\tx\n', ['"Bye"']),
        ('"a, b"\tx\n', ["a, b"]),
        ('"say ""a"""\tx\t\n"b"\tx\t\n', ['say "a"', "b"]),
    ],
)
def test_tsv_quotes_are_text_unless_a_spreadsheet_added_them(read, body, prompts):
    assert [row["prompt"] for row in read("a.tsv", "prompt\tcompletion\n" + body)] == prompts


@pytest.mark.parametrize(
    ("text", "delimiter"),
    [("a\r\nb\r\n\r\n\r\nc\r\n", "\n\n"), ("a\nb\n<|endoftext|>\nc<|endoftext|>", "<|endoftext|>")],
)
def test_a_delimiter_gives_text_rows_of_several_lines(read, text, delimiter):
    assert read("a.txt", text, delimiter=delimiter) == [{"text": "a\nb"}, {"text": "c"}]


@pytest.mark.parametrize(
    "text",
    [
        '["a", "b"]',
        '{"version": 1, "data": [{"text": "a"}, {"text": "b"}]}',
        '{\n "text": "a"\n}\n\ufeff{"TEXT": "b"}',
    ],
)
def test_other_shapes_of_json_are_read(read, text):
    assert read("a.json", text) == [{"text": "a"}, {"text": "b"}]


def test_json_values_keep_their_spelling(read, caplog):
    text = '{"text": 1.50}\n{"text": "2024-01-02"}\n{"text": "\\tx \\r\\n"}\n{"text": "a\u2028b"}'
    assert [row["text"] for row in read("a.jsonl", text)] == ["1.50", "2024-01-02", "\tx \r\n", "a\u2028b"]
    assert "Numbers in 'text' read as text: 1" in caplog.text


def test_a_guessed_code_page_is_reported_and_a_named_one_is_used(read, caplog):
    assert read("a.txt", "Привет".encode("cp1251"), encoding="cp1251") == [{"text": "Привет"}]
    assert read("a.txt", codecs.BOM_UTF8 + "é".encode(), encoding="cp1251") == [{"text": "é"}]
    assert not caplog.text
    assert read("a.txt", "a\n„groß“".encode("cp1252"))[1] == {"text": "„groß“"}
    assert "Windows-1252" in caplog.text and "a.txt, line 2" in caplog.text


def test_json_lines_named_txt_are_pointed_out(read, caplog):
    assert read("a.txt", '{"text": "a"}\n') == [{"text": '{"text": "a"}'}]
    assert "look like JSON Lines" in caplog.text


BAD_FILES = [
    ("a.csv", "prompt,completion\na,b\nc,d,e\n", r"a\.csv, line 3: the row has 3 cell"),
    ("a.csv", 'prompt,completion\n"a\nb",c\nd\n', "line 4: the row has 1 cell"),
    ("a.csv", 'prompt,completion\na,b\nc,"d\ne,f\n', "line 3: a quoted cell is never closed"),
    ("a.csv", 'prompt,completion\nc,"d\ne,"f"\n', "line 2: a quoted cell is never closed"),
    ("a.csv", "text,id,Text\na,b,c\n", "line 1: .*differ only in letter case"),
    ("a.csv", "text,text\na,b\n", "line 1: .*'text'"),
    ("a.csv", "Hallo,Hello\nJa,Yes\n", "line 1: .*'Hallo', 'Hello'.*--text-column.*add a header"),
    ("a.csv", "one sentence\nanother\n", "add a header"),
    ("a.csv", "de,en\nFrage,Antwort\nquestion,answer\na,b\n", "line 1: .*'de', 'en'"),
    ("a.csv", "text\n", "has no rows"),
    ("a.csv", b"PK\x03\x04\x14\x00\x06\x00\x08\x00", "not text"),
    ("a.tsv", 'prompt\tcompletion\n"a\tb\nc"\td\n', "line 2: this is either"),
    ("a.jsonl", '{"text": "a"}\n{"text": "b"\n{"text": "c"}\n', "line 2: invalid JSON"),
    ("a.jsonl", '{"text": "a"}\n{"text": "b', "line 2: invalid JSON"),
    ("a.jsonl", '{"text": "a", "text": "b"}', "line 1: .*'text' appears twice"),
    ("a.jsonl", '{"text": "a"}\n\n{"text": true}', "line 3: 'text' holds the bool True"),
    ("a.jsonl", '{"text": ["a"]}\n{"text": ["b"]}', "holds the list"),
    ("a.jsonl", '["a", "b"]\n"c"\n', "line 2: more follows"),
    ("a.jsonl", "1\n2\n", "line 1: this row is not an object"),
    ("a.jsonl", '{"text":' + "[" * 100_000, "line 1: invalid JSON"),
    ("a.json", '[{"text": "a"},\n', "never closed"),
    ("a.json", '[{"text": "a"}\n{"text": "b"}]', "line 2: .*comma"),
    ("a.txt", "é\n".encode() + b"a\n" * 70_000 + b"\xe9\n", "line 70002: .*line 1 is.*mixes encodings"),
    ("a.txt", b"\xe9\n" + "é".encode(), "line 1: .*line 2 is.*mixes encodings"),
    ("a.txt", "a\nПривет".encode("cp1251"), "line 2: .*--encoding"),
    ("a.txt", "こんにちは".encode("shift_jis"), "line 1: .*--encoding"),
    ("a.txt", "a\nb".encode("utf-16") + b"\x00\xd8", "line 2: .*not valid utf-16"),
    ("a.txt", "", "has no rows"),
    ("a.txt.gz", gzip.compress(b"some text\n" * 100)[:-12], "cut short"),
    ("a.parquet", b"text\n", "not a Parquet file"),
    ("a.parquet", parquet(PAIRS)[:-20], "cut short"),
    ("a.xlsx", b"PK", "not an Excel workbook"),
    ("a.docx", b"PK", r"Save it as one of .*\.csv"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD_FILES, ids=range(len(BAD_FILES)))
def test_a_bad_file_is_refused_with_its_cause_and_place(read, name, content, message):
    with pytest.raises(ValueError, match=message):
        read(name, content)


@pytest.mark.parametrize(
    ("name", "start", "filler"),
    [
        ("a.txt.gz", b"ok\n", b"a"),
        ("a.txt.gz", b"ok\n", b" "),
        ("a.jsonl.gz", b'"ok"\n{"text": "', b"a"),
        ("a.jsonl.gz", b'"ok"\n', b" "),
        ("a.csv.gz", b'text\n"', b"a" * 999 + b"\n"),
    ],
    ids=["line", "blank-line", "json-string", "json-blank", "open-quote"],
)
def test_an_endless_row_is_refused_without_being_unpacked(read, name, start, filler):
    packed = gzip.compress(start) + gzip.compress(filler * (10**6 // len(filler))) * 90
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line 2: .*limit of 10,000,000 characters"):
            read(name, packed)
        assert tracemalloc.get_traced_memory()[1] < 250e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("start", "item"),
    [(b"[", b'"a",'), (b"[", b"null,"), (b'{"data": [', b'{"text": "a"},'), (b'{"text": [', b"1,"), (b"", b'"a"\n')],
)
def test_a_gzip_that_swells_past_the_limit_is_refused_before_it_is_parsed(read, start, item):
    gigabyte = gzip.compress(start) + gzip.compress(item * (10**6 // len(item))) * 1000
    with pytest.raises(ValueError, match=r"a\.json\.gz: .*limit of 100 times their size.*unpack it first"):
        read("a.json.gz", gigabyte)


@pytest.mark.parametrize(
    ("start", "item"), [("[[", "1,"), ('{"text": [', "1,"), ('"ok"\n{"text": [', "[],"), ('[{"a": [', '"a",')]
)
def test_an_endless_list_in_a_row_is_refused(read, monkeypatch, start, item):
    monkeypatch.setattr("hf_klflow.data.formats.json_scanner._MAX_VALUES", 10_000)
    with pytest.raises(ValueError, match="limit of 10,000 values"):
        read("a.json", start + item * 300_000)


def test_commas_in_a_text_are_not_values(read):
    assert read("a.jsonl", json.dumps({"text": 'a,"' * 1_500_000})) == [{"text": 'a,"' * 1_500_000}]


def test_the_row_limit_is_exact(read):
    assert len(read("a.jsonl", json.dumps({"text": "a" * 10**7}))[0]["text"]) == 10**7
    with pytest.raises(ValueError, match="row 1: a row is longer"):
        read("a.parquet", parquet([{"text": "a" * (10**7 + 1)}]))
