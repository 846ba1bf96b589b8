import json

import pytest

from hf_klflow.data import load_data

PAIR = {"prompt": "q", "completion": "a"}
ALPACA = {"instruction": "q", "input": "c", "output": "a"}
USER, ASSISTANT = {"role": "user", "content": "q"}, {"role": "assistant", "content": "a"}
CHAT = {"messages": [USER, ASSISTANT]}


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    ("record", "row"),
    [
        ({"id": 1, "text": "t", "url": "u"}, {"text": "t"}),
        ({"path": "p", "content": "t"}, {"text": "t"}),
        ({"poem": "t"}, {"text": "t"}),
        ({"Question": "q", "ANSWER": "a"}, PAIR),
        ({"input": "q", "output": "a"}, PAIR),
        ({"instruction": "q", "input": "", "output": "a", "text": "both"}, PAIR),
        ({"instruction": "q", "context": "c", "response": "a"}, {"prompt": "q\n\nc", "completion": "a"}),
        ({"text": "q", "code": "\ta \r\n", "test_list": ["x"]}, {"prompt": "q", "completion": "\ta \r\n"}),
        ({"prompt": "q", "messages": [USER, ASSISTANT | {"name": "n"}]}, CHAT),
        ({"conversations": [{"from": "human", "value": "q"}, {"from": "gpt", "value": "a"}]}, CHAT),
        ({"prompt": [USER], "completion": [ASSISTANT]}, CHAT),
        ({"prompt": [USER], "completion": "a"}, CHAT),
        ({"messages": [{"role": "user", "content": [{"type": "text", "text": "q"}]}, ASSISTANT]}, CHAT),
        ({"messages": json.dumps([USER, ASSISTANT])}, CHAT),
        ([USER, ASSISTANT], CHAT),
    ],
)
def test_the_usual_columns_need_no_flag(read, record, row):
    assert read("a.jsonl", lines(record, record)) == [row, row]


def test_an_input_that_the_first_row_leaves_out_is_still_read(read):
    text = lines({"instruction": "q", "output": "a"}, {"instruction": "q", "input": "c", "output": "a"})
    assert [row["prompt"] for row in read("a.jsonl", text)] == ["q", "q\n\nc"]


def test_columns_can_be_mapped(read):
    nested = {"prompt": "translation.de", "completion": "translation.en"}
    assert read("a.jsonl", lines({"translation": {"de": "q", "en": "a"}}), columns=nested) == [PAIR]
    assert read("a.csv", "Translation.DE,translation.en\nq,a\n", columns=nested) == [PAIR]
    assert read("a.csv", "topic,answer\nq,a\n", columns={"prompt": "topic"}) == [PAIR]
    assert read("a.csv", "text,code\nq,a\n", columns={"text": "code"}) == [{"text": "a"}]


@pytest.mark.parametrize(
    ("record", "columns", "message"),
    [
        ({"translation": {"de": "q", "en": "a"}}, None, "'translation.de', 'translation.en'.*--prompt-column"),
        ({"question": "q", "answer": "a", "solution": "s"}, None, "'answer' or 'question' with 'solution'"),
        ({"prompt": "q"}, None, "cannot tell"),
        (USER, None, "cannot tell"),
        ({"text": "t"}, {"text": "txt"}, "no column 'txt'. Columns found: 'text'"),
        ({"text": "t"}, {"text": "text", "prompt": "text"}, "Give either"),
        ({"messages": ["q", "a"]}, None, "not a list of messages"),
    ],
)
def test_columns_are_not_guessed(read, record, columns, message):
    with pytest.raises(ValueError, match=message):
        read("a.jsonl", lines(record), columns=columns)


def test_chats_and_pairs_do_not_mix(read):
    with pytest.raises(ValueError, match=r"line 2 has messages, but .*line 1 has prompt and completion"):
        read("a.jsonl", lines(PAIR, {"prompt": [USER], "completion": [ASSISTANT]}))


