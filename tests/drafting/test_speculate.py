"""`speculate` gives the tokens of the parent's own `generate`, whatever is guessed."""

import copy
import functools

import pytest
import torch
from drafting_kit import counting, guessing, padded, random_drafter
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from parents import CAUSAL, tiny_parent
from transformers import DynamicCache, LogitsProcessor, StoppingCriteria
from transformers.generation import BaseStreamer

from hf_klflow import KLFlowDrafter

VOCABULARY = 24  # so small that texts repeat themselves and end
ATTENTION = {"intermediate_size": 32, "num_key_value_heads": 1, "head_dim": 8}
WINDOWS = {"sliding_window": 4, "layer_types": ["sliding_attention", "full_attention"]}
FAMILIES = {"llama": {}, "qwen3": {}, "gemma2": {}, "gemma3_text": ATTENTION | WINDOWS, "gpt2": {}}
PROMPTS = [[3, 4, 5, 6, 7, 3, 4], [9, 8], [5, 5, 11, 2]]
LOOKUP = KLFlowDrafter.from_pretrained("lookup")


@functools.cache
def parent_of(family):
    return tiny_parent(family, VOCABULARY, **FAMILIES[family])


class Recorder(BaseStreamer):
    def __init__(self):
        self.events = []

    def put(self, value):
        self.events.append(value.tolist())

    def end(self):
        self.events.append("end")


class Fickle(LogitsProcessor):
    """It counts its calls, treats each row differently, and draws from the global generator."""

    def __init__(self):
        self.seen = []

    def __call__(self, input_ids, scores):
        self.seen.append(input_ids.tolist())
        scores = scores + torch.rand_like(scores)
        scores[torch.arange(len(scores)), (len(self.seen) + torch.arange(len(scores))) % VOCABULARY] += 2
        return scores


class AtSeven(StoppingCriteria):
    def __call__(self, input_ids, scores, **kwargs):
        return input_ids[:, -1] == 7


def run(parent, inputs, seed=0, **options):
    """All that a caller can observe."""
    torch.manual_seed(seed)
    streamer = Recorder()
    fickle = Fickle()
    if options.pop("fickle", False):
        options["logits_processor"] = [fickle]
    sequences = parent.generate(**inputs, streamer=streamer, pad_token_id=0, **options)
    return sequences.tolist(), streamer.events, fickle.seen, torch.rand(1).item()


