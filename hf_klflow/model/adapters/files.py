"""What an adapter's files say of the model under it: where that is, its tokenizer, and its configuration."""

import contextlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import safe_open
from transformers.utils import ADAPTER_CONFIG_NAME, ADAPTER_SAFE_WEIGHTS_NAME, CONFIG_NAME

from hf_klflow.common.upstream import optional_file
from hf_klflow.model.bundled import relocated
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.storage.files import ADAPTER_SETTINGS, Source, hub_options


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
    return Base(listing.get("base_model_name_or_path"), listing.get("revision"))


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


def inside_settings(options: Mapping[str, object]) -> dict[str, object]:
    return {**options, "subfolder": Path(str(options.get("subfolder", "")), ADAPTER_SETTINGS).as_posix()}


def adapters_own_config(source: Source, options: Mapping[str, object]) -> KLFlowConfig | None:
    """The configuration of the model on which the adapter was trained."""
    path = optional_file(source, CONFIG_NAME, **inside_settings(options))
    return KLFlowConfig.from_json_file(path) if path else None
