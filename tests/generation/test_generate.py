import pytest
import torch
from kit import busy_model
from transformers import AutoModel, GenerationConfig, TextDiffusionStreamer

from hf_klflow import KLFlowGenerationConfig
from hf_klflow.generation import block_loop

END = 0
ANSWERS = {"start_token_id": END, "end_token_id": END, "answer_tokens": 6}
TEXTS = {"start_token_id": END, "end_token_id": END, "gap_tokens": 6}
PROMPTS = torch.tensor([[1, 1, 5, 6], [7, 8, 9, 10], [1, 1, 1, 11]])
MASK = (PROMPTS != 1).long()
layouts = pytest.mark.parametrize("layout", [None, TEXTS, ANSWERS], ids=["raw", "text", "answers"])


def model_with(layout=None, end_bias=-30.0, **changes):
    model = busy_model(canvas_layout=layout, eos_token_id=END, pad_token_id=1, **changes)
    model.log_unigram[END], model.log_unigram[1] = end_bias, -50
    model.generation_config.num_inference_steps = 4
    return model


@pytest.mark.parametrize("sampler", ["basic", "sampling", "hybrid", "ancestral"])
@layouts
def test_seeded_result_depends_on_neither_padding_nor_other_prompts(sampler, layout):
    model, options = model_with(layout, self_conditioning=True), {"sampler": sampler, "max_new_tokens": 9, "seed": 5}
    together = model.generate(PROMPTS, attention_mask=MASK, **options)
    assert together[:, :4].equal(PROMPTS)
    assert together[0, 4:].equal(model.generate(PROMPTS[:1, 2:], **options)[0, 2:])
    assert together[1].equal(model.generate(torch.stack([PROMPTS[1] + 50, PROMPTS[1]]), **options)[1])


def test_large_call_runs_in_several_batches_with_the_same_result(monkeypatch):
    model, options = model_with(), {"attention_mask": MASK, "max_new_tokens": 6, "num_return_sequences": 2, "seed": 0}
    whole = model.generate(PROMPTS, **options)
    monkeypatch.setattr(block_loop, "CPU_STATE", 1)
    assert model.generate(PROMPTS, **options).equal(whole)


def test_noise_follows_the_seed_the_row_and_the_sequence():
    model, same = model_with(), PROMPTS[1].expand(2, -1)
    four = model.generate(same, num_return_sequences=2, seed=1, max_new_tokens=12)
    assert len(four.unique(dim=0)) == 4
    assert model.generate(same, seed=1, max_new_tokens=12).equal(four[::2])
    assert not model.generate(same, seed=2, max_new_tokens=12).equal(four[::2])


def test_without_a_seed_the_global_generator_decides():
    model, state = model_with(), torch.get_rng_state()
    first, second = model.generate(max_new_tokens=12), model.generate(max_new_tokens=12)
    torch.set_rng_state(state)
    assert model.generate(max_new_tokens=12).equal(first) and not first.equal(second)


def test_one_step_is_one_network_call():
    model, calls = model_with(self_conditioning=True), []
    model.backbone.register_forward_hook(lambda *_: calls.append(1))
    model.generate(max_new_tokens=8, num_inference_steps=7)
    assert len(calls) == 7


@layouts
@pytest.mark.parametrize("budget", [1, 5, 28, 29, 100])
def test_budget_is_filled_block_by_block_and_never_passed(layout, budget):
    new = model_with(layout).generate(PROMPTS, attention_mask=MASK, max_new_tokens=budget, seed=0)[:, 4:]
    assert new.shape == (3, budget) and (new > 1).all()


def test_later_blocks_see_the_latest_context():
    model, seen = model_with(TEXTS), []
    model.backbone.register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    ids = model.generate(PROMPTS[1:2], max_new_tokens=40, num_inference_steps=1, seed=0)
    # 31 tokens exist; 13 are left to write, and 19 fit before them.
    torch.testing.assert_close(seen[1][0, :19], model.embed_tokens(ids[0, 12:31]))