@pytest.mark.parametrize("streaming", [False, True])
def test_dropped_rows_are_counted_by_reason(read, caplog, streaming):
    empty = [{"completion": value, "prompt": "q"} for value in ("", " ", None, float("nan"))]
    assert read("a.jsonl", lines(PAIR, *empty, PAIR | {"prompt": "\ud83d"}), streaming=streaming) == [PAIR]
    first, second = caplog.messages
    assert "'completion' is missing or empty: 4" in first and first.endswith("a.jsonl, line 2)")
    assert "lone surrogate" in second and ": 1 (first" in second


@pytest.mark.parametrize(
    ("messages", "reason"),
    [
        ([USER], "no answer"),
        ([USER, ASSISTANT | {"tool_calls": [{"name": "f"}]}], "calls a tool"),
        ([{"role": "user", "content": [{"type": "image", "value": "a.png"}]}, ASSISTANT], "other than text"),
    ],
)
def test_a_chat_that_is_not_plain_text_with_an_answer_is_dropped(read, caplog, messages, reason):
    assert read("a.jsonl", lines(CHAT, {"messages": messages})) == [CHAT]
    assert reason in caplog.text


@pytest.mark.parametrize(
    ("record", "columns", "prompt"),
    [
        (PAIR | {"input": "c"}, None, "q\n\nc"),
        (PAIR | {"context": "c"}, None, "q\n\nc"),
        (PAIR | {"input": "q"}, None, "q"),
        (ALPACA, {"prompt": "instruction", "completion": "output"}, "q\n\nc"),
        (ALPACA, {"completion": "output"}, "q\n\nc"),
        (ALPACA, {"prompt": "input", "completion": "output"}, "c"),
        (ALPACA, {"context": ""}, "q"),
        (PAIR | {"passage": "p"}, {"context": "passage"}, "q\n\np"),
        ({"text": "q", "response": "a"}, None, "q"),
        ({"x": "a", "y": "q"}, {"prompt": "2", "completion": "1"}, "q"),
    ],
)
def test_no_column_vanishes_in_silence(read, caplog, record, columns, prompt):
    assert read("a.jsonl", lines(record), columns=columns) == [{"prompt": prompt, "completion": "a"}]
    for name, value in record.items():
        assert value in prompt + "a" or f"columns not read: {name!r}" in caplog.text


def test_unread_and_guessed_columns_are_told_in_a_line_each(read, caplog):
    record = {"id": 1, "question": "q", "answer": "a", "meta": {"url": "u"}, "blank": ""}
    rows = read("a.jsonl", lines(*[record] * 40, record | {"input": "c", "late": "x"}))
    assert rows[-1]["prompt"] == "q\n\nc"
    guess, unread, late = caplog.messages
    assert "'question' as the prompt, 'answer' as the completion" in guess and "--prompt-column" in guess
    assert "line 1: columns not read: 'id', 'meta.url'. Choose with --prompt-column" in unread
    assert "line 41: columns not read: 'late'" in late


def test_a_stream_tells_of_its_guesses_before_it_is_read_and_only_once(write, caplog):
    train = load_data(write("a.jsonl", lines({"text": "t", "id": 1})), streaming=True)["train"]
    assert "columns not read: 'id'" in caplog.text
    assert list(train) == [{"text": "t"}] and len(caplog.messages) == 1