def without_padding(inputs, sequences):
    masks = inputs["attention_mask"].repeat_interleave(len(sequences) // len(inputs["input_ids"]), 0).tolist()
    shown = ([*mask[:-1], *[1] * len(sequences[0])] for mask in masks)
    return [[t for t, keep in zip(row, mask, strict=False) if keep] for row, mask in zip(sequences, shown, strict=True)]


CHOICES = [
    {},
    {"do_sample": True},
    {"do_sample": True, "temperature": 0.6, "top_k": 5},
    {"do_sample": True, "top_p": 0.8, "num_return_sequences": 2},
]
RULES = [
    {},
    {"eos_token_id": [1, 2]},
    {"eos_token_id": 2, "min_new_tokens": 5, "repetition_penalty": 1.3, "no_repeat_ngram_size": 3},
    {"eos_token_id": 2, "forced_eos_token_id": 2, "bad_words_ids": [[4, 5]], "begin_suppress_tokens": [3]},
    {"eos_token_id": 2, "fickle": True},
    {"stopping_criteria": [AtSeven()]},
    {"eos_token_id": 2, "stopping_criteria": [AtSeven()], "prefix_allowed_tokens_fn": lambda row, _: range(row, 20)},
]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:Unfeasible length")
@settings(max_examples=25, phases=[Phase.generate])  # shrinking a failure would take minutes
@given(
    prompts=st.lists(st.lists(st.integers(0, VOCABULARY - 1), min_size=1, max_size=9), min_size=1, max_size=3),
    side=st.sampled_from(["left", "left", "right"]),
    choice=st.sampled_from(CHOICES),
    rules=st.sampled_from(RULES),
    guesses=st.sampled_from([0.7, 1.0, 0.0, "random", "flow", "lookup"]),
    length=st.sampled_from([4, None, 1, 7]),
    new=st.sampled_from([16, 9, 2, 1]),
    seed=st.integers(0, 99),
)
def test_no_guess_changes_what_generate_gives(family, prompts, side, choice, rules, guesses, length, new, seed):
    parent, inputs = parent_of(family), padded(prompts, side)
    options = {**choice, **rules, "max_new_tokens": new}
    expected = run(parent, inputs, seed, **options)
    if isinstance(guesses, float):
        with guessing(without_padding(inputs, expected[0]), guesses, harmful=2):
            found = run(parent, inputs, seed, custom_generate=LOOKUP.speculate, num_draft_tokens=length, **options)
    else:
        drafter = random_drafter(parent, num_flow_steps=2 if guesses == "flow" else None, shortlist_size=8)
        speculate = (LOOKUP if guesses == "lookup" else drafter).speculate
        found = run(parent, inputs, seed, custom_generate=speculate, num_draft_tokens=length, **options)
    assert found == expected


@pytest.mark.parametrize("family", sorted({*CAUSAL, "bloom"} - {*FAMILIES}))
def test_other_families_are_exact_too(family):
    parent, inputs = tiny_parent(family, VOCABULARY), padded(PROMPTS)
    options = {"do_sample": True, "max_new_tokens": 12}
    expected = run(parent, inputs, **options)
    options |= {"custom_generate": random_drafter(parent).speculate, "num_draft_tokens": 3}
    assert run(parent, inputs, **options) == expected
    with guessing(without_padding(inputs, expected[0]), 0.7):
        assert run(parent, inputs, **options) == expected


def test_right_guesses_save_calls_and_the_parent_stays_as_it_was():
    parent, inputs = parent_of("llama"), padded(PROMPTS)
    drafter = random_drafter(parent)
    expected = parent.generate(**inputs, max_new_tokens=21)
    with guessing(without_padding(inputs, expected.tolist()), 1.0), counting(parent.base_model) as calls:
        parent.generate(**inputs, max_new_tokens=21, custom_generate=drafter.speculate, num_draft_tokens=4)
    assert len(calls) == 1 + 20 // 5
    assert drafter.last_run.tokens_per_call == 21 / 5
    assert not any(module._forward_hooks for module in parent.modules())


def test_rows_do_not_wait_for_each_others_wrong_guesses():
    parent, inputs = parent_of("llama"), padded(2 * PROMPTS)
    expected = parent.generate(**inputs, max_new_tokens=50)
    with guessing(without_padding(inputs, expected.tolist()), 0.7, 1), counting(parent.base_model) as calls:
        parent.generate(**inputs, max_new_tokens=50, custom_generate=LOOKUP.speculate, num_draft_tokens=4)
    assert len(calls) < 30  # in step, six rows would all be right in one round of eight


def test_a_stop_string_inside_a_right_draft_ends_the_row(tokenizer):
    parent = tiny_parent("llama", len(tokenizer))
    inputs = padded([tokenizer.encode("Tom found a"), tokenizer.encode("Sue")])
    whole = parent.generate(**inputs, max_new_tokens=20)
    stop = next(text for token in whole[0, -17:].tolist() if (text := tokenizer.decode(token)).isascii())
    options = {"max_new_tokens": 20, "stop_strings": [stop], "tokenizer": tokenizer, "eos_token_id": 0}
    expected = run(parent, inputs, **options)
    assert expected[0][0] != whole[0].tolist()
    with guessing(without_padding(inputs, whole.tolist()), 1.0):
        assert run(parent, inputs, custom_generate=LOOKUP.speculate, num_draft_tokens=8, **options) == expected


def test_scores_and_logits_are_those_of_generate():
    parent, inputs = parent_of("gpt2"), padded(PROMPTS)
    options = {"return_dict_in_generate": True, "output_scores": True, "output_logits": True, "max_new_tokens": 9}
    options |= {"repetition_penalty": 1.5, "eos_token_id": list(range(8)), "pad_token_id": 0}
    expected = parent.generate(**inputs, **options)
    with guessing(without_padding(inputs, expected.sequences.tolist()), 0.9):
        found = parent.generate(**inputs, **options, custom_generate=LOOKUP.speculate, num_draft_tokens=3)
    for name in ("sequences", "scores", "logits"):
        torch.testing.assert_close(found[name], expected[name], atol=1e-4, rtol=1e-4)


def test_no_draft_goes_beyond_the_positions_that_the_parent_has():
    parent, inputs = parent_of("gpt2"), padded([list(range(20)) * 3])
    options = {"max_new_tokens": 30, "stopping_criteria": [lambda ids, _: torch.tensor([ids.shape[1] == 64])]}
    assert run(parent, inputs, custom_generate=LOOKUP.speculate, num_draft_tokens=9, **options) == run(
        parent, inputs, **options
    )


def test_a_drafter_with_broken_weights_does_no_harm():
    parent, inputs = parent_of("llama"), padded(PROMPTS)
    drafter = random_drafter(parent)
    torch.nn.init.constant_(drafter.layer.out_proj.weight, torch.nan)
    options = {"do_sample": True, "max_new_tokens": 12}
    assert run(parent, inputs, custom_generate=drafter.speculate, **options) == run(parent, inputs, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"num_beams": 2}, "beam search"),
        ({"prompt_lookup_num_tokens": 3}, "assisted_generation"),
        ({"cache": DynamicCache()}, "a cache of its own"),
        ({"synced_gpus": True}, "synced_gpus"),
        ({"output_hidden_states": True, "return_dict_in_generate": True}, "output_hidden_states"),
        ({"token_type_ids": torch.zeros(1, 2, dtype=torch.long)}, "token_type_ids"),
        ({"num_draft_tokens": -1}, "num_draft_tokens must be"),
    ],
)
def test_what_cannot_be_exact_is_refused_with_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        parent_of("gpt2").generate(torch.tensor([[1, 2]]), custom_generate=LOOKUP.speculate, **options)


