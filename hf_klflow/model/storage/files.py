"""The small files beside the weights: generation settings, and what an adapter keeps of its own."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path

from safetensors.torch import load_file, save_file
from transformers import PreTrainedModel
from transformers.utils import CONFIG_NAME, GENERATION_CONFIG_NAME

from hf_klflow.common.upstream import optional_file
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.adapters.settings import (
    ADAPTERS_FIELDS,
    BASE,
    active_name,
    fitted_prior,
    set_settings,
    settings_of,
)
from hf_klflow.model.configuration_klflow import KLFlowConfig

Source = str | os.PathLike[str]
# A config.json at the top of an adapter's folder would make transformers look for a whole model there.
ADAPTER_SETTINGS = "klflow"
PRIOR_NAME = "prior.safetensors"
_HUB_OPTIONS = ("cache_dir", "force_download", "proxies", "local_files_only", "token", "revision", "subfolder")


def hub_options(given: Mapping[str, object]) -> dict[str, object]:
    return {name: given[name] for name in _HUB_OPTIONS if given.get(name) is not None}


def save_adapter_settings(model: PreTrainedModel, folder: Source, name: str | None = None) -> None:
    """An adapter may have been trained with another layout than its base model's. By default it is the active one."""
    settings = settings_of(model, name or active_name(model))
    config = copy.copy(model.config)
    config.update(settings.fields)
    path = Path(folder, ADAPTER_SETTINGS)
    path.mkdir(parents=True, exist_ok=True)
    config.to_json_file(path / CONFIG_NAME)
    settings.generation_config.save_pretrained(path)
    if config.parent:  # which has no unigram of its own to fall back on
        prior = fitted_prior(settings.log_unigram, config.vocab_size)
        save_file({"log_unigram": prior.float().cpu()}, path / PRIOR_NAME)


def _inside(options: Mapping[str, object]) -> dict[str, object]:
    return {**options, "subfolder": Path(str(options.get("subfolder", "")), ADAPTER_SETTINGS).as_posix()}


def adapters_own_config(source: Source, options: Mapping[str, object]) -> KLFlowConfig | None:
    """The configuration of the model on which the adapter was trained."""
    path = optional_file(source, CONFIG_NAME, **_inside(options))
    return KLFlowConfig.from_json_file(path) if path else None


def load_adapter_settings(model: PreTrainedModel, source: Source, options: Mapping[str, object], name: str) -> None:
    """For the adapter that is now called `name`. What its files do not say is as for the base model."""
    settings = copy.deepcopy(settings_of(model, BASE))
    if own := adapters_own_config(source, options):
        settings.fields |= {each: getattr(own, each) for each in ADAPTERS_FIELDS}
        settings.fields |= {"distilled": True} if own.distilled else {}
        settings.generation_config = saved_settings(source, _inside(options)) or settings.generation_config
        if path := model.config.parent and optional_file(source, PRIOR_NAME, **_inside(options)):
            settings.log_unigram = load_file(path)["log_unigram"]
    set_settings(model, name, settings)


def saved_settings(source: Source, options: dict[str, object]) -> KLFlowGenerationConfig | None:
    if path := optional_file(source, GENERATION_CONFIG_NAME, **options):
        try:  # given a local folder and a subfolder, transformers would prefer the folder's own file
            return KLFlowGenerationConfig.from_pretrained(Path(path).parent)
        except (ValueError, TypeError) as error:
            raise ValueError(f"The {GENERATION_CONFIG_NAME} at {source} cannot be used: {error}") from error
    return None
