"""Our adapters, as the Auto classes and `PeftModel` meet them."""

import contextlib
import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import AutoConfig

from hf_klflow.model.adapters import base_of, make_portable, make_room_for, point_at_base
from hf_klflow.model.bundled import portable_name
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.files import (
    ADAPTERS_FIELDS,
    Source,
    adapters_own_config,
    hub_options,
    load_adapter_settings,
    save_adapter_settings,
)
from hf_klflow.model.modeling_klflow import KLFlowModel

if TYPE_CHECKING:
    from peft import PeftModel


def is_ours(source: Source, options: Mapping[str, object]) -> bool:
    """Whether `source` is an adapter that has our settings, or whose base is a bundled model."""
    with contextlib.suppress(OSError, json.JSONDecodeError):  # the caller's own attempt reports that
        if base := base_of(source, options):
            return bool(portable_name(base.written or "") or adapters_own_config(source, hub_options(options)))
    return False


def config_of(source: Source, options: Mapping[str, object]) -> object:
    """What `AutoConfig.from_pretrained(source, **options)` returns for one of our adapters."""
    base, own = base_of(source, options), adapters_own_config(source, hub_options(options))
    assert base is not None
    given = {name: value for name, value in options.items() if name not in ("trust_remote_code", "code_revision")}
    values, rest = KLFlowConfig.get_config_dict(base.name, **base.options(given))
    if not values:
        raise OSError(f"The adapter at {source} needs the base model {base.name}, which has no config.json.")
    if own is not None and values.get("model_type") == KLFlowConfig.model_type:
        values |= {name: getattr(own, name) for name in ADAPTERS_FIELDS}
    elif own is not None:
        values = own.to_dict()
    return KLFlowConfig.from_dict(values, **{**rest, "name_or_path": source})


def load_with_settings(
    load: Callable[..., "PeftModel"], model: KLFlowModel, model_id: Source, *args: object, **kwargs: object
) -> "PeftModel":
    """`PeftModel.from_pretrained`, with the adapter's vocabulary, layout, generation settings and prior."""
    options = hub_options(kwargs)
    make_room_for(model, model_id, options)
    wrapped = load(model, model_id, *args, **kwargs)
    load_adapter_settings(model, model_id, options)
    point_at_base(wrapped)
    return wrapped


def _was_resized(model: KLFlowModel) -> bool:
    """peft finds that out only if it can reach the Hub, though the base model is in the cache."""
    with contextlib.suppress(OSError, ValueError):
        if model.name_or_path:
            saved = AutoConfig.from_pretrained(model.name_or_path, local_files_only=True, trust_remote_code=False)
            return saved.get_text_config().vocab_size != model.config.vocab_size
    return False


def save_with_settings(save: Callable[..., None], wrapped: "PeftModel", *args: object, **kwargs: object) -> None:
    """`PeftModel.save_pretrained`, with all that `load_with_settings` needs on another machine."""
    call, model = inspect.signature(save).bind(wrapped, *args, **kwargs), wrapped.get_base_model()
    given: dict[str, Any] = call.arguments
    if given.get("save_embedding_layers", "auto") == "auto" and (
        (resized := _was_resized(model)) or model.config.parent
    ):
        given["save_embedding_layers"] = resized  # to find out, peft would read a parent's config as one of ours
    save(*call.args, **call.kwargs)
    if given.get("is_main_process", True):
        for name in given.get("selected_adapters") or wrapped.peft_config:
            folder = Path(given["save_directory"], "" if name == "default" else name)
            save_adapter_settings(model, folder)
            make_portable(folder)
