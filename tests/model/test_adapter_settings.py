"""A model with several adapters behaves, at each moment, as if only the active one had been loaded."""

import copy
import shutil

import pytest
import torch
from kit import make_trainer
from parents import converted
from peft import LoraConfig, PeftModel, functional, get_peft_model
from transformers import AutoModel

from hf_klflow import KLFlowModel
from hf_klflow.model.adapters.training import train_whole
from hf_klflow.model.jumps import add_jump_input

# peft finds a one-letter adapter's name in every key.
pytestmark = pytest.mark.filterwarnings("ignore:Found missing adapter keys")
IDS = torch.arange(5, 17).view(2, 6)


def behaviour(model):
    config = model.config
    return {
        "config": (copy.deepcopy(config.canvas_layout), config.blank_share, config.eos_token_id, config.distilled),
        "generation": model.generation_config.to_dict(),
        "prior": model.log_unigram.tolist(),
        "loss": model(input_ids=IDS, labels=IDS, noise_seed=torch.arange(2)).loss.item(),
        "jumps": model.generate(IDS, sampler="jump", num_inference_steps=2, max_new_tokens=4, seed=0).tolist(),
    }


def same(model, expected):
    for name, found in behaviour(model).items():
        assert found == (pytest.approx(expected[name], rel=1e-5) if name == "loss" else expected[name]), name


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The folder, and what each model did when it was saved. Adapter b is distilled, and trains more modules whole."""
    folder = tmp_path_factory.mktemp("adapters")
    converted(num_hidden_layers=1).save_pretrained(folder / "base")
    expected = {"base": behaviour(KLFlowModel.from_pretrained(folder / "base"))}
    for number, name in enumerate("ab", 1):
        whole = ["unknown_proj"] if name == "b" else None
        model = KLFlowModel.from_pretrained(folder / "base")
        wrapped = get_peft_model(model, LoraConfig(init_lora_weights=False, modules_to_save=whole))
        if name == "b":
            add_jump_input(model)
            train_whole(wrapped, "jump_proj")
        with torch.no_grad():
            for weight in (weight for weight in model.parameters() if weight.requires_grad):
                weight.add_(torch.randn_like(weight))
        model.config.canvas_layout["block_tokens"] = 4 * number
        model.config.update({"blank_share": 0.1 * number, "eos_token_id": number})
        model.generation_config.update(top_k=7 * number)
        model.log_unigram.copy_(torch.randn(300).log_softmax(0))
        wrapped.save_pretrained(folder / name)
        expected[name] = behaviour(wrapped)
    return folder, expected


def with_both(folder):
    wrapped = PeftModel.from_pretrained(KLFlowModel.from_pretrained(folder / "base"), folder / "a", "a")
    wrapped.load_adapter(folder / "b", "b")
    return wrapped


def test_peft_switches_the_settings_with_the_weights(saved):
    folder, expected = saved
    model = with_both(folder)
    same(model, expected["a"])
    model.set_adapter("b")
    same(model, expected["b"])
    with model.disable_adapter():
        same(model, expected["base"])
    same(model, expected["b"])
    with pytest.warns(UserWarning, match="was active"):
        model.delete_adapter("b")
    same(model, expected["a"])
    model.add_adapter("b", LoraConfig())
    model.set_adapter("b")
    same(model, expected["base"])


@pytest.mark.filterwarnings("ignore:Already found a `peft_config`")  # peft says so of any second adapter
def test_transformers_switches_the_settings_with_the_weights(saved, tmp_path):
    folder, expected = saved
    model = AutoModel.from_pretrained(folder / "a", adapter_name="a")
    model.load_adapter(folder / "b", "b")
    same(model, expected["b"])
    model.disable_adapters()
    same(model, expected["base"])
    model.save_pretrained(tmp_path)
    same(AutoModel.from_pretrained(tmp_path), expected["b"])
    model.enable_adapters()
    same(model, expected["b"])
    model.set_adapter("a")
    same(model, expected["a"])
    with pytest.raises(ValueError, match="not found"):
        model.set_adapter("c")
    model.delete_adapter(["b", "a"])
    same(model, expected["base"])


@pytest.mark.parametrize("left", ["base", "a", "b"])
def test_unloaded_model_has_the_settings_of_what_was_merged(saved, tmp_path, left):
    folder, expected = saved
    wrapped = with_both(folder)
    model = wrapped.unload() if left == "base" else wrapped.merge_and_unload(adapter_names=[left])
    model.save_pretrained(tmp_path)
    reloaded, info = KLFlowModel.from_pretrained(tmp_path, output_loading_info=True)
    same(reloaded, expected[left])
    assert not info["unexpected_keys"]


@pytest.mark.parametrize("left", ["base", "b"])
def test_model_that_loaded_its_adapter_itself_merges_or_unloads_it(saved, tmp_path, left):
    folder, expected = saved
    model = KLFlowModel.from_pretrained(folder / "b")
    assert (model.unload() if left == "base" else model.merge_and_unload()) is model is model.merge_and_unload()
    model.save_pretrained(tmp_path)
    assert not (tmp_path / "adapter_config.json").exists()
    same(KLFlowModel.from_pretrained(tmp_path), expected[left])


def test_a_copy_switches_by_itself_and_so_do_pefts_functions(saved):
    folder, expected = saved
    model = with_both(folder)
    functional.set_adapter(copied := copy.deepcopy(model), "b")
    same(copied, expected["b"])
    same(model, expected["a"])


def test_merged_model_saved_over_its_adapter_is_adapted_once_and_the_adapter_is_kept(saved, tmp_path, caplog):
    folder, expected = saved
    shutil.copytree(folder / "a", tmp_path, dirs_exist_ok=True)
    KLFlowModel.from_pretrained(tmp_path).merge_and_unload().save_pretrained(tmp_path)
    for place in (tmp_path, tmp_path / "adapter-1"):
        same(AutoModel.from_pretrained(place), expected["a"])
    assert "moves to adapter-1/" in caplog.text


def test_each_adapter_is_saved_with_its_own_settings(saved, tmp_path):
    folder, expected = saved
    with_both(folder).save_pretrained(tmp_path)
    for name in "ab":
        same(KLFlowModel.from_pretrained(tmp_path / name), expected[name])


def test_combined_adapter_takes_the_settings_of_its_first_part(saved):
    folder, expected = saved
    model = with_both(folder)
    model.add_weighted_adapter(["a"], [1.0], "mixed", combination_type="cat")
    model.set_adapter("mixed")
    same(model, expected["a"])


def test_training_an_adapter_leaves_the_base_its_settings_and_a_resume_keeps_the_callers(tmp_path, tokenizer):
    def trainer():
        options = {"extra": {"peft_config": LoraConfig()}, "save_strategy": "steps", "save_steps": 1, "max_steps": 2}
        return make_trainer(converted(busy=False), tmp_path, [{"prompt": "a", "completion": "b"}], tokenizer, **options)

    (first := trainer()).train()
    with first.model.disable_adapter():
        same(first.model, behaviour(converted(busy=False)))
    assert first.model.config.canvas_layout["answer_tokens"] and first.model.log_unigram.any()
    (resumed := trainer()).model.generation_config.top_k = 3
    resumed.train(str(tmp_path / "checkpoint-1"))
    assert resumed.model.generation_config.top_k == 3


def test_second_adapter_with_another_vocabulary_is_refused(saved, tmp_path):
    model = KLFlowModel.from_pretrained(saved[0] / "base")
    model.resize_token_embeddings(310, mean_resizing=False)
    get_peft_model(model, LoraConfig()).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"310 tokens.*300"):
        with_both(saved[0]).load_adapter(tmp_path, "c")
