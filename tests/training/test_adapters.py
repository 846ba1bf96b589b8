import json

import pytest
import safetensors.torch
import torch
from datasets import Dataset
from kit import STORIES, busy_model, make_trainer
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModel, pipeline

from hf_klflow import KLFlowConfig
from hf_klflow.cli import main

TASK, IDS = "kl-flow-generation", torch.arange(5, 17).view(2, 6)
PAIRS = Dataset.from_dict({"prompt": [text[:15] for text in STORIES], "completion": [text[15:30] for text in STORIES]})
QUICK = {"seed": 0, "num_inference_steps": 3, "max_new_tokens": 8}


@pytest.fixture
def base(tmp_path, tokenizer):
    busy_model(self_conditioning=True).save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    return str(tmp_path / "base")


def loss_of(model):
    return model(input_ids=IDS, labels=IDS, noise_seed=torch.arange(2)).loss


@pytest.mark.parametrize("task_type", [None, "CAUSAL_LM"])
def test_lora_trains_saves_reloads_merges_and_generates(base, tmp_path, tokenizer, task_type):
    model = get_peft_model(AutoModel.from_pretrained(base), LoraConfig(task_type=task_type))
    before = loss_of(model)
    trainer = make_trainer(model, tmp_path / "lora", Dataset.from_dict({"text": STORIES}), tokenizer)
    trainer.train()
    trainer.save_model()
    trained, text = loss_of(model), model.generate(input_ids=IDS, **QUICK)
    assert trained != before
    with model.disable_adapter():
        assert loss_of(model) == before
    reloaded = pipeline(TASK, model=tmp_path / "lora")
    assert reloaded("Tom", **QUICK) == pipeline(TASK, model=model, tokenizer=tokenizer)("Tom", **QUICK)
    for other in (reloaded.model, model.merge_and_unload()):
        torch.testing.assert_close(loss_of(other), trained)
        assert other.generate(IDS, **QUICK).equal(text)


@pytest.mark.parametrize("top_k", [None, 8])
@pytest.mark.parametrize("target", ["lm_head", "embed_tokens"])
def test_fused_paths_use_an_adapter_on_the_head_or_the_embedding(target, top_k):
    model = get_peft_model(busy_model(input_top_k=top_k), LoraConfig(target_modules=[target], init_lora_weights=False))
    loss, text = loss_of(model), model.generate(IDS, **QUICK)
    loss.backward()
    assert all(p.grad.any() for p in model.parameters() if p.requires_grad)
    assert not torch.isclose(loss, loss_of(busy_model(input_top_k=top_k)))
    merged = model.merge_and_unload()
    torch.testing.assert_close(loss_of(merged), loss)
    assert merged.generate(IDS, **QUICK).equal(text)


