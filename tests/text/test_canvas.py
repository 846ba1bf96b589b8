from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import STORIES
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from hf_klflow.text.canvas import ANSWER, GAP, PROMPT, TEXT
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout
from hf_klflow.text.lines import hide_lines, split_lines
from hf_klflow.training.batches.decoding_mix import FLOW, DecodingMix
from hf_klflow.training.batches.tasks import TaskMix
from hf_klflow.training.tokenizer import train_tokenizer
from hf_klflow.training.tokenizing.token_rows import RowMaker, pack

END = 0
CODEC = TextCodec(train_tokenizer([{"text": text} for text in STORIES], 300))
CODE = "def f(x):\r\n\tif x:  \r\n\t\treturn 1\r\n\r\n    y = '<mask>'\r\n\treturn 0"
seeds = st.integers(0, 10**6)


def rows_of(batch, layout, *tasks):
    rows = (dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True))
    return list(RowMaker(CODEC, layout, tasks)(rows))


def without_fillers(canvas):
    return [token for token, role in zip(canvas.tokens, canvas.roles, strict=True) if token != END and role != PROMPT]


def test_answer_has_loss_on_its_slot_alone_with_the_end_token_as_filler():
    features = Layout(16, 1, END, answer_tokens=4).answer([5, 6], [], [7, 8]).features()
    assert features == {
        "input_ids": [1, 5, 6, 7, 8, END, END],
        "labels": [-100, -100, -100, 7, 8, END, END],
        "role_ids": [PROMPT] * 3 + [ANSWER] * 4,
    }


def test_gaps_are_slots_of_one_width_between_given_pieces():
    features = Layout(16, 1, END).gaps([9], [[1], [5], []], 2, [[7, 8], []]).features()
    assert features["labels"] == [-100, -100, 7, 8, -100, END, END]
    assert features["role_ids"] == [PROMPT, TEXT, GAP, GAP, TEXT, GAP, GAP]


def flow_tasks(codec, layout, weights):
    return TaskMix(codec, layout, weights, DecodingMix(layout, {FLOW: 1}, causal=False))


@given(st.integers(2, 40), st.integers(0, 90), st.integers(1, 90))
def test_continuation_fits_makes_progress_and_keeps_the_latest_context(length, written, wanted):
    context = list(range(1, written + 1))
    canvas = Layout(length).continuation(context, wanted)
    (slot,) = canvas.slots
    assert len(canvas.tokens) <= length and 1 <= slot.stop - slot.start <= wanted
    assert canvas.tokens[: slot.start] == context[written - slot.start :]
    if written + wanted <= length:
        assert (slot.start, slot.stop) == (written, written + wanted)


@given(
    st.lists(st.lists(st.integers(2, 99), min_size=1, max_size=40), max_size=8),
    st.integers(4, 20),
    st.sampled_from([0, 1]),
)
def test_packing_neither_loses_nor_repeats_a_token(documents, length, start):
    windows = list(pack(documents, length, start, END))
    assert all(2 <= len(window) <= length for window in windows)
    assert [t for window in windows for t in window if t > 1] == [t for document in documents for t in document]


@given(st.integers(0, 60), st.integers(0, 80), st.integers(1, 31))
def test_blocks_of_an_answer_cover_it_once_and_then_end(prompt_size, answer_size, width):
    layout, answer = Layout(32, END, END, answer_tokens=width), ("~^@#" * 20)[:answer_size]
    rows = rows_of({"prompt": ["%" * prompt_size], "completion": [answer]}, layout, "answer")
    canvases = [flow_tasks(CODEC, layout, {"answer": 1})(row, Random(0)) for row in rows]
    written = [token for canvas in canvases for token in canvas.tokens[canvas.slots[0]]]
    assert written[: written.index(END)] == CODEC.encode(answer)
    assert all(len(canvas.tokens) <= 32 for canvas in canvases)
    assert sum(bool(row["note"]) for row in rows) == (len(rows[0]["prompt"]) < prompt_size)


