import pytest
from chat_kit import word_pieces

from hf_klflow.demo.frames import to_spans
from hf_klflow.text.codec import TextCodec


@pytest.mark.parametrize(
    "marked",
    [
        "It cost |$75,000 (about 3.5%), at 10:30|.",
        "It cost $|75,000| then.",
        "|I'm sure they don't| know.",
        "I|'m| here",
        "A |well-known and/or| thing",
        "A well-|known| thing",
        "A pause -| then| more",
        'He said "|go home" and "stay|".',
        "She said |'I don't know' to the dogs|.",
        "In |the U.S. in 1999. 5 of 1, 2 or 3| came",
        "Lines:\n|one|\n",
        "我|喜欢猫，很好|。",
    ],
)
def test_wordpiece_fill_comes_back_as_it_was_written(marked):
    before, fill, after = marked.split("|")
    codec = TextCodec(word_pieces(marked))
    assert codec.decode_fills([before, after], codec.encode_gaps([before, after], [fill])[1]) == [fill]


def test_wordpiece_answers_and_previews_are_spaced_as_fills_are():
    codec = TextCodec(word_pieces())
    tokens = codec.encode("I'm well-known")
    assert codec.decode_answer(tokens) == "I'm well-known"
    assert "".join(span.text for span in to_spans(codec, tokens, [1.0] * len(tokens))) == " I'm well-known"
