"""Settings that mean what they do in transformers, and prompts that are read whole."""

import pytest
import torch
from kit import busy_model
from parents import converted, lay_out, tiny_parent
from torch.utils._python_dispatch import TorchDispatchMode

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.decoders.lanes import LaneBlockState
from hf_klflow.generation.sequence_state import Continuation, Request
from hf_klflow.text.canvas import TEXT, Canvas
from hf_klflow.text.codec import TextCodec

IDS = torch.tensor([[5, 6, 7, 8]])
pytestmark = pytest.mark.filterwarnings("ignore:This converted model")


def test_a_parents_own_settings_survive_conversion_and_a_save(tmp_path):
    parent = tiny_parent()
    parent.generation_config.update(do_sample=False, max_new_tokens=12)
    texts = [parent.generate(IDS)]
    for name in ("begin_suppress_tokens", "suppress_tokens", "bad_words_ids", "sequence_bias"):
        new = texts[-1][0, 4:].tolist()
        values = {"bad_words_ids": [new[2:4]], "sequence_bias": [[new[4:6], -20.0]], "suppress_tokens": new[1:2]}
        parent.generation_config.update(**{name: values.get(name, new[:1])}, no_repeat_ngram_size=2)
        texts.append(parent.generate(IDS))
        KLFlowModel.from_language_model(parent).save_pretrained(tmp_path / name)
        assert KLFlowModel.from_pretrained(tmp_path / name).generate(IDS).equal(texts[-1])
        assert not texts[-1].equal(texts[-2])


@pytest.mark.parametrize(
    "setting", [{}, {"min_p": 0.5}, {"typical_p": 0.2}, {"epsilon_cutoff": 0.01}, {"eta_cutoff": 0.5}]
)
def test_a_parents_truncation_leaves_the_tokens_that_it_leaves_there(setting):
    parent = tiny_parent(vocab_size=80)
    parent.generation_config.update(do_sample=True, top_k=0, temperature=2.0, max_new_tokens=1, **setting)
    scores = parent.generate(IDS, return_dict_in_generate=True, output_scores=True).scores[0][0]
    drawn = KLFlowModel.from_language_model(parent).generate(IDS, num_return_sequences=1500, seed=0)[:, -1]
    assert set(drawn.tolist()) == set(scores.isfinite().nonzero()[:, 0].tolist())


def test_a_parents_stop_strings_hold_and_what_cannot_is_warned_of(tokenizer):
    parent = tiny_parent()
    parent.generation_config.update(do_sample=False, stop_strings=["o"], num_beams=2)
    with pytest.warns(UserWarning, match="left out: num_beams=2"):
        pipe = KLFlowPipeline(parent, tokenizer)
    stopped, whole = (
        pipe("x", max_new_tokens=50, **more)[0]["generated_text"] for more in ({}, {"stop_strings": None})
    )
    assert whole.startswith(stopped) and "o" in stopped and len(stopped) < len(whole)


@pytest.mark.parametrize(
    "bad", [{"suppress_tokens": 5}, {"suppress_tokens": [999]}, {"bad_words_ids": [5]}, {"min_p": 2}]
)
def test_bad_values_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        busy_model().generate(IDS, **bad)


@pytest.mark.parametrize("sampler", ["lanes", "confident", "sampling"])
@pytest.mark.parametrize("asked", [{"temperature": 1.5}, {"do_sample": True}, {"min_p": 0.01}])
def test_a_call_that_asks_for_sampling_wins_over_a_saved_top_k_of_one(sampler, asked):
    model = lay_out(converted(), answer_tokens=6, lane_tokens=6)
    model.generation_config.update(sampler=sampler, top_k=1, max_new_tokens=6, num_inference_steps=3)
    written = model.generate(IDS, seed=0, **asked)
    assert written.equal(model.generate(IDS, seed=0, top_k=0, **asked))
    assert not written.equal(model.generate(IDS, seed=0, top_k=1, **asked))


@pytest.mark.parametrize(
    "way", [{"tokens_per_step": 1}, {"tokens_per_step": 4}, {"sampler": "jump"}, {"sampler": "confident"}]
)
def test_a_prompt_that_fits_is_read_whole_before_the_first_token(way):
    model, seen = lay_out(converted(), lane_tokens=8), []
    model.backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0][0, 0]))
    model.generate(torch.arange(10, 66)[None], max_new_tokens=30, **way)
    assert seen[0].equal(model.get_input_embeddings().weight[10])


def test_repetition_penalty_costs_a_batch_no_more_operations_than_a_row():
    model, counts = converted(), []

    class Count(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            counts[-1] += 1
            return func(*args, **(kwargs or {}))

    for penalty in (1.0, 1.3):
        counts.append(0)
        with Count():
            model.generate(IDS.expand(32, -1), max_new_tokens=4, repetition_penalty=penalty)
    assert counts[1] - counts[0] < 4 * 20


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("Tom found a", " Sue", True),
        ("Tom was glad.", " Sue", False),
        ("Tom found", " a", False),
        ("Tom found", "", False),
    ],
)
def test_a_lane_may_not_close_within_a_sentence_before_a_new_one(tokenizer, first, second, expected):
    model = busy_model(canvas_layout={"end_token_id": 0, "lane_tokens": 15})
    output = Continuation(Request([[5]], 0), 0, model._parts(), CallSettings(), CallOptions(codec=TextCodec(tokenizer)))
    page = LaneBlockState(output, Canvas().give([5], TEXT).open([0] * 15, TEXT).open([0] * 15, TEXT).as_lanes())
    page.slots = [tokenizer.encode(first), tokenizer.encode(second) or [0]]
    assert page.breaks_off(0, 0) == expected and not page.breaks_off(0, 9)
