"""Each adapter has its own layout, generation settings and prior. A model always holds those of its active adapter.

Every way of switching adapters, in peft and in transformers, ends in peft's layers. Those call `follow_layers`.
"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import cast

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel

from hf_klflow.common.extras import require
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import ADJUSTABLE

ADAPTERS_FIELDS = ("canvas_layout", "bos_token_id", "eos_token_id", "pad_token_id", *ADJUSTABLE)
BASE = None  # in place of an adapter's name, the model without adapters


@dataclass
class Settings:
    """What training an adapter changes besides its weights. `fields` are those of the model's config."""

    fields: dict[str, object]
    generation_config: KLFlowGenerationConfig
    log_unigram: Tensor


@dataclass
class _Store:
    """The model itself holds the settings of `active`. Those of the others wait in `inactive`."""

    active: str | None = BASE
    inactive: dict[str | None, Settings] = field(default_factory=dict)
    pinned: bool = False
    layers: list[nn.Module] = field(default_factory=list)


def _store(model: PreTrainedModel) -> _Store:
    return vars(model).setdefault("_adapter_settings", _Store())


def fitted_prior(log_unigram: Tensor, size: int) -> Tensor:
    """The prior for a vocabulary of `size`. New tokens are as rare as the rarest known one."""
    return torch.cat([log_unigram[:size], log_unigram.min().expand(max(0, size - len(log_unigram)))])


def settings_of(model: PreTrainedModel, name: str | None) -> Settings:
    """An adapter that has none yet gets a copy of the base model's."""
    store = _store(model)
    if name == store.active:
        fields = {each: getattr(model.config, each) for each in (*ADAPTERS_FIELDS, "distilled")}
        return Settings(fields, model.generation_config, model.log_unigram)
    return store.inactive.get(name) or copy.deepcopy(settings_of(model, BASE))


@torch.inference_mode(False)  # the prior must stay usable in training
def _apply(model: PreTrainedModel, settings: Settings) -> None:
    model.config.update(settings.fields)
    model.generation_config = settings.generation_config
    model.log_unigram = fitted_prior(settings.log_unigram, model.config.vocab_size).to(model.log_unigram)


def set_settings(model: PreTrainedModel, name: str, settings: Settings) -> None:
    store = _store(model)
    if store.pinned:
        return
    if name == store.active:
        _apply(model, settings)
    else:
        store.inactive[name] = settings


def active_name(model: PreTrainedModel) -> str | None:
    return _store(model).active


def _activate(model: PreTrainedModel, name: str | None) -> None:
    store = _store(model)
    if name != store.active:
        wanted = settings_of(model, name)
        store.inactive[store.active] = settings_of(model, store.active)
        store.inactive.pop(name, None)
        store.active = name
        _apply(model, wanted)


def follow_layers(model: PreTrainedModel) -> None:
    """Activates the settings of the adapter that peft's layers apply. Of several at once, the first one counts."""
    enabled = (layer for layer in _store(model).layers if not layer.disable_adapters)
    _activate(model, next((name for layer in enabled for name in cast(list[str], layer.active_adapters)), BASE))


def watch_layers(model: PreTrainedModel) -> None:
    """After an adapter was added. Each of peft's layers learns which model to tell when it is switched."""
    kind = require("peft.tuners.tuners_utils", "peft").BaseTunerLayer
    _store(model).layers = [layer for layer in model.modules() if isinstance(layer, kind)]
    for layer in _store(model).layers:
        vars(layer)["klflow_model"] = model  # as an ordinary attribute, the model would become the layer's child
    follow_layers(model)


def forget(model: PreTrainedModel, name: str) -> None:
    """For a new adapter, which must not get the settings of a deleted one of its name."""
    _store(model).inactive.pop(name, None)


def keep_only(model: PreTrainedModel, name: str | None) -> None:
    """For a model whose adapters are gone. The settings of `name` become its own."""
    _activate(model, name)
    del vars(model)["_adapter_settings"]
    if not model.config.distilled:
        model.jump_proj = None


@contextlib.contextmanager
def pinned_settings(model: PreTrainedModel) -> Iterator[None]:
    """Meanwhile, loading an adapter brings only its weights."""
    _store(model).pinned = True
    try:
        yield
    finally:
        _store(model).pinned = False