@given(
    seeds,
    st.sampled_from(["spans", "lines"]),
    st.integers(8, 120),
    st.integers(1, 40),
    st.sampled_from([CODE, *STORIES[:4], "a"]),
)
def test_gap_tasks_fit_the_model_and_hide_only_what_the_text_says(seed, task, length, width, text):
    layout = Layout(length, END, END, gap_tokens=width)
    for row in rows_of({"prompt": ["Do it"], "completion": [text]}, layout, task):
        canvas = flow_tasks(CODEC, layout, {task: 1})(row, Random(seed))
        (used,) = {slot.stop - slot.start for slot in canvas.slots}
        assert len(canvas.tokens) <= length and 1 <= used <= width
        assert CODEC.decode(without_fillers(canvas)) in text


def test_line_task_hides_whole_lines_at_rates_from_10_to_90_percent():
    lines = [f"v{index} = 1" for index in range(20)]
    layout = Layout(512, END, END, gap_tokens=10)
    (row,) = rows_of({"text": ["\n".join(lines)]}, layout, "lines")
    canvases = [flow_tasks(CODEC, layout, {"lines": 1})(row, Random(seed)) for seed in range(200)]
    assert {CODEC.decode(canvas.tokens[slot]) for canvas in canvases for slot in canvas.slots} == set(lines)
    assert {len(canvas.slots) for canvas in canvases} == set(range(2, 19))


def test_tasks_are_drawn_by_weight():
    layout = Layout(32, END, END, gap_tokens=4)
    mix, row = flow_tasks(CODEC, layout, {"continue": 3, "spans": 1}), rows_of({"text": STORIES}, layout, "continue")[0]
    assert sum(GAP in mix(row, Random(seed)).roles for seed in range(1000)) == pytest.approx(250, abs=45)


@given(st.text(st.sampled_from("ab \t\r\n\f")), st.sets(st.integers(0, 9)), st.booleans())
def test_hidden_lines_and_their_context_make_the_text_again(text, hidden, keep_indent):
    pieces, fills = hide_lines(split_lines(text), hidden, keep_indent)
    assert "".join(piece + fill for piece, fill in zip(pieces, [*fills, ""], strict=True)) == text


def sentencepiece_codec():
    core = Tokenizer(models.BPE())
    core.pre_tokenizer, core.decoder = (
        pre_tokenizers.Metaspace(prepend_scheme="first"),
        decoders.Metaspace(prepend_scheme="first"),
    )
    core.train_from_iterator(
        [*STORIES, "\n"], trainers.BpeTrainer(vocab_size=90, special_tokens=["</s>"], show_progress=False)
    )
    return TextCodec(PreTrainedTokenizerFast(tokenizer_object=core, eos_token="</s>"))


@pytest.mark.parametrize("codec", [CODEC, sentencepiece_codec()], ids=["bytes", "sentencepiece"])
def test_gaps_between_and_inside_words_round_trip(codec):
    pieces, fills = ["Tom found a ", " in the pa", "k", ""], ["red hat", "r", " glad."]
    context, hidden = codec.encode_gaps(pieces, fills)
    assert codec.decode_fills(pieces, hidden) == fills
    assert codec.decode([t for pair in zip(context, [*hidden, []], strict=True) for part in pair for t in part]) == (
        "Tom found a red hat in the park glad."
    )


def test_spellings_of_special_tokens_stay_text():
    text = "a <|endoftext|> b <mask> \ufdd00\ufdd0"
    assert END not in CODEC.encode(text) and CODEC.decode(CODEC.encode(text)) == text
    codec = TextCodec(train_tokenizer([{"text": "a"}], 257))
    codec.tokenizer.chat_template = "{% for m in messages %}{{ m.content }}<|endoftext|>{% endfor %}"
    tokens = codec.encode_chat([{"role": "user", "content": text}])
    assert tokens.index(END) == len(tokens) - 1 and codec.decode(tokens) == text


def test_each_assistant_turn_of_a_chat_is_an_answer():
    codec = TextCodec(train_tokenizer([{"text": "a"}], 257))
    codec.tokenizer.chat_template = "{% for m in messages %}[{{ m.content }}]{% endfor %}>"
    chat = [{"role": role, "content": text} for role, text in zip(["user", "assistant"] * 2, "abcd", strict=True)]
    rows = RowMaker(codec, Layout(32, END, END, answer_tokens=4), ("answer",))([{"messages": chat}])
    found = [(codec.decode(row["prompt"]), codec.decode(row["tokens"])) for row in rows]
    assert found == [("[a]>", "b"), ("[a][b][c]>", "d")]