def test_a_history_makes_chats(read, write):
    earlier = [{"role": "user", "content": "h"}, {"role": "assistant", "content": "i"}]
    last = [{"role": "user", "content": "q\n\nc"}, ASSISTANT]
    text = lines(*[ALPACA | {"history": []}] * 40, ALPACA | {"history": [["h", "i"]], "system": "s"})
    chats = [row["messages"] for row in read("a.jsonl", text)]
    assert chats == [last] * 40 + [[{"role": "system", "content": "s"}, *earlier, *last]]
    assert read("a.jsonl", text, columns={"context": ""})[-1] == PAIR
    assert read("b.jsonl", lines(PAIR | {"history": []})) == [PAIR]
    assert read("a.csv", "prompt,completion,history\nq,a,\"[('h', 'i')]\"") == [
        {"messages": [*earlier, USER, ASSISTANT]}
    ]
    chatty, plain = write("c.jsonl", text), write("d.jsonl", lines(PAIR))
    assert list(load_data(chatty, validation=plain)["validation"]) == [CHAT]
    assert load_data(plain, validation=chatty)["validation"].column_names == list(PAIR)


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize("mark", [{"weight": 0}, {"weight": 0.0}, {"train": False}])
def test_a_turn_of_weight_zero_keeps_it(read, caplog, mark, streaming):
    weighted = {"messages": [USER, ASSISTANT | mark, USER, ASSISTANT | {"weight": 1}]}
    rows = read("a.jsonl", lines(*[CHAT] * 50, weighted, {"messages": [USER, ASSISTANT | mark]}), streaming=streaming)
    assert len(rows) == 51 and [turn["weight"] for turn in rows[-1]["messages"]] == [None, 0, None, None]
    assert "their weight is 0: 2" in caplog.text and "every answer in the chat has weight 0: 1" in caplog.text
    assert read("a.jsonl", lines({"messages": [USER, ASSISTANT | {"weight": 1}]}), streaming=streaming) == [CHAT]


def test_a_weight_that_a_stream_cannot_hold_is_never_learnt(read, caplog, monkeypatch):
    monkeypatch.setattr("hf_klflow.data.loader._FIELD_SEARCH_ROWS", 1)
    late = {"messages": [USER, ASSISTANT | {"weight": 0}, USER, ASSISTANT]}
    assert read("a.jsonl", lines(CHAT, late), streaming=True) == [CHAT]
    assert "leave out --streaming): 1" in caplog.text


@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.parametrize(
    "thought",
    [
        {"reasoning_content": "r"},
        {"thinking": "r", "reasoning": "r"},
        {"content": [{"type": "thinking", "thinking": "r"}, {"type": "text", "text": "a"}]},
        {"content": [{"text": "r", "thought": True}, {"text": "a"}]},
    ],
)
def test_reasoning_is_carried_beside_weights(read, caplog, thought, streaming):
    weighted = {"messages": [USER, ASSISTANT | {"weight": 0}, USER, ASSISTANT]}
    rows = read("a.jsonl", lines(CHAT, {"messages": [USER, ASSISTANT | thought]}, weighted), streaming=streaming)
    assert [row["messages"][1] for row in rows] == [
        ASSISTANT | {"weight": weight, "reasoning_content": reasoning}
        for weight, reasoning in ((None, None), (None, "r"), (0, None))
    ]
    assert "not read" not in caplog.text


def test_turns_and_fields_that_are_not_learnt_are_counted(read, caplog):
    turns = [{"from": role, "value": "x"} for role in ("human", "function_call", "observation", "gpt")]
    turns[-1]["critique"] = "r"
    [row] = read("a.jsonl", lines({"conversations": turns, "tools": "[]"}))
    assert [turn["role"] for turn in row["messages"]] == ["user", "function_call", "observation", "assistant"]
    for told in ("from 'function_call'", "from 'observation'", "'critique' is not read", "not read: 'tools'"):
        assert told in caplog.text


@pytest.mark.parametrize("parts", [[{"type": "text", "value": "q"}], ["q"], [{"text": "q"}]])
@pytest.mark.parametrize("key", ["content", "value", "parts"])
def test_text_parts_are_read_under_any_usual_key(read, key, parts):
    assert read("a.jsonl", lines({"messages": [{"role": "user", key: parts}, ASSISTANT]})) == [CHAT]


def test_lists_of_messages_in_the_cells_of_a_pair_are_a_chat(read):
    assert read("a.csv", f'prompt,completion\n"{[USER]}","{[ASSISTANT]}"\n') == [CHAT]


def test_a_system_column_is_not_left_out_in_silence(read, caplog):
    pair = {"prompt": "a", "completion": "b"}
    assert read("a.jsonl", lines({**pair, "system": ""}, {**pair, "system": "Be brief."})) == [pair, pair]
    assert "'system' is not read" in caplog.text and ": 1 (first" in caplog.text
