"""What an adapter's files say of the model under it: where that is, its tokenizer, and the size of its vocabulary."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard
from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor
from transformers import PreTrainedModel
from transformers.utils import ADAPTER_CONFIG_NAME, ADAPTER_SAFE_WEIGHTS_NAME, CONFIG_NAME

from hf_klflow.common.upstream import optional_file
from hf_klflow.model.bundled import portable_name, relocated
from hf_klflow.model.jumps import add_jump_module
from hf_klflow.model.storage.files import Source, adapters_own_config, hub_options

_BASE = "base_model_name_or_path"
_DORA = "lora_magnitude_vector"


@dataclass(frozen=True)
class Base:
    """An adapter's base model. `written` is its name in the adapter's files."""

    written: str | None
    revision: str | None

    @property
    def name(self) -> str:
        if not self.written:
            raise ValueError(
                "This adapter names no base model, because that had never been saved. Load the base yourself, and "
                "call its load_adapter."
            )
        return relocated(self.written)

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The caller's revision and subfolder are the adapter's, and do not apply to its base."""
        others = {name: value for name, value in given.items() if name not in ("revision", "subfolder")}
        return others | ({"revision": self.revision} if self.revision else {})


@contextlib.contextmanager
def fetching_base(adapter: Source | None, name: Source | None) -> Iterator[None]:
    """The Hub's own error would name a model that the user never asked for."""
    try:
        yield
    except OSError as error:
        if adapter is None or name is None or adapter == name or Path(name).is_dir():
            raise
        raise OSError(
            f"The adapter at {adapter} needs its base model {name}, which is not on this machine and could not be "
            f"downloaded. Go online once, or copy it into the Hugging Face cache. ({str(error).splitlines()[0]})"
        ) from error


def base_of(source: Source, options: Mapping[str, object]) -> Base | None:
    """`None` if `source` is no adapter."""
    if not (path := optional_file(source, ADAPTER_CONFIG_NAME, **hub_options(options))):
        return None
    listing = json.loads(Path(path).read_text(encoding="utf-8"))
    return Base(listing.get(_BASE), listing.get("revision"))


def is_ordinary_adapter(source: Source, options: Mapping[str, object]) -> bool:
    """Whether `source` is an adapter that has neither our settings nor the names of a converted model's weights."""
    options = hub_options(options)
    if not base_of(source, options) or adapters_own_config(source, options):
        return False
    if not (path := optional_file(source, ADAPTER_SAFE_WEIGHTS_NAME, **options)):
        return False
    with safe_open(path, "pt") as weights:
        return not any("backbone." in key for key in list(weights.keys()))


def is_klflow_adapter(source: Source) -> bool:
    """False too where `source` cannot be read: loading it then says why."""
    with contextlib.suppress(OSError):
        return bool(separate_base(source, {})) and not is_ordinary_adapter(source, {})
    return False


def separate_base(source: Source, options: Mapping[str, object]) -> Base | None:
    """An adapter's base model, unless that is in the adapter's own folder."""
    base = base_of(source, options)
    return None if base is None or optional_file(source, CONFIG_NAME, **hub_options(options)) else base


def tokenizer_source(source: str, options: Mapping[str, object]) -> tuple[str, dict[str, object]]:
    """The name and the Hub's options for the tokenizer. An adapter without one uses its base model's."""
    options = hub_options(options)
    if (base := base_of(source, options)) and not optional_file(source, "tokenizer_config.json", **options):
        found = base.name, base.options(options)
        return tokenizer_source(*found) if separate_base(source, options) else found
    return source, options


def make_portable(folder: Source) -> None:
    """Takes this machine's path to a bundled model out of a saved adapter, and out of the card that peft wrote."""
    path = Path(folder, ADAPTER_CONFIG_NAME)
    card_path = Path(folder, "README.md")
    listing = json.loads(path.read_text(encoding="utf-8"))
    if name := portable_name(listing.get(_BASE) or ""):
        path.write_text(json.dumps(listing | {_BASE: name}, indent=2), encoding="utf-8")
    if card_path.exists() and portable_name(str((card := ModelCard.load(card_path)).data.base_model)):
        card.data.base_model = None  # the Hub accepts only one of its own repositories there
        card.data.tags = [tag for tag in card.data.tags or () if not portable_name(tag)]
        card.save(card_path)


def point_at_base(model: PreTrainedModel) -> None:
    """When peft saves an adapter, it reads the base model's config, so it needs a bundled model's real place."""
    for config in model.peft_config.values():
        if portable_name(config.base_model_name_or_path or ""):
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


def renamed_weights(path: str) -> dict[str, Tensor] | None:
    """A DoRA adapter's weights. peft saves the magnitudes under a shorter name than transformers looks for."""
    with safe_open(path, "pt") as weights:
        if not any(key.endswith(_DORA) for key in list(weights.keys())):
            return None
    return {key + ".weight" * key.endswith(_DORA): tensor for key, tensor in load_file(path).items()}