@pytest.mark.parametrize(
    ("family", "changes", "cause"),
    [
        ("mamba", {}, "cannot go back"),
        ("lfm2", {**ATTENTION, "layer_types": ["conv", "full_attention"]}, "cannot go back"),
        ("llama", {"rope_parameters": {"rope_type": "dynamic", "factor": 2.0, "rope_theta": 1e4}}, "rotary"),
    ],
)
def test_parents_that_cannot_be_exact_are_refused_and_the_stream_ends(family, changes, cause):
    parent, streamer = tiny_parent(family, **changes), Recorder()
    with pytest.raises(ValueError, match=cause):
        parent.generate(torch.tensor([[1, 2]]), custom_generate=LOOKUP.speculate, max_new_tokens=80, streamer=streamer)
    assert streamer.events[-1] == "end"


def test_a_drafter_knows_its_parent_by_shape_and_weights():
    parent = parent_of("llama")
    generate = {"inputs": torch.tensor([[1, 2]]), "custom_generate": random_drafter(parent).speculate}
    copy.deepcopy(parent).bfloat16().generate(**generate, max_new_tokens=5)
    other = copy.deepcopy(parent)
    torch.nn.init.normal_(other.get_input_embeddings().weight, std=0.3)
    with pytest.raises(ValueError, match=r"another parent.*its weights differ"):
        other.generate(**generate)
    with pytest.raises(ValueError, match=r"another parent.*vocab_size is 300, not 24"):
        tiny_parent().generate(**generate)


def test_a_saved_drafter_comes_back_whole_and_other_folders_are_refused(tmp_path):
    parent = parent_of("llama")
    drafter = random_drafter(parent, num_flow_steps=2)
    drafter.token_counts[5] = 100_000
    drafter.save_pretrained(tmp_path / "drafter")
    torch.testing.assert_close(KLFlowDrafter.from_pretrained(tmp_path / "drafter").state_dict(), drafter.state_dict())
    parent.save_pretrained(tmp_path / "parent")
    with pytest.raises(ValueError, match=r"is no drafter.*'llama'"):
        KLFlowDrafter.from_pretrained(tmp_path / "parent")
    config = tmp_path / "drafter" / "config.json"
    config.write_text(config.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(ValueError, match="Upgrade hf_klflow"):
        KLFlowDrafter.from_pretrained(tmp_path / "drafter")
