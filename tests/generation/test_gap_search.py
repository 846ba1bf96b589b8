"""Gaps at any character, and the search that fills them."""

import functools
import itertools
import json
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import STORIES, busy_model
from parents import converted, lay_out
from training_kit import word_tokenizer

from hf_klflow import KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.generation.gaps import search
from hf_klflow.generation.gaps.readers import Path
from hf_klflow.generation.gaps.seams import Seams
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.python_syntax import fits_indent, syntax_check
from hf_klflow.text.spacing import without_token_spaces
from hf_klflow.training.tokenizer import train_tokenizer

TOKENIZER = train_tokenizer([{"text": text} for text in STORIES], 300)
CODEC = TextCodec(TOKENIZER)
END = TOKENIZER.eos_token_id
TRAINED = {"start_token_id": END, "end_token_id": END, "gap_tokens": 5}
MODELS = {
    "untrained": lambda: converted("bert", busy=False),
    "slots": lambda: lay_out(converted("bert"), **TRAINED, drops_filler=True),
    "cached": lambda: lay_out(converted("modernbert"), **TRAINED, cached_gaps=True),
    "causal": lambda: lay_out(converted("llama"), **TRAINED),
    "no parent": lambda: busy_model(canvas_layout=TRAINED),
}


@functools.cache
def pipe(kind):
    return KLFlowPipeline(MODELS[kind](), TOKENIZER, max_gap_tokens=4)


@pytest.mark.parametrize(
    ("before", "after", "word"),
    [
        ("again tomor", ".", (" tomor", "")),
        ("x.get_user_na", "e(1)", ("na", "e")),
        ("getUserNa", "AndAge", ("Na", "And")),
        ("my ", "row", (" ", "row")),
        ("seen.append(", ")", ("", "")),
        ("in 19", "4s", (" 19", "4")),
        ("ein Mäd", "ßen", (" Mäd", "ßen")),
        ("我们在", "见面", ("", "")),
        ("a" * 30, "b" * 30, ("", "")),
    ],
)
def test_the_word_that_a_gap_cuts(before, after, word):
    assert CODEC.cut_word(before, after) == word


def run_search(law, before="", after="", **options):
    """On a model that writes each text of `law` with its probability."""
    rows = {(*CODEC.encode(text), END): probability for text, probability in law.items()}

    def log_probs(paths):
        mass = torch.zeros(len(paths), len(TOKENIZER))
        for index, path in enumerate(paths):
            for tokens, probability in rows.items():
                if tokens[: len(path.tokens)] == path.tokens:
                    mass[index, tokens[len(path.tokens)]] += probability
        return (mass / mass.sum(-1, keepdim=True)).log()

    found = search.Search(Seams(CODEC, before, after, CODEC.cut_word(before, after)), log_probs, END, 20, 30, **options)
    list(found.run([Path()]))
    return {text: math.exp(score) for text, score in found.best()}


LAW = {" found": 0.4, " fond": 0.25, " fo": 0.05, " folded": 0.1, " glad": 0.2}


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("Tom ", ".", {"found": 0.4, "fond": 0.25, "glad": 0.2, "folded": 0.1}),
        ("Tom fo", ".", {"und": 0.4, "nd": 0.25, "lded": 0.1, "": 0.05}),
        ("Tom fo", "nd", {"u": 0.4, "": 0.25}),
        ("Tom ", "ded it", {"fol": 0.1}),
        ("Tom fon", "nd", {"": 0.0}),  # the two halves do not share a letter
    ],
)
def test_search_finds_the_likeliest_fills_that_join_both_sides(before, after, expected):
    found = run_search(LAW, before, after, wanted=4)
    assert list(found) == list(expected) and found == pytest.approx(expected)


