"""Each adapter has its own layout, generation settings and prior. A model always holds those of its active adapter."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor
from transformers import PreTrainedModel
from transformers.integrations import PeftAdapterMixin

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
    pinned: frozenset[str] = frozenset()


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
    if name in store.pinned:
        return
    if name == store.active:
        _apply(model, settings)
    else:
        store.inactive[name] = settings


def active_name(model: PreTrainedModel) -> str | None:
    return _store(model).active


def activate(model: PreTrainedModel, name: str | None) -> None:
    store = _store(model)
    if name != store.active:
        wanted = settings_of(model, name)
        store.inactive[store.active] = settings_of(model, store.active)
        store.inactive.pop(name, None)
        store.active = name
        _apply(model, wanted)


def follow_layers(model: PreTrainedModel) -> None:
    """Activates the settings of the adapter that peft's layers apply. Of several at once, the first one counts."""
    kind = require("peft.tuners.tuners_utils", "peft").BaseTunerLayer
    enabled = (layer for layer in model.modules() if isinstance(layer, kind) and not layer.disable_adapters)
    activate(model, next((name for layer in enabled for name in layer.active_adapters), BASE))


def forget_deleted(model: PreTrainedModel) -> None:
    follow_layers(model)
    store = _store(model)
    left = (BASE, *getattr(model, "peft_config", ()))
    store.inactive = {name: settings for name, settings in store.inactive.items() if name in left}


def keep_only(model: PreTrainedModel, name: str | None) -> None:
    """For a model whose adapters are gone. The settings of `name` become its own."""
    activate(model, name)
    del vars(model)["_adapter_settings"]
    if not model.config.distilled:
        model.jump_proj = None


@contextlib.contextmanager
def pinned_settings(model: PreTrainedModel) -> Iterator[None]:
    """Meanwhile, loading into an adapter that the model has already replaces only its weights."""
    store = _store(model)
    store.pinned = frozenset(getattr(model, "peft_config", ()))
    try:
        yield
    finally:
        store.pinned = frozenset()


class AdapterSettingsMixin(PeftAdapterMixin):
    """transformers' own ways of switching adapters. `patches.py` has those of peft."""

    def set_adapter(self, adapter_name: list[str] | str) -> None:
        """As for any model. The adapter's layout, generation settings and prior become the model's."""
        names = {adapter_name} if isinstance(adapter_name, str) else set(adapter_name)
        if names <= set(getattr(self, "peft_config", ())):
            # transformers fails unless all adapters have the same `modules_to_save`, and only a distilled one has ours.
            require("peft.functional", "peft").set_adapter(self, adapter_name)
        else:
            # The name is unknown, so let transformers raise its usual error.
            super().set_adapter(adapter_name)
        follow_layers(self)

    def disable_adapters(self) -> None:
        """As for any model. The base model's layout, generation settings and prior come back."""
        super().disable_adapters()
        follow_layers(self)

    def enable_adapters(self) -> None:
        """Undoes `disable_adapters`."""
        super().enable_adapters()
        wrapper = require("peft.utils", "peft").ModulesToSaveWrapper
        for module in self.modules():
            if isinstance(module, wrapper):  # transformers disables these, and does not enable them again
                module.enable_adapters(True)
        follow_layers(self)

    def delete_adapter(self, adapter_names: list[str] | str) -> None:
        """As for any model. An adapter's settings go with it."""
        super().delete_adapter(adapter_names)
        forget_deleted(self)
