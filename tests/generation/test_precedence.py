"""The saved settings, then the constructor's, then the call's: the later wins, and the rest is kept."""

import dataclasses
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import STORIES, busy_model
from parents import converted, lay_out, tiny_parent
from transformers import GenerationConfig

from hf_klflow import BUNDLED_LANES_MODEL, KLFlowGenerationConfig, KLFlowModel, KLFlowPipeline
from hf_klflow.generation import precedence
from hf_klflow.training.tokenizer import train_tokenizer

IDS = torch.tensor([[5, 6, 7]])
TOKENIZER = train_tokenizer([{"text": text} for text in STORIES], 300)
MODEL = busy_model()
pytestmark = pytest.mark.filterwarnings("ignore:This converted model")

# For each slot, the ways to fill it, and what each means for a block of 24 tokens after a prompt of 3.
SLOTS = {
    "calls": [({"num_inference_steps": 3}, 3), ({"num_inference_steps": 8}, 8), ({"tokens_per_step": 2}, 12)],
    "length": [({"max_new_tokens": 24}, 24), ({"max_new_tokens": 7}, 7), ({"max_length": 12}, 9)],
    "heat": [({"do_sample": False}, 0), ({"temperature": 0}, 0), ({"temperature": 0.5}, 0.5), ({"temperature": 2}, 2)],
    "sampler": [({"sampler": "basic"}, "basic"), ({"sampler": "jump"}, "jump"), ({"switch_time": 0.2}, "hybrid")],
    "penalty": [({"repetition_penalty": 1.2}, 1.2), ({"repetition_penalty": 1.0}, 1.0)],
    "stop": [({"stop_strings": "a"}, "a"), ({"stop_strings": None}, None)],
}
LAYER = st.fixed_dictionaries({}, optional={slot: st.sampled_from(ways) for slot, ways in SLOTS.items()})


def meaning(resolved):
    return {
        "calls": math.ceil(24 / resolved.tokens_per_step) if resolved.tokens_per_step else resolved.num_inference_steps,
        "length": resolved.max_new_tokens or (resolved.max_length and resolved.max_length - 3),
        "heat": resolved.temperature if resolved.do_sample else 0,
        "sampler": resolved.sampler,
        "penalty": resolved.repetition_penalty,
        "stop": resolved.stop_strings,
    }


def words(layer):
    return {name: value for named, _ in layer.values() for name, value in named.items()}


@settings(max_examples=300)
@given(st.lists(LAYER, min_size=5, max_size=5))
def test_of_any_two_layers_the_later_wins_and_the_rest_is_kept(layers):
    saved, *named = map(words, layers)
    configs = [KLFlowGenerationConfig(**each) for each in named[::2]]
    MODEL.generation_config = KLFlowGenerationConfig(**saved)
    pipe = KLFlowPipeline(MODEL, TOKENIZER, generation_config=configs[0], **named[1])
    expected = {"calls": 32, "length": None, "heat": 1, "sampler": "hybrid", "penalty": 1, "stop": None}
    expected |= {slot: means for layer in layers for slot, (_, means) in layer.items()}
    assert meaning(pipe.resolve_settings(generation_config=configs[1], **named[3])) == expected
    assert MODEL.generation_config == KLFlowGenerationConfig(**saved)