def test_a_fill_after_which_the_code_parses_wins_and_a_repeated_word_stays():
    parses = syntax_check("seen.append(", ")\n", gap_follows=False)
    assert list(run_search({"a) if (": 0.1, "a(": 0.7, "ab": 0.2}, "seen.append(", ")", parses=parses)) == ["ab"]
    assert list(run_search({" had": 0.9, " a": 0.1}, "Tom had ", " a cat")) == ["had"]


METHOD = 'class A:\n    """Text\nat the margin."""\n\n    def f(self, x):\n        if x:\n'


@pytest.mark.parametrize(
    ("before", "after", "good", "bad"),
    [
        (METHOD, "\n        return 0\n\n    def g(self, broken", "            return 1", "        return 1"),
        ("def f(x):\r\n\t", "\r\n\t\treturn 1\r\n", "if x:", "x = 1"),
        ("def f(x):\n    for i in ", "\n", "range(x):", "range(x"),  # the writer has not got to the body yet
        ("x = [\n    1,\n]\nos.path.", "(folder, name)", "join", "join("),
    ],
)
def test_only_the_function_around_the_gap_must_parse(before, after, good, bad):
    parses = syntax_check(before, after, gap_follows=False)
    assert parses(good) and not parses(bad)


def test_prose_and_a_function_with_another_gap_are_not_parsed():
    assert syntax_check("Tom ", " Sue", gap_follows=False) is None
    assert syntax_check("def f(x):\n", "\n    y = 1\n", gap_follows=True) is None


@pytest.mark.parametrize(
    ("before", "fill", "after", "expected"),
    [
        ("我们在", " 上海 车站 ", "见面", "上海车站"),
        ("私は", " Pepsi ", "を", "Pepsi"),
        ("", " 明天", "见", "明天"),
        ("Tom", " and Sue ", "ran", " and Sue "),
        ("def f():\n", "    # 注释", "\n", "    # 注释"),
    ],
)
def test_a_fill_in_a_script_without_spaces_gets_none(before, fill, after, expected):
    assert without_token_spaces(fill, before, after) == expected


@pytest.mark.parametrize("kind", MODELS)
@settings(max_examples=6)
@given(
    st.sampled_from([*STORIES[:2], "f(é)\r\n\t字 <|endoftext|>"]), st.lists(st.integers(0, 30), min_size=1, max_size=2)
)
def test_alternatives_are_distinct_and_in_order_and_the_context_stays(kind, text, places):
    cuts = [0, *sorted(places), 99]
    pieces = [text[start:stop] for start, stop in itertools.pairwise(cuts)]
    [record] = pipe(kind)("<mask>".join(pieces), top_fills=3)
    assert record["generated_text"] == "".join(a + b for a, b in zip(pieces, [*record["fills"], ""], strict=True))
    for fill, best in zip(record["fills"], record["alternatives"], strict=True):
        scores = [each["score"] for each in best]
        assert best[0]["fill"] == fill and scores == sorted(scores, reverse=True)
        assert len({each["fill"] for each in best}) == len(best) <= 3


def test_word_pieces_finish_a_word():
    tokenizer = word_tokenizer(["Tom found a kite ."])
    words = KLFlowPipeline(converted("bert", busy=False, vocab_size=len(tokenizer)), tokenizer, max_gap_tokens=1)
    assert words("Tom found a<mask>.")[0]["generated_text"].startswith("Tom found a")
    [best] = words("Tom found a kite<mask>s.", top_fills=9)[0]["alternatives"]
    assert "" in [each["fill"] for each in best]


@pytest.mark.parametrize("kind", ["untrained", "slots", "cached"])
def test_the_network_reads_no_more_of_a_long_text_than_of_a_short_one(kind, monkeypatch):
    encode, sizes = TextCodec.encode_all, []
    monkeypatch.setattr(TextCodec, "encode_all", lambda c, t, **k: sizes.extend(map(len, t)) or encode(c, t, **k))
    short, long = (pipe(kind)(f"{STORIES[0] * n} Tom fo<mask>. {STORIES[1] * n}")[0]["fills"] for n in (400, 40_000))
    assert short == long and max(sizes) < 7000


