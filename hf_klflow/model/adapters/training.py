"""PEFT adapters in the trainer."""

import copy
from collections.abc import Collection
from typing import TYPE_CHECKING

from torch import nn
from transformers.pytorch_utils import Conv1D

from hf_klflow.common.extras import require
from hf_klflow.model.adapters.experts import target_experts
from hf_klflow.model.adapters.files import base_of
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.parents.quantization import keep_differentiable
from hf_klflow.model.storage.files import Source

if TYPE_CHECKING:
    from peft import PeftConfig, PeftModel


def _suit_parent(model: KLFlowModel, peft_config: "PeftConfig") -> None:
    """By default every matrix of the parent but its head is adapted. Our own vectors are trained whole."""
    peft_config.modules_to_save = sorted({*(peft_config.modules_to_save or ()), "embed_roles", "unknown_proj"})
    head = model.get_output_embeddings()
    matrices = {
        name: m for name, m in model.backbone.named_modules() if isinstance(m, nn.Linear | Conv1D) and m is not head
    }
    if getattr(peft_config, "target_modules", ()) is None:
        peft_config.target_modules = "all-linear"
    target_experts(peft_config, model.get_submodule("backbone.parent"))
    if getattr(peft_config, "target_modules", ()) == "all-linear":
        peft_config.target_modules = {name.rpartition(".")[2] for name in matrices}
    if hasattr(peft_config, "fan_in_fan_out"):
        peft_config.fan_in_fan_out = all(isinstance(matrix, Conv1D) for matrix in matrices.values())


def add_adapter(model: KLFlowModel, peft_config: "PeftConfig", tasks: Collection[str]) -> "PeftModel":
    peft = require("peft", "peft")
    if hasattr(model, "peft_config"):
        raise ValueError("The model has an adapter already. Leave out peft_config, or merge that adapter first.")
    if peft_config.is_prompt_learning:
        raise ValueError("Prompt and prefix tuning need a causal model's cache. Use LoRA or another weight adapter.")
    peft_config = copy.deepcopy(peft_config)
    if model.config.parent:
        _suit_parent(model, peft_config)
    elif set(tasks) - {"continue"}:
        # The base model may never have seen prompts or gaps, and then cannot tell them from text.
        peft_config.modules_to_save = sorted({*(peft_config.modules_to_save or ()), "embed_roles"})
    return peft.get_peft_model(model, peft_config)


def prepare_adapter(model: "PeftModel") -> None:
    """Sees to it that an adapter can learn."""
    if not hasattr(model, "peft_config"):
        return
    trainable = [set(name.split(".")) for name, parameter in model.named_parameters() if parameter.requires_grad]
    if not any(parts & set(model.peft_config) and "modules_to_save" not in parts for parts in trainable):
        raise ValueError(
            "The model's adapter was loaded for inference, so nothing would be trained. Resume its run, or load it "
            "with PeftModel.from_pretrained(base, adapter, is_trainable=True)."
        )
    for parameter in model.parameters():  # peft does this for its own weights, but not for those it trains whole
        if parameter.requires_grad:
            parameter.data = parameter.data.float()
    keep_differentiable(model)


def train_whole(model: "PeftModel", name: str) -> None:
    """Adds one of our modules to the active adapter, as `modules_to_save` would have when the adapter was made."""
    wrapper = require("peft.utils", "peft").ModulesToSaveWrapper
    adapter = model.active_adapters[0]
    base = model.get_base_model()
    config = model.peft_config[adapter]
    if not isinstance(module := base.get_submodule(name), wrapper):
        setattr(base, name, wrapper(module.float().requires_grad_(), adapter))
    elif adapter not in module.modules_to_save:  # another adapter has brought the wrapper
        module.update(adapter)
        module.set_adapter(adapter)
        module.modules_to_save[adapter].float()
    config.modules_to_save = list(dict.fromkeys([*(config.modules_to_save or ()), name]))


def open_for_training(source: Source, **options: object) -> "PeftModel":
    """A KL-Flow adapter on its base model, ready to learn more."""
    base = base_of(source, {})
    if base is None:
        raise FileNotFoundError(f"{source} holds no adapter.")
    loaded = KLFlowModel.from_pretrained(base.name, **base.options(options))
    return require("peft", "peft").PeftModel.from_pretrained(loaded, source, is_trainable=True)


def replace_adapter(model: "PeftModel", source: Source) -> None:
    """The adapter at `source`, with its own shape and settings, takes the place of the model's one adapter."""
    [name] = model.peft_config
    model.delete_adapter(name)
    model.load_adapter(source, name, is_trainable=True)
    model.set_adapter(name)
