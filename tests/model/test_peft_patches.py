"""Each patch of peft is still needed, and still does its work. If peft gains a hook or changes a method, one fails."""

import inspect

import pytest
import torch
from kit import tiny_model
from parents import converted, tiny_parent
from peft import IA3Config, IA3Model, LNTuningConfig, LoraConfig, LoraModel, PeftModel, get_peft_model
from peft.tuners.ln_tuning.layer import LNTuningLayer
from peft.tuners.tuners_utils import BaseTuner, BaseTunerLayer
from transformers.integrations import PeftAdapterMixin

from hf_klflow import KLFlowModel
from hf_klflow.model.adapters import mixin, patches

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")
IDS = torch.arange(5, 11)[None]


def adapted(config=None, model=None):
    """Its adapter has top_k = 7, which the base model has not."""
    wrapped = get_peft_model(model or tiny_model(num_hidden_layers=1), config or LoraConfig())
    wrapped.generation_config.top_k = 7
    return wrapped


def top_k_after(change, config=None, model=None):
    change(wrapped := adapted(config, model))
    return wrapped.base_model.model.generation_config.top_k


def grows(folder):
    (model := tiny_model(num_hidden_layers=1)).resize_token_embeddings(310, mean_resizing=False)
    config = LoraConfig(target_modules=["embed_tokens"])
    adapted(config, model).save_pretrained(folder, save_embedding_layers=True)
    try:
        return PeftModel.from_pretrained(tiny_model(num_hidden_layers=1), folder).config.vocab_size == 310
    except ValueError:
        return False


def reloads(folder):
    adapted().save_pretrained(folder)
    return PeftModel.from_pretrained(tiny_model(num_hidden_layers=1), folder).generation_config.top_k == 7


def switches(_):
    return top_k_after(lambda model: (model.add_adapter("other", LoraConfig()), model.set_adapter("other"))) != 7


def disables(_, *options):
    return top_k_after(lambda model: model.base_model.disable_adapter_layers(), *options) != 7


def merges_a_tied_head(_):
    config = LoraConfig(target_modules=["lm_head"], init_lora_weights=False)
    wrapped = get_peft_model(KLFlowModel.from_language_model(tiny_parent(tie_word_embeddings=True)), config)
    logits = wrapped(IDS).logits
    wrapped.merge_adapter()
    return torch.allclose(wrapped(IDS).logits, logits, atol=1e-4)


def merges_the_named_one(_):
    def merge(model):
        model.add_adapter("other", LoraConfig())
        model.merge_and_unload(adapter_names=["other"])

    return top_k_after(merge) != 7


def combines(config):
    def combine(model):
        model.add_weighted_adapter(["default"], [1.0], "mixed")
        model.set_adapter("mixed")

    return top_k_after(combine, config) == 7


CASES = {
    (PeftModel, "from_pretrained"): grows,
    (PeftModel, "load_adapter"): reloads,
    (PeftModel, "save_pretrained"): reloads,
    (BaseTuner, "inject_adapter"): disables,
    (BaseTuner, "unload"): lambda _: top_k_after(lambda model: model.unload()) != 7,
    (BaseTuner, "merge_adapter"): merges_a_tied_head,
    (BaseTuner, "merge_and_unload"): merges_the_named_one,
    (BaseTunerLayer, "set_adapter"): switches,
    (BaseTunerLayer, "enable_adapters"): disables,
    (LNTuningLayer, "enable_adapters"): lambda _: disables(_, LNTuningConfig(target_modules=["norm"]), converted()),
    (LoraModel, "add_weighted_adapter"): lambda _: combines(LoraConfig()),
    (IA3Model, "add_weighted_adapter"): lambda _: combines(
        IA3Config(target_modules=["v_proj"], feedforward_modules=[])
    ),
}


@pytest.mark.parametrize(("owner", "name"), CASES, ids=lambda value: getattr(value, "__name__", value))
def test_patch_works_and_peft_alone_does_not(tmp_path, monkeypatch, owner, name):
    assert CASES[owner, name](tmp_path / "patched")
    found = inspect.getattr_static(owner, name)
    original = classmethod(found.__func__.__wrapped__) if isinstance(found, classmethod) else found.__wrapped__
    monkeypatch.setattr(owner, name, original)
    assert not CASES[owner, name](tmp_path / "alone")


def test_every_patch_has_a_case(monkeypatch):
    found = set()
    monkeypatch.setattr(patches, "extend_peft", lambda owner, _, **names: found.update((owner, n) for n in names))
    patches.patch_peft()
    assert found == CASES.keys()


def test_transformers_alone_still_leaves_whole_modules_disabled():
    (model := tiny_model()).add_adapter(LoraConfig(modules_to_save=["embed_roles"]))
    model.disable_adapters()
    PeftAdapterMixin.enable_adapters(model)
    assert model.embed_roles.disable_adapters
    model.enable_adapters()
    assert not model.embed_roles.disable_adapters


def test_transformers_alone_still_saves_a_model_under_its_deleted_adapters_names(tmp_path, monkeypatch):
    def round_trip():
        (model := tiny_model(num_hidden_layers=1)).load_adapter(tmp_path / "adapter")
        model.unload().save_pretrained(tmp_path / "whole")
        return KLFlowModel.from_pretrained(tmp_path / "whole")

    adapted().save_pretrained(tmp_path / "adapter")
    assert round_trip().lm_head.weight.equal(tiny_model(num_hidden_layers=1).lm_head.weight)
    monkeypatch.setattr(mixin, "forget_renamings", lambda model: None)
    with pytest.raises(OSError, match="lacks"):
        round_trip()
