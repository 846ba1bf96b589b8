"""The files of a saved model: their names, how they are looked for, and the errors for damaged ones."""

import contextlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from transformers.utils import GENERATION_CONFIG_NAME

from hf_klflow.common.upstream import optional_file
from hf_klflow.generation.settings import KLFlowGenerationConfig

Source = str | os.PathLike[str]
LoadingInfo = dict[str, Any]  # what `output_loading_info` returns
# A config.json at the top of an adapter's folder would make transformers look for a whole model there.
ADAPTER_SETTINGS = "klflow"
ADAPTER_FILES = ("adapter_config.json", "adapter_model.safetensors", ADAPTER_SETTINGS)
MODEL_FILES = ("config.json", "generation_config.json", "model*.safetensors", "model.safetensors.index.json")
_HUB_OPTIONS = ("cache_dir", "force_download", "proxies", "local_files_only", "token", "revision", "subfolder")


def find(folder: Source, patterns: Iterable[str]) -> list[Path]:
    return [path for pattern in patterns for path in Path(os.path.expanduser(folder)).glob(pattern)]


def copy_into(folder: Source, paths: Iterable[Path]) -> None:
    os.makedirs(folder, exist_ok=True)
    for path in paths:
        (shutil.copytree if path.is_dir() else shutil.copy)(path, Path(folder, path.name))


def at_home(source: Source) -> Source:
    """A folder such as "~/model" by its real name, which transformers needs."""
    return path if str(source).startswith("~") and os.path.isdir(path := os.path.expanduser(source)) else source


def hub_options(given: Mapping[str, object]) -> dict[str, object]:
    return {name: given[name] for name in _HUB_OPTIONS if given.get(name) is not None}


def saved_settings(source: Source, options: dict[str, object]) -> KLFlowGenerationConfig | None:
    if path := optional_file(source, GENERATION_CONFIG_NAME, **options):
        try:  # given a local folder and a subfolder, transformers would prefer the folder's own file
            return KLFlowGenerationConfig.from_pretrained(Path(path).parent)
        except (ValueError, TypeError) as error:
            raise ValueError(f"The {GENERATION_CONFIG_NAME} at {source} cannot be used: {error}") from error
    return None


@contextlib.contextmanager
def reading_weights(source: Source | None) -> Iterator[None]:
    try:
        yield
    except SafetensorError as error:
        raise OSError(f"The weights at {source} are damaged: {error}") from error


def refuse_random_weights(info: LoadingInfo, source: Source | None, other_shapes: object) -> None:
    if info["mismatched_keys"] and not other_shapes:
        name, saved, wanted = min(info["mismatched_keys"])
        raise OSError(
            f"The weights at {source} have other shapes than the configuration gives: {name} is {list(saved)}, "
            f"not {list(wanted)}. The two do not belong together."
        )
    if missing := sorted(info["missing_keys"]):
        raise OSError(
            f"The checkpoint at {source} lacks {len(missing)} of the model's weights ({', '.join(missing[:3])}). "
            "It is damaged, or was saved with another configuration."
        )
