"""What the settings ban never appears, however many tokens a step draws."""

import itertools
import math

import pytest
import torch
from kit import busy_model
from parents import converted, lay_out
from transformers import pipeline

from hf_klflow import BUNDLED_LANES_MODEL, KLFlowPipeline

FEW = range(10, 16)  # with so few tokens, every phrase comes up soon
OTHERS = [token for token in range(1, 300) if token not in FEW]
WORDS = [[10, 11], [12, 12], [13, 10], [11, 14, 11]]
WAYS = {
    **{name: {"sampler": name, "num_inference_steps": 2} for name in ("basic", "sampling", "ancestral", "jump")},
    "confident": {"sampler": "confident", "tokens_per_step": 4},
    "lanes": {"sampler": "lanes", "tokens_per_step": 4},
}
pytestmark = pytest.mark.filterwarnings("ignore:Lanes cannot see")
ways = pytest.mark.parametrize("way", WAYS)


def model_for(way):
    layout = {"end_token_id": 0, "gap_tokens": 4}
    model = lay_out(converted(), lane_tokens=3, **layout) if way == "lanes" else busy_model(canvas_layout=layout)
    model.generation_config.update(top_k=0, temperature=5.0, suppress_tokens=OTHERS, **WAYS[way])
    return model


def ngrams(text, size):
    return [text[start : start + size] for start in range(len(text) - size + 1)]


def has_word(text):
    return any(word in ngrams(text, len(word)) for word in WORDS)


def repeats(text):
    return any(a == b for a, b in itertools.combinations(ngrams(text, 3), 2))


BANS = [
    ({"bad_words_ids": WORDS}, has_word),
    ({"sequence_bias": [[word, -math.inf] for word in WORDS]}, has_word),
    ({"no_repeat_ngram_size": 3}, repeats),
]


@ways
@pytest.mark.parametrize(("ban", "shows"), BANS, ids=["words", "bias", "ngrams"])
def test_a_continuation_has_its_whole_length_and_nothing_that_is_banned(way, ban, shows):
    model, options = model_for(way), {"min_new_tokens": 20, "max_new_tokens": 20, "num_return_sequences": 4, "seed": 0}
    assert any(map(shows, model.generate(torch.tensor([[10]]), **options).tolist()))
    texts = model.generate(torch.tensor([[10]]), **options, **ban).tolist()
    assert not any(map(shows, texts)) and set(itertools.chain(*texts)) <= set(FEW)


@ways
def test_a_fill_forms_no_banned_word_with_itself_or_the_text_on_either_side(way):
    model, ids = model_for(way), torch.tensor([[13, -1, 11, 15, 12, -1, 12]])
    options = {"gap_mask": ids < 0, "num_return_sequences": 6, "seed": 0, "return_dict_in_generate": True}
    plain, banned = (model.generate(ids, **options, bad_words_ids=words) for words in (None, WORDS))
    assert any(map(has_word, plain.sequences.tolist())) and not any(map(has_word, banned.sequences.tolist()))
    assert banned.sequences.count_nonzero() > 0.9 * plain.sequences.count_nonzero()  # drawn again, and not cut


@pytest.mark.parametrize("way", ["sampling", "confident", "lanes"])
@pytest.mark.parametrize("prompt", ["Tom", "Tom<mask>."])
def test_bytes_come_only_as_whole_characters(tokenizer, way, prompt):
    pipe, kept = KLFlowPipeline(model_for(way), tokenizer), tokenizer.encode("é") + tokenizer.encode("xyzq")
    pipe.model.log_unigram[1:] = 0
    options = {"suppress_tokens": [token for token in range(300) if token not in kept], "temperature": 100.0}

    def text(**more):
        records = pipe(prompt, max_new_tokens=12, num_return_sequences=24, seed=0, **options, **more)
        return "".join(record["generated_text"] for record in records)

    whole = text(whole_characters=True)
    assert "\ufffd" in text() and "\ufffd" not in whole and "é" in whole


def test_a_story_changes_only_from_where_it_had_a_stray_byte():
    settings = {"tokens_per_step": 5, "temperature": 0.75, "repetition_penalty": 1.0}
    pipe = pipeline("kl-flow-generation", model=BUNDLED_LANES_MODEL, **settings)
    story, broken = (
        pipe("Eve had a bag", seed=0, **more)[0]["generated_text"] for more in ({}, {"whole_characters": False})
    )
    assert "\ufffd" in broken and "\ufffd" not in story and story.startswith(broken.partition("\ufffd")[0])