@layouts
@pytest.mark.parametrize("sampler", ["hybrid", "ancestral"])
def test_min_new_tokens_holds_and_nothing_follows_the_end_token(layout, sampler):
    model, options = model_with(layout, end_bias=8.0), {"attention_mask": MASK, "max_new_tokens": 20, "seed": 0}
    assert model.generate(PROMPTS, sampler=sampler, **options)[:, 4:8].eq(END).any(-1).all()
    for row in model.generate(PROMPTS, sampler=sampler, min_new_tokens=9, **options)[:, 4:].tolist():
        assert row.index(END) >= 9 and set(row[row.index(END) + 1 :]) == {1}


def test_temperature_scales_the_network_but_not_the_evidence():
    model = model_with()
    model.log_unigram.zero_()
    model.lm_head.weight.data.zero_()  # now the evidence is all there is
    options = {"sampler": "ancestral", "max_new_tokens": 16, "seed": 0}
    assert model.generate(temperature=0.2, **options).equal(model.generate(**options))
    assert not model_with().generate(temperature=0.2, **options).equal(model_with().generate(**options))


@pytest.mark.parametrize(("filler_share", "length"), [(0.3, 6), (0.7, 0)])
def test_sharpening_takes_the_filler_only_when_the_answer_most_likely_ends(filler_share, length):
    model = model_with(ANSWERS)
    model.lm_head.weight.data.zero_()
    model.log_unigram.fill_((1 - filler_share) / 299)[END] = filler_share  # either way, far the likeliest token
    model.log_unigram.log_()
    output = model.generate(PROMPTS[1:2], num_inference_steps=1, temperature=0.3, max_new_tokens=6, pad_token_id=END)
    assert output[0, 4:].ne(END).sum() == length


def test_gaps_are_filled_in_place_at_token_level():
    ids = torch.tensor([[-1, 5, 6, -1, 7, -1], [1, 1, 8, -1, 9, 10]])
    output = model_with(TEXTS, end_bias=-1.0).generate(
        ids, attention_mask=ids != 1, gap_mask=ids < 0, max_gap_tokens=4, seed=0, return_dict_in_generate=True
    )
    (a, b, c), (d,) = output.fills
    for row, expected in zip(output.sequences.tolist(), ([*a, 5, 6, *b, 7, *c], [8, *d, 9, 10]), strict=True):
        assert row == expected + [1] * (len(row) - len(expected))
    assert 0 < max(map(len, (a, b, c, d))) <= 4 and END not in a + b + c + d


def test_settings_are_saved_with_the_model_and_calls_override_them(tmp_path):
    model = model_with()
    model.generation_config.update(sampler="basic", max_new_tokens=3, top_k=None, switch_time=0.2)
    model.save_pretrained(tmp_path)
    loaded = AutoModel.from_pretrained(tmp_path)
    assert isinstance(loaded.generation_config, KLFlowGenerationConfig)
    assert loaded.generation_config == model.generation_config
    assert (loaded.generate().shape[1], loaded.generate(max_new_tokens=5).shape[1]) == (3, 5)
    assert loaded.generate(generation_config=KLFlowGenerationConfig(max_new_tokens=2)).shape[1] == 2
    assert loaded.generation_config.max_new_tokens == 3


def test_habits_that_change_nothing_are_accepted_and_an_unknown_setting_is_never_saved(tmp_path):
    model = model_with()
    habits = {"do_sample": True, "num_beams": 1, "use_cache": True, "temperature": None}
    assert model.generate(inputs=PROMPTS, seed=0, **habits).equal(model.generate(PROMPTS, seed=0))
    model.generation_config.num_beams = 2
    with pytest.raises(ValueError, match="num_beams"):
        model.save_pretrained(tmp_path)


def test_another_stop_token_leaves_the_filler_ending_a_gap():
    ids = torch.tensor([[5, -1, 6]])
    assert model_with(TEXTS, end_bias=20.0).generate(ids, gap_mask=ids < 0, eos_token_id=9).tolist() == [[5, 6]]


