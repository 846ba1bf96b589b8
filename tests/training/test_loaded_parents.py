"""Parents in the states that people have them in: in half precision, with a LoRA, or as a mixture of experts."""

import pytest
import torch
from kit import STORIES, make_trainer
from parents import converted, tiny_parent
from peft import LoraConfig, PeftModel, PromptTuningConfig, get_peft_model
from training_kit import save_parent
from transformers import AutoModel, AutoModelForCausalLM, BitsAndBytesConfig, pipeline

from hf_klflow import KLFlowDistillationTrainer, KLFlowModel, KLFlowTrainingArguments
from hf_klflow.cli import generate, main

TEXTS = [{"text": text} for text in STORIES[:8]]
IDS = torch.arange(5, 17).view(2, 6)


def assert_same_logits(model, other):
    torch.testing.assert_close(model(input_ids=IDS).logits, other(input_ids=IDS).logits, atol=1e-4, rtol=0)


@pytest.mark.parametrize("way", ["loaded", "model_init", "distilled"])
def test_updates_too_small_for_half_precision_move_every_weight(tmp_path, tokenizer, way):
    def make():
        return (
            tiny_parent().half()
            if way == "model_init"
            else (converted() if way == "distilled" else tiny_parent()).bfloat16()
        )

    def matrix(model):
        return next(weight for name, weight in model.named_parameters() if "up_proj" in name)

    options = {"max_steps": 1, "warmup_steps": 0, "learning_rate": 1e-6, "save_strategy": "no"}
    if way == "distilled":
        args = KLFlowTrainingArguments(str(tmp_path), **options)
        trainer = KLFlowDistillationTrainer(make(), args, None, TEXTS[:1], None, tokenizer, tokens_per_step=16)
    else:
        model, extra = (make(), {}) if way == "loaded" else (None, {"model_init": make})
        trainer = make_trainer(model, tmp_path, TEXTS, tokenizer, extra=extra, **options)
    trainer.train()
    assert (matrix(trainer.model) != matrix(make())).all()


def lora_on(folder, **options):
    lora = LoraConfig(init_lora_weights=False, **{"target_modules": "all-linear", **options})
    return get_peft_model(AutoModelForCausalLM.from_pretrained(folder), lora).eval()


@pytest.fixture
def ordinary(tmp_path, tokenizer):
    """A LoRA on a plain language model, which is saved in `tmp_path / "lora"` without a tokenizer."""
    wrapped = lora_on(save_parent(tmp_path / "parent", "llama", tokenizer))
    wrapped.save_pretrained(tmp_path / "lora")
    return wrapped


@pytest.mark.parametrize("peft_config", [None, LoraConfig()], ids=["in full", "with another adapter"])
def test_folder_of_an_ordinary_lora_is_merged_trained_and_reloaded(tmp_path, ordinary, peft_config):
    extra = {"peft_config": peft_config}
    trainer = make_trainer(str(tmp_path / "lora"), tmp_path / "run", TEXTS, extra=extra, max_steps=2)
    assert_same_logits(trainer.model, ordinary)
    assert all(weight.requires_grad for weight in trainer.model.parameters()) == (peft_config is None)
    trainer.train()
    trainer.save_model()
    assert_same_logits(AutoModel.from_pretrained(tmp_path / "run"), trainer.model)
    assert_same_logits(pipeline("kl-flow-generation", model=str(tmp_path / "lora")).model, ordinary)


@pytest.mark.parametrize("case", ["beside its base", "whole head", "added tokens"])
@pytest.mark.filterwarnings("ignore:.*tie_word_embeddings")  # peft, of an adapter with a head of its own
def test_ordinary_lora_is_merged_however_it_was_saved(tmp_path, case):
    tiny_parent(tie_word_embeddings=True).save_pretrained(tmp_path / "parent")
    wrapped = lora_on(tmp_path / "parent", modules_to_save=["lm_head"] if case == "whole head" else None)
    if case == "whole head":
        wrapped.get_output_embeddings().weight.data.normal_()
    elif case == "added tokens":
        wrapped.resize_token_embeddings(310, mean_resizing=False)
    folder = tmp_path / ("parent" if case == "beside its base" else "lora")
    wrapped.save_pretrained(folder, save_embedding_layers=case == "added tokens")
    KLFlowModel.from_pretrained(folder).save_pretrained(tmp_path / "whole")
    assert_same_logits(KLFlowModel.from_pretrained(tmp_path / "whole"), wrapped)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("llama", {"target_modules": ["q_proj", "embed_tokens"]}),
        ("llama", {"target_modules": ["lm_head"]}),
        ("llama", {"target_modules": ["embed_tokens"], "ensure_weight_tying": True}),
        ("llama", {"modules_to_save": ["embed_tokens"]}),
        ("llama", {"trainable_token_indices": {"embed_tokens": [5, 6]}}),
        ("bert", {"target_modules": ["word_embeddings"]}),  # its head's bias is tied too
    ],
)
@pytest.mark.parametrize("kind", ["ours", "ordinary"])
@pytest.mark.filterwarnings("ignore:.*(tie_word_embeddings|ensure_weight_tying|save_embedding_layers)")
def test_adapter_on_a_tied_head_or_embedding_merges_to_the_same_logits(tmp_path, family, options, kind):
    (parent := tiny_parent(family, tie_word_embeddings=True)).save_pretrained(tmp_path / "parent")
    model = (KLFlowModel if kind == "ours" else type(parent)).from_pretrained(tmp_path / "parent")
    wrapped = get_peft_model(model, LoraConfig(**options)).eval()
    for weight in (weight for weight in wrapped.parameters() if weight.requires_grad):
        weight.data.add_(0.1 * torch.randn_like(weight))
    wrapped.save_pretrained(tmp_path / "lora")
    merged = KLFlowModel.from_pretrained(tmp_path / "lora").merge_and_unload()
    merged.save_pretrained(tmp_path / "merged")
    for each in (merged, KLFlowModel.from_pretrained(tmp_path / "merged")):
        assert_same_logits(each, wrapped)