@pytest.mark.parametrize(
    ("earlier", "later", "alone"),
    [
        ({"num_inference_steps": 2}, {"tokens_per_step": 3}, {"tokens_per_step": 3}),
        ({"tokens_per_step": 3}, {"num_inference_steps": 2}, {"num_inference_steps": 2}),
        ({"max_new_tokens": 3}, {"max_length": 20}, {"max_length": 20}),
        ({"temperature": 0}, {"do_sample": True}, {}),
        ({"do_sample": False}, {"temperature": 2}, {"temperature": 2}),
        ({"sampler": "basic"}, {"confidence_threshold": 0.5}, {"confidence_threshold": 0.5}),
        ({"confidence_threshold": 0.01}, {"tokens_per_step": 2}, {"sampler": "confident", "tokens_per_step": 2}),
        ({"top_k": 1}, {"temperature": 2}, {"top_k": 1, "temperature": 2}),
        ({"top_k": 3}, {"top_p": 0.9}, {"top_k": 3, "top_p": 0.9}),
        ({"min_new_tokens": 9}, {"max_new_tokens": 4}, {"max_new_tokens": 4}),
    ],
)
def test_a_call_writes_what_it_would_without_the_slot_that_it_overrides(tokenizer, earlier, later, alone):
    model = busy_model(generation_defaults={"temperature": 0.6, "top_k": 0, "num_inference_steps": 3})
    text = KLFlowPipeline(model, tokenizer, **earlier)("Tom", seed=0, **later)
    assert text == KLFlowPipeline(model, tokenizer)("Tom", seed=0, **alone)


def test_in_lanes_the_steps_are_the_width_and_not_the_number_of_lanes(tokenizer):
    model = lay_out(converted(), lane_tokens=8)
    pipe = KLFlowPipeline(model, tokenizer, tokens_per_step=3, lane_tokens=5)
    resolved = pipe.resolve_settings(num_inference_steps=4)
    assert (resolved.sampler, resolved.tokens_per_step, resolved.lane_tokens) == ("lanes", 3, 4)
    flow = KLFlowPipeline(model, tokenizer, num_inference_steps=4).resolve_settings(sampler="basic")
    assert (flow.num_inference_steps, flow.tokens_per_step) == (4, None)


@pytest.mark.parametrize("kind", [KLFlowGenerationConfig, GenerationConfig])
def test_a_generation_config_changes_only_what_it_names(kind):
    model = KLFlowModel.from_pretrained(BUNDLED_LANES_MODEL)
    text = model.generate(IDS, max_new_tokens=12, seed=0)
    assert model.generate(IDS, kind(max_new_tokens=12), seed=0).equal(text)
    assert model.generate(IDS, model.generation_config, max_new_tokens=12, seed=0).equal(text)
    loaded = KLFlowModel.from_pretrained(BUNDLED_LANES_MODEL, generation_config=kind(max_new_tokens=12))
    assert loaded.generate(IDS, seed=0).equal(text)


def test_a_config_can_name_a_default_and_a_setting_later():
    model, config = busy_model(generation_defaults={"sampler": "basic"}), KLFlowGenerationConfig(sampler="hybrid")
    config.max_new_tokens = 2
    resolved = precedence.resolve_settings(model, {"generation_config": config})
    assert (resolved.sampler, resolved.max_new_tokens) == ("hybrid", 2)


def test_a_call_resolves_once_to_settings_that_cannot_change(tokenizer, monkeypatch):
    pipe, merges, merge = KLFlowPipeline(busy_model(), tokenizer, num_inference_steps=1), [], precedence._Merge
    monkeypatch.setattr(precedence, "_Merge", lambda *args: merges.append(args) or merge(*args))
    pipe(["Tom", "Sue", "Ben"], max_new_tokens=2)
    assert len(merges) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        pipe.resolve_settings().temperature = 2


@pytest.mark.parametrize("named", [{}, {"temperature": 2.0, "top_k": 5}])
def test_a_parent_that_leaves_do_sample_unset_is_greedy_until_a_call_asks_for_variety(named):
    parent = tiny_parent()
    vars(parent.generation_config).update(named, max_new_tokens=8)
    model = KLFlowModel.from_language_model(parent)
    assert model.generate(IDS).equal(parent.generate(IDS))
    assert len(model.generate(IDS, num_return_sequences=3, seed=0).unique(dim=0)) == 3
    sampled = precedence.resolve_settings(model, {"do_sample": True, "top_p": 0.9})
    assert (sampled.temperature, sampled.top_k) == (named.get("temperature", 1), named.get("top_k", 50))
