"""The shapes of public data sets: marks on bad rows, answers and system prompts beside a chat, media and markup."""

import csv
import gzip
import io
import json

import datasets
import pytest

from hf_klflow.data import load_data

PAIR = {"prompt": "q", "completion": "a"}
SYSTEM = {"role": "system", "content": "s"}
USER, ASSISTANT = {"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}
WRONG = {"role": "assistant", "content": "wrong"}
HUMAN, GPT = {"from": "human", "value": "q"}, {"from": "gpt", "value": "a"}
CHAT = {"messages": [USER, ASSISTANT]}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def table(*records):
    """Lists and booleans are spelt as pandas spells them."""
    writer = csv.DictWriter(text := io.StringIO(), records[0])
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


both_formats = pytest.mark.parametrize(("name", "form"), [("a.jsonl", lines), ("a.csv", table)])


@both_formats
@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("label", True, False),
        ("KTO_tag", True, False),
        ("label", "correct", "incorrect"),
        ("loss_weight", 1, 0.0),
        ("weight", "0,5", "0,00E+00"),
    ],
)
def test_a_row_that_is_marked_as_bad_is_dropped(read, caplog, name, form, column, good, bad):
    for row, wrong in [(CHAT, {"messages": [USER, WRONG]}), (PAIR, PAIR | {"completion": "wrong"})]:
        assert read(name, form(wrong | {column: bad}, row | {column: good})) == [row]
    assert caplog.text.count(f"{column!r} marks them as not to be learnt") == 2


def test_a_label_that_may_be_a_class_drops_nothing(read, caplog):
    assert read("a.jsonl", lines({"text": "t", "label": False})) == [{"text": "t"}]
    named = {"prompt": "claim", "completion": "label"}
    assert read("a.csv", "claim,Label\nq,false\n", columns=named) == [{"prompt": "q", "completion": "false"}]
    assert "learnt although" not in caplog.text
    assert read("a.jsonl", lines(PAIR | {"label": 0})) == [PAIR]
    assert "learnt although 'label' is 0" in caplog.text


@pytest.mark.parametrize(
    ("mark", "weight"),
    [
        ({"loss_weight": 0}, 0),
        ({"weight": 1, "train": 0}, 0),
        ({"training": "false"}, 0),
        ({"label": False}, 0),
        ({"masked": True}, 0),
        ({"content": [{"type": "text", "text": "wrong", "train": False}]}, 0),
        ({"loss_weight": 0.5, "masked": False, "loss": 2.3}, None),
    ],
)
def test_a_turn_that_is_marked_as_bad_is_context(read, mark, weight):
    [row] = read("a.jsonl", lines({"messages": [USER, WRONG | mark, USER, ASSISTANT]}))
    assert [turn.get("weight") for turn in row["messages"]] == [None, weight, None, None]


def test_an_answer_that_is_marked_in_part_drops_its_chat(read, caplog):
    partly = ASSISTANT | {"content": [{"text": "wrong", "weight": 0}, {"text": "a"}]}
    assert read("a.jsonl", lines(CHAT, {"messages": [USER, partly]})) == [CHAT]
    assert "only a part of an answer" in caplog.text


@both_formats
@pytest.mark.parametrize(
    ("record", "messages"),
    [
        ({"conversations": [HUMAN], "chosen": GPT, "rejected": WRONG}, [USER, ASSISTANT]),
        ({"conversations": [HUMAN, GPT, HUMAN], "chosen": "a", "rejected": "wrong"}, [USER, ASSISTANT] * 2),
        ({"messages": [USER], "response": "a"}, [USER, ASSISTANT]),
        ({"messages": [USER], "chosen": [USER, ASSISTANT]}, [USER, ASSISTANT]),
        ({"messages": [USER, ASSISTANT], "chosen": [USER, ASSISTANT], "answer": "42"}, [USER, ASSISTANT]),
        ({"prompt": [SYSTEM, USER], "chosen": [ASSISTANT], "rejected": [WRONG]}, [SYSTEM, USER, ASSISTANT]),
        ({"prompt": [USER], "completion": [ASSISTANT, USER, ASSISTANT]}, [USER, ASSISTANT] * 2),
    ],
)
def test_an_answer_beside_a_chat_ends_it(read, name, form, record, messages):
    assert read(name, form(record)) == [{"messages": messages}]


@pytest.mark.parametrize("prompt", [{}, {"prompt": "q"}])
def test_a_chosen_chat_has_its_prompt_once(read, prompt):
    record = prompt | {"chosen": [SYSTEM, USER, ASSISTANT], "rejected": [SYSTEM, USER, WRONG]}
    assert read("a.jsonl", lines(record)) == [{"messages": [SYSTEM, USER, ASSISTANT]}]


def test_the_answer_to_a_chat_can_be_named(read):
    record = {"messages": [USER], "chosen": "wrong", "revised": "a"}
    assert read("a.jsonl", lines(record), columns={"completion": "revised"}) == [CHAT]


@both_formats
@pytest.mark.parametrize(
    "names",
    [
        ("article", "highlights"),
        ("document", "summary"),
        ("Text", "Summary"),
        ("dialogue", "summary"),
        ("article", "abstract"),
        ("question", "chosen"),
    ],
)
def test_a_summary_or_a_chosen_answer_is_the_completion(read, name, form, names):
    text = form({"id": "1", names[0]: "q", names[1]: "a"})
    assert read(name, text) == [PAIR]
    assert read(name, text, columns={"text": names[0]}) == [{"text": "q"}]


