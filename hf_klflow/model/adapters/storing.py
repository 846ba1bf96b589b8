"""What goes with an adapter's weights when they are saved or loaded, whether peft or transformers does that."""

import contextlib
import copy
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from safetensors import safe_open
from safetensors.torch import load_file, save_file
from transformers import PreTrainedModel
from transformers.utils import ADAPTER_CONFIG_NAME, ADAPTER_SAFE_WEIGHTS_NAME, CONFIG_NAME

from hf_klflow.common.upstream import optional_file
from hf_klflow.model.adapters.files import adapters_own_config, inside_settings, is_ordinary_adapter
from hf_klflow.model.adapters.settings import (
    ADAPTERS_FIELDS,
    BASE,
    active_name,
    fitted_prior,
    set_settings,
    settings_of,
    watch_layers,
)
from hf_klflow.model.bundled import portable_name
from hf_klflow.model.jumps import add_jump_module
from hf_klflow.model.storage.cards import CARD, inherit_card
from hf_klflow.model.storage.files import ADAPTER_SETTINGS, Source, reading_weights, saved_settings

PRIOR_NAME = "prior.safetensors"


def save_adapter_settings(model: PreTrainedModel, folder: Source, name: str | None = None) -> None:
    """An adapter may have been trained with another layout than its base model's. By default it is the active one."""
    settings = settings_of(model, name or active_name(model))
    config = copy.copy(model.config)
    config.update(settings.fields)
    path = Path(folder, ADAPTER_SETTINGS)
    settings.generation_config.save_pretrained(path)
    config.to_json_file(path / CONFIG_NAME)
    if config.parent:  # which has no unigram of its own to fall back on
        prior = fitted_prior(settings.log_unigram, config.vocab_size)
        save_file({"log_unigram": prior.float().cpu()}, path / PRIOR_NAME)


def complete_adapter(model: PreTrainedModel, folder: Path, name: str) -> None:
    """Adds its settings to a saved adapter, and takes out this machine's path to a bundled model."""
    save_adapter_settings(model, folder, name)
    listing = json.loads((folder / ADAPTER_CONFIG_NAME).read_text(encoding="utf-8"))
    if base := portable_name(listing.get("base_model_name_or_path") or ""):
        listing["base_model_name_or_path"] = base
        (folder / ADAPTER_CONFIG_NAME).write_text(json.dumps(listing, indent=2), encoding="utf-8")
        (folder / CARD).unlink(missing_ok=True)  # peft's blank one, which has that path too


@contextlib.contextmanager
def loading_adapter(model: PreTrainedModel, source: Source, options: Mapping[str, object], name: str) -> Iterator[None]:
    """Goes around the loading of an adapter's weights. What its files do not say is as for the base model."""
    with reading_weights(source):
        make_room_for(model, source, options)
        yield
    watch_layers(model)
    settings = copy.deepcopy(settings_of(model, BASE))
    if own := adapters_own_config(source, options):
        inside = inside_settings(options)
        settings.fields |= {each: getattr(own, each) for each in ADAPTERS_FIELDS}
        settings.fields |= {"distilled": True} if own.distilled else {}
        settings.generation_config = saved_settings(source, inside) or settings.generation_config
        if path := model.config.parent and optional_file(source, PRIOR_NAME, **inside):
            settings.log_unigram = load_file(path)["log_unigram"]
    set_settings(model, name, settings)
    inherit_card(model, source)
    for config in model.peft_config.values():
        if portable_name(config.base_model_name_or_path or ""):  # to save the adapter, peft reads its base's config
            config.base_model_name_or_path = model.name_or_path


def make_room_for(model: PreTrainedModel, source: Source, options: Mapping[str, object]) -> None:
    """Gives the model the weights that an adapter holds whole, and that its base may lack."""
    if model.config.parent and is_ordinary_adapter(source, options):
        raise ValueError(
            f"The adapter at {source} was trained on a plain language model, not on a KL-Flow model. Pass it to "
            "KLFlowModel.from_pretrained, which merges it into its base model and converts that."
        )
    fit_vocabulary(model, source, options)
    if (own := adapters_own_config(source, options)) and own.distilled:
        add_jump_module(model)


def fit_vocabulary(model: PreTrainedModel, source: Source, options: Mapping[str, object]) -> None:
    """An adapter that was trained after tokens were added holds whole embeddings, and the model gets their size."""
    embedding = model.get_input_embeddings()
    place = next(name for name, module in model.named_modules() if module is embedding)
    whole = re.compile(rf"{re.escape(place)}(\.(base_layer|original_module|token_adapter))*\.weight$")
    if not (path := optional_file(source, ADAPTER_SAFE_WEIGHTS_NAME, **options)):
        return
    with safe_open(path, "pt") as weights:
        sizes = [weights.get_slice(key).get_shape()[0] for key in filter(whole.search, weights.keys())]
    if sizes and sizes[0] != len(embedding.weight):
        if getattr(model, "peft_config", None):
            raise ValueError(
                f"The adapter at {source} was trained with {sizes[0]:,} tokens, and the adapters that the model has "
                f"already use {len(embedding.weight):,}. Load it on a model of its own."
            )
        model.resize_token_embeddings(sizes[0], mean_resizing=False)
    elif (own := adapters_own_config(source, options)) and own.vocab_size > model.config.vocab_size:
        raise OSError(
            f"The adapter at {source} was trained with {own.vocab_size:,} tokens, and holds no embeddings for them: "
            f"the model has {model.config.vocab_size:,}. Load the model that it was trained on, and call load_adapter."
        )
