import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_klflow.text.codec import TextCodec
from hf_klflow.text.lanes import lane_blocks, until_end
from hf_klflow.text.layout import Layout
from hf_klflow.text.sentences import IN_CHARACTER, SENTENCE, find_breaks, without_fragment


def lanes_of(canvas):
    return [[label for label in canvas.labels[slot] if label >= 0] for slot in canvas.slots]


@pytest.mark.parametrize(
    "sentences",
    [
        ["Tom ran.", ' "Hi!" said Mr. Fox.', " It cost 3.50, no?", "\n\nYes"],
        ["1. Boil it.", " Wait for 2.", " Then:", "\n2. **Salt** it.", "\n\n10. Eat"],
        ["猫在睡觉。", "“你好！”", "狗在哪里？", "好"],
        ["राम घर गया।", " सीता आई।", " हाँ"],
        ["def f(x):", "\n    y = x.real if x else 1.", "\r\n    return y"],
    ],
)
def test_sentence_ends_are_found_even_in_bytes(tokenizer, sentences):
    codec = TextCodec(tokenizer)
    tokens = codec.encode("".join(sentences))
    breaks = find_breaks(codec, tokens)
    cuts = [0, *(place for place, kind in enumerate(breaks) if kind == SENTENCE), len(tokens)]
    assert [codec.decode(tokens[start:stop]) for start, stop in itertools.pairwise(cuts)] == sentences
    assert not any(
        "\ufffd" in codec.decode(tokens[:place]) for place, kind in enumerate(breaks) if kind != IN_CHARACTER
    )


def test_lane_takes_the_sentences_that_fit_or_else_words_and_an_empty_one_ends_the_text():
    breaks = [0, 2, 3, 3, 2, 2, 1, 1, 2, 2]
    [canvas] = lane_blocks(Layout(64, 0, 0, lane_tokens=4), [], [*range(1, 10), 0], breaks, 5, None, True)
    assert lanes_of(canvas) == [[1, 2, 3, 0], [4, 5, 0], [6, 7, 8, 9], [0], []]


@given(
    st.lists(st.integers(0, 3), max_size=60), st.integers(2, 5), st.integers(1, 9), st.integers(8, 40), st.booleans()
)
def test_blocks_hold_every_token_once_and_fit_the_model(kinds, lanes, width, length, answers):
    layout, text = (
        Layout(length, 0, 0, answer_tokens=7 if answers else None, lane_tokens=width),
        list(range(1, len(kinds) + 1)),
    )
    canvases = list(lane_blocks(layout, [99], [*text, 0], [*kinds, 0], lanes, None, True))
    assert [token for canvas in canvases for lane in lanes_of(canvas) for token in until_end(lane, [0])] == text
    assert max(len(canvas.tokens) for canvas in canvases) <= length
    assert [lane for canvas in canvases for lane in lanes_of(canvas)].count([0]) == 1


@pytest.mark.parametrize(
    ("kept", "dropped"),
    [
        ("Tom ran. He fell. He got up.\nHe went home.", "\nOne day,"),
        ("Tom ran. He fell. He got up. He went home.", ""),
        ("Do this.\n1. Boil it.\n2. Salt it.", "\n3."),
        ("A dog. Running in the park", ""),
        ("# One. Two. Three. Four.\nx = 1\nreturn x", ""),
    ],
)
def test_only_prose_loses_the_sentence_that_it_breaks_off_in(tokenizer, kept, dropped):
    codec = TextCodec(tokenizer)
    assert codec.decode(without_fragment(codec, codec.encode(kept + dropped))) == kept