def test_adapter_for_a_new_task_brings_its_layout_and_resumes_exactly(base, tmp_path, tokenizer):
    def run(checkpoint=None):
        options = {"extra": {"peft_config": LoraConfig()}, "save_strategy": "steps", "save_steps": 2}
        trainer = make_trainer(base, tmp_path / "lora", PAIRS, **options)
        trainer.train(checkpoint)
        trainer.model.save_pretrained(tmp_path / "lora")
        return trainer.model.eval()

    unbroken, model = run(), run(str(tmp_path / "lora/checkpoint-2"))
    torch.testing.assert_close(model.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    config = KLFlowConfig.from_pretrained(tmp_path / "lora", subfolder="klflow")
    merged = PeftModel.from_pretrained(
        AutoModel.from_pretrained(base, config=config), tmp_path / "lora"
    ).merge_and_unload()
    for other in (pipeline(TASK, model=tmp_path / "lora").model, merged):
        assert other.config.canvas_layout == model.config.canvas_layout and other.config.canvas_layout["answer_tokens"]
        torch.testing.assert_close(loss_of(other), loss_of(model))


@pytest.mark.parametrize("damaged", ["base/model.safetensors", "lora/adapter_model.safetensors"])
def test_weight_missing_from_an_adapter_or_its_base_is_an_error(base, tmp_path, damaged):
    get_peft_model(AutoModel.from_pretrained(base), LoraConfig()).save_pretrained(tmp_path / "lora")
    weights = safetensors.torch.load_file(tmp_path / damaged)
    safetensors.torch.save_file(dict(list(weights.items())[1:]), tmp_path / damaged, {"format": "pt"})
    with pytest.raises(OSError, match="lacks 1 "):
        AutoModel.from_pretrained(tmp_path / "lora")


def test_lora_flag_trains_an_adapter_that_the_command_line_can_use(base, tmp_path, capsys):
    PAIRS.to_json(tmp_path / "pairs.jsonl")
    command = [
        "train",
        "--model",
        base,
        "--lora-rank=4",
        "--data",
        str(tmp_path / "pairs.jsonl"),
        "--output-dir",
        str(tmp_path / "lora"),
    ]
    assert main([*command, "--max-steps=2"]) == main([*command, "--max-steps=3", "--resume"]) == 0
    assert json.loads((tmp_path / "lora/adapter_config.json").read_text())["r"] == 4
    assert not (tmp_path / "lora/model.safetensors").exists()
    capsys.readouterr()
    assert main(["generate", "Tom", "--model", str(tmp_path / "lora"), "--seed=0", "--json"]) == 0
    expected = pipeline(TASK, model=tmp_path / "lora")("Tom", seed=0, return_full_text=False)[0]
    assert json.loads(capsys.readouterr().out)["generated_text"] == expected["generated_text"]


def test_overwriting_leaves_one_kind_of_run_and_never_the_adapters_base(base, tmp_path):
    def run(model, folder, **extra):
        trainer = make_trainer(model, folder, PAIRS, extra=extra, max_steps=1, overwrite_output_dir=True)
        trainer.train()
        trainer.save_model()
        return {path.name for path in folder.glob("*.safetensors")}

    for extra, weights in [({"peft_config": LoraConfig()}, "adapter_model"), ({}, "model")] * 2:
        assert run(base, tmp_path / "out", **extra) == {f"{weights}.safetensors"}
        assert hasattr(AutoModel.from_pretrained(tmp_path / "out"), "peft_config") == bool(extra)
    with pytest.raises(ValueError, match="base model"):
        run(base, tmp_path / "base", peft_config=LoraConfig())


def test_adapter_that_was_loaded_frozen_is_not_trained_in_vain(base, tmp_path, tokenizer):
    get_peft_model(AutoModel.from_pretrained(base), LoraConfig(modules_to_save=["embed_roles"])).save_pretrained(
        tmp_path
    )
    with pytest.raises(ValueError, match="is_trainable=True"):
        make_trainer(AutoModel.from_pretrained(tmp_path), tmp_path / "out", PAIRS, tokenizer)


@pytest.mark.parametrize("way", ["python", "command"])
def test_adapter_that_is_named_learns_on_and_stays_an_adapter(base, tmp_path, tokenizer, way):
    first, second = tmp_path / "first", tmp_path / "second"
    get_peft_model(AutoModel.from_pretrained(base), LoraConfig(r=3, init_lora_weights=False)).save_pretrained(first)
    if way == "python":
        trainer = make_trainer(str(first), second, PAIRS, learning_rate=1e-4)
        trainer.train()
        trainer.save_model()
    else:
        PAIRS.to_json(tmp_path / "pairs.jsonl")
        flags = [f"--model={first}", f"--data={tmp_path}/pairs.jsonl", f"--output-dir={second}", "--learning-rate=1e-4"]
        assert main(["train", *flags, "--max-steps=2"]) == 0
        assert main(["train", *flags, "--max-steps=4", "--resume"]) == 0
    before, after = (safetensors.torch.load_file(folder / "adapter_model.safetensors") for folder in (first, second))
    assert all(0 < (after[name] - weight).abs().max() < 0.01 for name, weight in before.items())
    assert json.loads((second / "adapter_config.json").read_text())["base_model_name_or_path"] == base
    assert AutoModel.from_pretrained(second).config.canvas_layout["answer_tokens"]
