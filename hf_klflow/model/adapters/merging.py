"""Adding an adapter to the weights. An ordinary adapter is one that was trained on a plain language model."""

import os
from collections.abc import Mapping
from typing import TypeVar

from torch import nn
from transformers import PreTrainedModel

from hf_klflow.common.extras import require
from hf_klflow.model.adapters.storing import fit_vocabulary
from hf_klflow.model.storage.files import Source, hub_options

Model = TypeVar("Model")


def merge_adapter(parent: PreTrainedModel, source: Source, options: Mapping[str, object]) -> PreTrainedModel:
    """`parent` with the ordinary adapter at `source` added to its weights."""
    peft = require("peft", "peft")
    options = hub_options(options)
    if hasattr(parent, "peft_config"):  # transformers loads one that lies beside the weights, and cannot merge it
        parent.delete_adapter(list(parent.peft_config))
    fit_vocabulary(parent, source, options)
    try:
        wrapped = peft.PeftModel.from_pretrained(parent, os.fspath(source), strict_adapter_check="error", **options)
    except RuntimeError as error:
        raise OSError(f"The adapter at {source} does not fit its base model: {error!s:.300}") from error
    untie_adapted_head(unwrapped(wrapped))
    merged = wrapped.merge_and_unload()
    for weight in merged.parameters():  # peft froze them
        weight.requires_grad_(weight.is_floating_point())
    return merged


def untie_adapted_head(parent: PreTrainedModel) -> bool:
    """An adapter changes the head or the embeddings alone. Merged into a shared matrix, it would change both."""
    layer = require("peft.tuners.tuners_utils", "peft").BaseTunerLayer
    wrapper = require("peft.utils", "peft").AuxiliaryTrainingWrapper
    head = parent.get_output_embeddings()
    if not any(isinstance(module, (layer, wrapper)) for module in (head, parent.get_input_embeddings())):
        return False
    inside = set(head.modules())
    outside = {weight for module in set(parent.modules()) - inside for weight in module.parameters(recurse=False)}
    for module in inside:
        for name, weight in module.named_parameters(recurse=False):
            if weight in outside:
                setattr(module, name, nn.Parameter(weight.detach().clone(), weight.requires_grad))
    parent.config.tie_word_embeddings = parent.config.get_text_config().tie_word_embeddings = False
    parent.all_tied_weights_keys = {}
    return True


def unwrapped(model: Model) -> Model:
    """The model inside a `PeftModel`, with the adapter's layers still in it. Anything else stays."""
    if not (hasattr(model, "get_base_model") and hasattr(model, "active_peft_config")):
        return model
    if model.active_peft_config.is_prompt_learning:
        raise ValueError("Prompt and prefix tuning are no part of a model's weights, so they cannot be converted.")
    return model.get_base_model()


def refuse_unmerged(model: PreTrainedModel, action: str) -> None:
    """Merging would take the adapter from its owner, who may not have saved it yet."""
    if model.config.parent and hasattr(model.get_submodule("backbone.parent"), "peft_config"):
        raise ValueError(
            f"This model cannot be {action}, because its parent carries an adapter of its own. To build on that "
            "adapter, pass its folder or Hub name in place of the loaded model, or call merge_and_unload() first. "
            "To train a new adapter, give the trainer the bare model and peft_config=..."
        )