def test_loading_info_of_a_parent_names_the_weights_that_were_not_used(tmp_path):
    (parent := tiny_parent()).register_buffer("spare", torch.ones(1))
    parent.save_pretrained(tmp_path)
    info = KLFlowModel.from_pretrained(tmp_path, output_loading_info=True)[1]
    assert info == AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)[1]
    assert info["unexpected_keys"] == {"spare"}


@pytest.mark.parametrize("bits", [4, 8])
def test_command_takes_a_quantised_fp16_checkpoint_where_bf16_is_fast(tmp_path, tokenizer, monkeypatch, bits):
    monkeypatch.setattr(generate, "bf16_is_faster", lambda device: True)
    tiny_parent(hidden_size=64, intermediate_size=64, head_dim=32).half().save_pretrained(tmp_path / "parent")
    options = {"quantization_config": BitsAndBytesConfig(**{f"load_in_{bits}bit": True}), "dtype": torch.float16}
    for part in (AutoModelForCausalLM.from_pretrained(tmp_path / "parent", **options), tokenizer):
        part.save_pretrained(tmp_path / "quantised")
    assert main(["generate", "Tom", f"--model={tmp_path}/quantised", "--max-new-tokens=2"]) == 0


@pytest.mark.parametrize("way", ["peft", "transformers"])
def test_loaded_lora_is_used_and_never_taken_from_its_owner(tmp_path, tokenizer, ordinary, way):
    parent = ordinary if way == "peft" else AutoModelForCausalLM.from_pretrained(tmp_path / "lora")
    model = KLFlowModel.from_language_model(parent)
    assert_same_logits(model, ordinary)
    for each in (parent, model):
        with pytest.raises(ValueError, match=r"cannot be trained.*its folder"):
            make_trainer(each, tmp_path / "run", TEXTS, tokenizer)
    with pytest.raises(ValueError, match=r"cannot be saved.*merge_and_unload"):
        model.save_pretrained(tmp_path / "run")
    assert any("lora_A" in name for name in parent.state_dict())


def test_parent_that_merging_left_frozen_is_trained_whole(tmp_path, tokenizer, ordinary):
    model = make_trainer(ordinary.merge_and_unload(), tmp_path / "run", TEXTS, tokenizer).model
    assert all(weight.requires_grad for weight in model.parameters())
    model.get_input_embeddings().requires_grad_(False)  # as a user may choose
    assert not make_trainer(model, tmp_path / "run", TEXTS, tokenizer).model.get_input_embeddings().weight.requires_grad


def test_adapters_that_cannot_apply_are_refused_with_the_cause(tmp_path, ordinary):
    for load in (KLFlowModel.load_adapter, PeftModel.from_pretrained):
        with pytest.raises(ValueError, match="trained on a plain language model"):
            load(converted(), tmp_path / "lora")
    tuning = PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    tuned = get_peft_model(AutoModelForCausalLM.from_pretrained(tmp_path / "parent"), tuning)
    tuned.save_pretrained(tmp_path / "tuned")
    for each in (tuned, tmp_path / "tuned"):
        with pytest.raises(ValueError, match="Prompt and prefix tuning"):
            KLFlowModel.from_language_model(each)


def lora_shapes(model):
    named = model.named_parameters()
    return {name.partition("layers.")[2]: weight.shape for name, weight in named if "lora_" in name}


@pytest.mark.parametrize(
    ("family", "targets"), [("mixtral", None), ("mixtral", "all-linear"), ("qwen2_moe", ["q_proj", "down_proj"])]
)
def test_experts_are_adapted_as_peft_adapts_them_and_reload(tmp_path, tokenizer, family, targets):
    experts = {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 8, "num_key_value_heads": 1}
    changes = {} if family == "mixtral" else {**experts, "shared_expert_intermediate_size": 8}
    tiny_parent(family, **changes).save_pretrained(tmp_path / "parent")
    expected = lora_shapes(lora_on(tmp_path / "parent", target_modules=targets or "all-linear"))
    assert any(".experts." in name for name in expected)
    extra = {"peft_config": LoraConfig(target_modules=targets)}
    trainer = make_trainer(str(tmp_path / "parent"), tmp_path / "run", TEXTS, tokenizer, extra=extra, max_steps=2)
    assert lora_shapes(trainer.model) == expected
    trainer.train()
    trainer.save_model()
    assert all(weight.any() for name, weight in trainer.model.named_parameters() if "lora_B" in name)
    assert_same_logits(AutoModel.from_pretrained(tmp_path / "run"), trainer.model)


def test_get_peft_model_adapts_experts_too_unless_peft_cannot():
    models = (converted("mixtral"), tiny_parent("mixtral"))
    found, expected = (lora_shapes(get_peft_model(each, LoraConfig(target_modules="all-linear"))) for each in models)
    assert found == expected
    with pytest.warns(UserWarning, match="experts are not adapted.*lora_dropout"):
        wrapped = get_peft_model(converted("mixtral"), LoraConfig(target_modules="all-linear", lora_dropout=0.1))
    assert not any(".experts." in name for name in lora_shapes(wrapped))
