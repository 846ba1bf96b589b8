"""The small files beside the weights: generation settings, and what an adapter keeps of its own."""

import os
from collections.abc import Mapping
from pathlib import Path

from safetensors.torch import load_file, save_file
from transformers import PreTrainedModel
from transformers.utils import CONFIG_NAME, GENERATION_CONFIG_NAME

from hf_klflow.common.upstream import optional_file
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import ADJUSTABLE, KLFlowConfig

Source = str | os.PathLike[str]
# A config.json at the top of an adapter's folder would make transformers look for a whole model there.
ADAPTER_SETTINGS = "klflow"
PRIOR_NAME = "prior.safetensors"
ADAPTERS_FIELDS = ("canvas_layout", "bos_token_id", "eos_token_id", "pad_token_id", *ADJUSTABLE)
_HUB_OPTIONS = ("cache_dir", "force_download", "proxies", "local_files_only", "token", "revision", "subfolder")


def hub_options(given: Mapping[str, object]) -> dict[str, object]:
    return {name: given[name] for name in _HUB_OPTIONS if given.get(name) is not None}


def save_adapter_settings(model: PreTrainedModel, folder: Source) -> None:
    """An adapter may have been trained with another layout than its base model's, so it keeps its own."""
    path = Path(folder, ADAPTER_SETTINGS)
    path.mkdir(parents=True, exist_ok=True)
    model.config.to_json_file(path / CONFIG_NAME)
    model.generation_config.save_pretrained(path)
    if model.config.parent:  # which has no unigram of its own to fall back on
        save_file({"log_unigram": model.log_unigram.float().cpu()}, path / PRIOR_NAME)


def _inside(options: Mapping[str, object]) -> dict[str, object]:
    return {**options, "subfolder": Path(str(options.get("subfolder", "")), ADAPTER_SETTINGS).as_posix()}


def adapters_own_config(source: Source, options: Mapping[str, object]) -> KLFlowConfig | None:
    """The configuration of the model on which the adapter was trained."""
    path = optional_file(source, CONFIG_NAME, **_inside(options))
    return KLFlowConfig.from_json_file(path) if path else None


def load_adapter_settings(model: PreTrainedModel, source: Source, options: Mapping[str, object]) -> None:
    if (settings := saved_settings(source, _inside(options))) and (own := adapters_own_config(source, options)):
        model.generation_config = settings
        model.config.update({name: getattr(own, name) for name in ADAPTERS_FIELDS})
        if path := model.config.parent and optional_file(source, PRIOR_NAME, **_inside(options)):
            prior = load_file(path)["log_unigram"]
            model.log_unigram.fill_(prior.min())[: len(prior)].copy_(prior)  # the model may have more tokens


def saved_settings(source: Source, options: dict[str, object]) -> KLFlowGenerationConfig | None:
    if optional_file(source, GENERATION_CONFIG_NAME, **options):
        try:
            return KLFlowGenerationConfig.from_pretrained(source, **options)
        except (ValueError, TypeError) as error:
            raise ValueError(f"The {GENERATION_CONFIG_NAME} at {source} cannot be used: {error}") from error
    return None