@both_formats
@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("system", [{"type": "text", "text": "s", "cache_control": {"type": "ephemeral"}}]),
        ("systemInstruction", {"role": "user", "parts": [{"text": "s"}]}),
        ("system_instruction", {"parts": [{"text": "s"}]}),
        ("System_Message", "s"),
    ],
)
def test_a_system_prompt_starts_its_chat_in_any_usual_form(read, name, form, column, value):
    assert read(name, form(CHAT | {column: value})) == [{"messages": [SYSTEM, USER, ASSISTANT]}]


def test_a_system_prompt_that_looks_like_json_stays_text(read):
    [row] = read("a.jsonl", lines(CHAT | {"system": '{1: "be brief"}'}))
    assert row["messages"][0]["content"] == '{1: "be brief"}'


@pytest.mark.parametrize("count", [1, 2])
def test_gemini_tuning_data_needs_no_flag(read, count):
    turns = [{"role": "user", "parts": [{"text": "q"}]}, {"role": "model", "parts": [{"text": "a"}]}]
    record = {"systemInstruction": {"parts": [{"text": "s"}]}, "contents": turns}
    assert read("a.jsonl", lines(*[record] * count)) == [{"messages": [SYSTEM, USER, ASSISTANT]}] * count


@both_formats
@pytest.mark.parametrize(("column", "some", "none"), [("images", ["a.png"], []), ("video_path", "a.mp4", None)])
def test_a_question_about_an_image_is_dropped(read, caplog, name, form, column, some, none):
    for row in (CHAT, PAIR):
        assert read(name, form(row | {column: some}, row | {column: none})) == [row]
    assert caplog.text.count(f"they come with {column!r}") == 2
    assert read(name, form(PAIR | {column: some}), columns={"prompt": "prompt"}) == [PAIR]
    assert read(name, form({"text": "a caption", column: some})) == [{"text": "a caption"}]


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("several", [False, True])
def test_images_of_a_hub_dataset_count_and_are_not_decoded(monkeypatch, streaming, several):
    def rows(columns):
        image = {"bytes": b"not an image", "path": None}
        dataset = datasets.Dataset.from_dict(columns | {"image": [[image], []] if several else [image, None]})
        dataset = dataset.cast_column("image", datasets.List(datasets.Image()) if several else datasets.Image())
        dataset = dataset.to_iterable_dataset() if streaming else dataset
        monkeypatch.setattr(datasets, "load_dataset", lambda *args, **kwargs: {"train": dataset})
        return list(load_data("someone/pictures", streaming=streaming)["train"])

    assert rows({"messages": [[USER, WRONG], [USER, ASSISTANT]]}) == [CHAT]
    assert rows({"caption": ["a", "b"]}) == [{"text": "a"}, {"text": "b"}]


@pytest.mark.parametrize("suffix", [".ipynb", ".tmx", ".po", ".srt", ".vtt.gz", ".html", ".py"])
def test_markup_in_a_folder_is_pointed_out(write, tmp_path, caplog, suffix):
    for name in ("film.de", "film.en"):
        write(name + suffix, gzip.compress(b"<a>") if suffix.endswith(".gz") else "<a>")
    assert list(load_data(tmp_path)["train"]) == [{"text": "<a>"}] * 2
    assert (f"{suffix.removesuffix('.gz')} files read as raw markup" in caplog.text) == (suffix != ".py")


def test_the_advice_for_a_skipped_source_file_works(write, tmp_path, caplog):
    write("train.jsonl", lines(PAIR))
    script = write("a.py", "x = 1")
    assert list(load_data(tmp_path)["train"]) == [PAIR]
    assert "put them in their own folder" in caplog.text
    with pytest.raises(ValueError, match="a folder that holds only such files"):
        load_data(script)
    assert list(load_data(write("code/a.py", "x = 1").parent)["train"]) == [{"text": "x = 1"}]


@pytest.mark.parametrize("columns", [None, {"text": "paragraphs"}, {"text": "paragraphs.context"}])
def test_rows_inside_lists_are_refused_with_the_cause(read, columns):
    paragraph = {"context": "c", "qas": [{"question": "q", "answers": [{"text": "a"}]}]}
    squad = {"version": "1.1", "data": [{"title": "t", "paragraphs": [paragraph]}]}
    with pytest.raises(ValueError, match=r"'paragraphs' holds .* Rows inside lists are not read"):
        read("a.json", json.dumps(squad), columns=columns)


def test_the_advice_for_a_list_of_answers_works(read):
    text = lines(*({"question": "q", "answers": {"text": answers}} for answers in ([], ["a", "b"])))
    with pytest.raises(ValueError, match=r"name its first item as answers\.text\.0"):
        read("a.jsonl", text, columns={"completion": "answers.text"})
    assert read("a.jsonl", text, columns={"completion": "answers.text.0"}) == [PAIR]


@pytest.mark.parametrize("column", ["response", "completion", "Output"])
def test_answers_alone_are_texts(read, column):
    assert read("a.jsonl", lines({column: "a"})) == [{"text": "a"}]
