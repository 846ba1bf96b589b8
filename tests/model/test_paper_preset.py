"""The `paper` preset is the method as its authors run it."""

import math

import pytest
import torch
from datasets import Dataset
from kit import busy_model, make_trainer
from parents import converted

from hf_klflow import KLFlowConfig, KLFlowModel

IDS = torch.arange(5, 19).view(2, 7)


def paper_model(**changes):
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    model, times = KLFlowModel(KLFlowConfig.from_preset("paper", **shape, **changes)), []
    model.backbone.register_forward_pre_hook(lambda _, args: times.append(args[2]))
    return model, times


def test_with_gpt2s_vocabulary_it_has_the_authors_values():
    model = paper_model()[0]
    config, settings = model.config, model.generation_config
    assert (config.denoiser, config.self_conditioning, config.max_flow_time) == ("direct", False, 0.3)
    assert (config.dropout, settings.sampler, settings.switch_time, settings.top_k) == (0.1, "hybrid", 0.28, 1)


def test_training_times_are_even_in_t():
    model, times = paper_model(vocab_size=64)
    model(IDS[:1, :1].expand(4000, -1), labels=IDS[:1, :1].expand(4000, -1))
    expected = torch.linspace(0, model.config.max_flow_time, 4000)
    torch.testing.assert_close(times[0].sort().values, expected, atol=0.008, rtol=0)


def test_sampling_takes_a_step_for_each_position_even_in_the_log_of_the_time_left():
    model, times = paper_model()
    model.generate(IDS[:1], max_new_tokens=25, seed=0)
    torch.testing.assert_close(torch.cat(times), 1 - 0.7 ** (torch.arange(25) / 25))
    assert (torch.cat(times) < 0.28).sum() == 24  # these are `basic`


@pytest.mark.parametrize("size", [300, 2048, 150_000])
def test_another_vocabulary_gets_the_same_margin_and_not_the_same_time(size):
    def margin(time, size):
        """The true token's mean energy over log V, about the largest of the others."""
        return (size / 0.01 - size + 1) ** (time / (1 - time)) / math.log(size)

    config = KLFlowConfig.from_preset("paper", vocab_size=size)
    assert margin(config.max_flow_time, size) == pytest.approx(margin(0.3, 50257), rel=2e-3)
    assert margin(config.generation_defaults["switch_time"], size) == pytest.approx(margin(0.28, 50257), rel=2e-3)


def test_dropout_acts_only_on_a_pass_that_learns():
    plain, dropping = busy_model(), busy_model(dropout=0.3)
    inputs = {"input_ids": IDS, "labels": IDS, "noise_seed": torch.arange(2)}
    assert dropping(**inputs).loss == plain(**inputs).loss
    assert dropping.train()(**inputs).loss != plain(**inputs).loss
    assert dropping.generate(IDS, max_new_tokens=8, seed=0).equal(plain.generate(IDS, max_new_tokens=8, seed=0))


def test_run_with_dropout_is_the_same_with_checkpointed_activations_and_a_resume(tmp_path):
    def weights(folder, resume=None, **options):
        dataset = Dataset.from_dict({"input_ids": IDS.tolist() * 4})
        options |= {"save_strategy": "steps", "save_steps": 2, "per_device_train_batch_size": 2}
        trainer = make_trainer(busy_model(dropout=0.3), tmp_path / folder, dataset, **options)
        trainer.train(resume)
        return trainer.model.state_dict()

    whole = weights("whole")
    torch.testing.assert_close(
        weights("rest", str(tmp_path / "whole/checkpoint-2"), gradient_checkpointing=True), whole
    )


def test_dropout_that_cannot_apply_is_refused():
    with pytest.raises(ValueError, match="dropout must be"):
        KLFlowConfig(dropout=1.0)
    with pytest.raises(ValueError, match="trains without dropout"):
        KLFlowConfig(**converted().config.to_dict() | {"dropout": 0.1})