def test_settings_apply_to_the_search():
    part_characters = [token for token in range(len(TOKENIZER)) if not CODEC.decode([token]).isascii()]
    fill = functools.partial(pipe("cached"), "Tom found <mask>.", suppress_tokens=part_characters)
    draws = [[each["fills"] for each in fill(top_k=0, num_return_sequences=6, seed=seed)] for seed in (0, 0, 1)]
    assert draws[0] == draws[1] != draws[2]
    [[first], [second]] = CODEC.encode_all([" a", "x"])
    forced = {"sequence_bias": [[[first], 50.0], [[first, second], 99.0]], "top_k": 5}
    assert fill(**forced)[0]["fills"] == ["ax ax"]
    assert fill(**forced, stop_strings="x")[0]["fills"] == ["ax"]
    assert "x" not in fill(**forced, bad_words_ids=[[second]])[0]["fills"][0]
    assert fill(**forced, max_new_tokens=1)[0]["fills"] == ["a"]
    scores = [fill(top_fills=1, guidance_scale=scale)[0]["alternatives"][0][0]["score"] for scale in (1, 2)]
    assert scores[0] != scores[1]


@pytest.mark.parametrize("sampler", ["hybrid", "jump", "confident", "lanes"])
def test_every_sampler_and_token_ids_still_work_with_cached_gaps(sampler):
    assert len(pipe("cached")("Tom <mask> a <mask>.", sampler=sampler, num_inference_steps=2)[0]["fills"]) == 2
    ids = torch.tensor([[*CODEC.encode("Tom"), 0, *CODEC.encode(" a cat")]])
    gaps = torch.arange(ids.shape[1])[None] == len(CODEC.encode("Tom"))
    written = pipe("cached").model.generate(ids, gap_mask=gaps, sampler=sampler, tokenizer=TOKENIZER, max_gap_tokens=2)
    assert CODEC.decode(written[0].tolist()).endswith(" a cat")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("Tom", {"top_fills": 2}, "top_fills goes with gaps"),
        ("<mask>", {"top_fills": 0}, "top_fills must be a whole number from 1 to 32"),
        ("<mask>", {"top_fills": 2, "num_return_sequences": 2}, "both ask for several"),
        ("a <mask>" * 501, {}, "501 gaps, and the most is 500"),
        ("a" * 9000 + "\ud800" + "a" * 9000 + "<mask>", {}, "not valid Unicode"),
    ],
    ids=range(5),
)
def test_bad_requests_name_their_cause(text, options, message):
    with pytest.raises(ValueError, match=message):
        pipe("cached")(text, **options)


def test_the_command_lists_the_alternatives(capsys):
    command = ["generate", "Tom lost his <mask>.", "--top-fills=3", "--max-gap-tokens=3"]
    assert main([*command, "--json"]) == 0
    [best] = json.loads(capsys.readouterr().out)["alternatives"]
    assert main(command) == 0
    assert capsys.readouterr().out.splitlines()[-3:] == [f"{each['score']:8.2f}  {each['fill']!r}" for each in best]


def test_last_line_may_open_a_block_but_not_leave_one_empty():
    parses = syntax_check("def f(x):\n", "", gap_follows=False)
    assert [parses(fill) for fill in ("    return x", "    if x:", "return x")] == [True, True, False]


def test_unfinished_line_is_judged_by_its_indent():
    parses = syntax_check("def f(x):\n    y = 0\n", "\n        y += 1\n    return y\n", gap_follows=False)
    assert [fits_indent(parses, fill) for fill in ("    for i", "      ", "        y", "  y")] == [
        True,
        True,
        False,
        False,
    ]


def test_gap_with_a_line_to_itself_is_not_left_blank_for_a_likely_line():
    law = {"": 0.9, "Tom": 0.1}
    assert next(iter(run_search(law, "a.\n", "\nb."))) == "Tom" and next(iter(run_search(law, "a.", "\nb."))) == ""