def test_switch_time_selects_the_hybrid_sampler_unless_another_is_named():
    model = busy_model(generation_defaults={"sampler": "sampling", "num_inference_steps": 4})
    implied, named, other = (
        model.generate(seed=0, switch_time=0.15, **more)
        for more in ({}, {"sampler": "hybrid"}, {"sampler": "sampling"})
    )
    assert implied.equal(named) and other.equal(model.generate(seed=0)) and not implied.equal(other)


def test_greedy_default_gives_way_to_top_p_and_ancestral():
    assert [KLFlowGenerationConfig(**s).top_k for s in ({}, {"top_p": 0.9}, {"top_p": 0.9, "top_k": 1})] == [1, 0, 1]
    model, options = model_with(), {"sampler": "ancestral", "max_new_tokens": 16, "seed": 0}
    assert model.generate(**options).equal(model.generate(top_k=0, **options))


@pytest.mark.parametrize("sampler", ["sampling", "hybrid", "ancestral", "confident"])
@pytest.mark.parametrize("truncation", [{"eta_cutoff": 0.9}, {"epsilon_cutoff": 0.9}, {"min_p": 1}, {"typical_p": 0.1}])
def test_every_truncation_acts_on_every_sampler_that_draws(sampler, truncation):
    model, options = model_with(), {"sampler": sampler, "max_new_tokens": 16, "seed": 0, "top_k": 0}
    assert not model.generate(**options, **truncation).equal(model.generate(**options))


def test_streamer_shows_a_preview_for_each_step_and_then_the_text(tokenizer, capsys):
    ids = model_with().generate(PROMPTS[1:2], max_new_tokens=8, seed=0, streamer=TextDiffusionStreamer(tokenizer))
    shown = capsys.readouterr().out
    assert shown.count("\x1b[33m") == 4
    assert shown.rpartition("\x1b[J")[2].endswith(tokenizer.decode(ids[0, 4:]) + "\n")
    assert ids.equal(model_with().generate(PROMPTS[1:2], max_new_tokens=8, seed=0))


def test_progress_bar_counts_steps_on_standard_error(capsys):
    model_with().generate(max_new_tokens=4, progress_bar=True)
    assert "Generating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "euler"}, "Unknown sampler 'euler'"),
        ({"num_inference_step": 3}, "Did you mean num_inference_steps"),
        ({"generator": torch.Generator()}, "Did you mean seed"),
        ({"max_tokens": 3}, "Did you mean max_new_tokens"),
        ({"operator": 3}, "'operator'. Settings: sampler"),
        ({"forced_eos_token_id": 2}, "logits_processor"),
        ({"output_scores": True}, "out of order"),
        ({"stop_strings": "a"}, "needs the tokenizer"),
        ({"num_inference_steps": 2, "tokens_per_step": 2}, "Pass one of them"),
        ({"num_inference_steps": 0}, "num_inference_steps must be"),
        ({"num_inference_steps": 10**9}, "65,536"),
        ({"num_return_sequences": 10**9}, "65,536"),
        ({"num_return_sequences": 60_000, "input_ids": PROMPTS}, "65,536 sequences"),
        ({"max_new_tokens": 0}, "max_new_tokens must be"),
        ({"max_new_tokens": 3, "min_new_tokens": 4}, "more than max_new_tokens"),
        ({"temperature": -1}, "temperature"),
        ({"temperature": float("nan")}, "temperature"),
        ({"top_p": 1.5}, "top_p"),
        ({"eos_token_id": 999}, "eos_token_id"),
        ({"eos_token_id": "</s>"}, "eos_token_id"),
        ({"seed": "one"}, "seed"),
        ({"input_ids": torch.full((1, 33), 5)}, "33 tokens and this model holds 32"),
        ({"input_ids": PROMPTS + 299}, "tokenizer"),
        ({"input_ids": PROMPTS, "gap_mask": PROMPTS == 5}, "every row"),
        ({"input_ids": PROMPTS, "streamer": object()}, "one sequence"),
        ({"generation_config": GenerationConfig(num_beams=2)}, "no beam search"),
        ({"generation_config": {"top_k": 2}}, "KLFlowGenerationConfig"),
    ],
)
def test_bad_call_names_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model_with().generate(**options)
