"""Our adapters, as the Auto classes and `PeftModel` meet them."""

import contextlib
import copy
import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import AutoConfig

from hf_klflow.model.adapters import settings as adapter_settings
from hf_klflow.model.adapters.experts import target_experts
from hf_klflow.model.adapters.files import (
    base_of,
    fetching_base,
    make_portable,
    make_room_for,
    point_at_base,
    separate_base,
)
from hf_klflow.model.bundled import portable_name
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.storage.files import (
    Source,
    adapters_own_config,
    hub_options,
    load_adapter_settings,
    save_adapter_settings,
)

if TYPE_CHECKING:
    from peft import PeftConfig, PeftModel
    from peft.tuners.tuners_utils import BaseTuner


def is_ours(source: Source, options: Mapping[str, object]) -> bool:
    """Whether `source` is an adapter that has our settings, or whose base is a bundled model."""
    with contextlib.suppress(OSError, json.JSONDecodeError):  # the caller's own attempt reports that
        if base := base_of(source, options):
            return bool(portable_name(base.written or "") or adapters_own_config(source, hub_options(options)))
    return False


def config_of(source: Source, options: Mapping[str, object]) -> object:
    """What `AutoConfig.from_pretrained(source, **options)` returns for one of our adapters."""
    base = base_of(source, options)
    own = adapters_own_config(source, hub_options(options))
    assert base is not None
    given = {name: value for name, value in options.items() if name not in ("trust_remote_code", "code_revision")}
    with fetching_base(source, base.name):
        values, rest = KLFlowConfig.get_config_dict(base.name, **base.options(given))
    if not values and not (own and separate_base(base.name, base.options(given))):  # a parent may be an adapter too
        raise OSError(f"The adapter at {source} needs the base model {base.name}, which has no config.json.")
    if own is not None and values.get("model_type") == KLFlowConfig.model_type:
        values |= {name: getattr(own, name) for name in adapter_settings.ADAPTERS_FIELDS}
    elif own is not None:
        values = own.to_dict()
    return KLFlowConfig.from_dict(values, **{**rest, "name_or_path": source})


def wrap_with_room(
    wrap: Callable[..., "PeftModel"], model: KLFlowModel, model_id: Source, *args: object, **kwargs: object
) -> "PeftModel":
    """`PeftModel.from_pretrained`, which wraps the model's modules before it calls `load_adapter`."""
    make_room_for(model, model_id, hub_options(kwargs))
    return wrap(model, model_id, *args, **kwargs)


def load_with_settings(
    load: Callable[..., object],
    wrapped: "PeftModel",
    model_id: Source,
    adapter_name: str,
    *args: object,
    **kwargs: object,
) -> object:
    """`PeftModel.load_adapter`, with the adapter's vocabulary, layout, generation settings and prior."""
    model = wrapped.get_base_model()
    options = hub_options(kwargs)
    make_room_for(model, model_id, options)
    result = load(wrapped, model_id, adapter_name, *args, **kwargs)
    load_adapter_settings(model, model_id, options, adapter_name)
    point_at_base(wrapped)
    return result


def _was_resized(model: KLFlowModel) -> bool:
    """peft finds that out only if it can reach the Hub, though the base model is in the cache."""
    with contextlib.suppress(OSError, ValueError):
        if model.name_or_path:
            saved = AutoConfig.from_pretrained(model.name_or_path, local_files_only=True, trust_remote_code=False)
            return saved.get_text_config().vocab_size != model.config.vocab_size
    return False


def save_with_settings(save: Callable[..., None], wrapped: "PeftModel", *args: object, **kwargs: object) -> None:
    """`PeftModel.save_pretrained`, with all that `load_with_settings` needs on another machine."""
    call = inspect.signature(save).bind(wrapped, *args, **kwargs)
    model = wrapped.get_base_model()
    given: dict[str, Any] = call.arguments
    if given.get("save_embedding_layers", "auto") == "auto" and (
        (resized := _was_resized(model)) or model.config.parent
    ):
        given["save_embedding_layers"] = resized  # to find out, peft would read a parent's config as one of ours
    save(*call.args, **call.kwargs)
    if given.get("is_main_process", True):
        for name in given.get("selected_adapters") or wrapped.peft_config:
            folder = Path(given["save_directory"], "" if name == "default" else name)
            save_adapter_settings(model, folder, name)
            make_portable(folder)


def switch_with_settings(switch: Callable[..., None], tuner: "BaseTuner", *args: object, **kwargs: object) -> None:
    """A method that sets, disables or enables adapters. peft also calls one when it adds an adapter."""
    switch(tuner, *args, **kwargs)
    adapter_settings.follow_layers(tuner.model)


def delete_with_settings(delete: Callable[..., None], tuner: "BaseTuner", *args: object, **kwargs: object) -> None:
    delete(tuner, *args, **kwargs)
    adapter_settings.forget_deleted(tuner.model)


def unload_with_settings(unload: Callable[..., KLFlowModel], tuner: "BaseTuner") -> KLFlowModel:
    model = unload(tuner)
    adapter_settings.keep_only(model, adapter_settings.BASE)
    return model


def merge_with_settings(
    merge: Callable[..., KLFlowModel], tuner: "BaseTuner", *args: object, **kwargs: object
) -> KLFlowModel:
    """`merge_and_unload`. The model keeps the settings of the first adapter that is merged."""
    names = (
        inspect.signature(merge).bind(tuner, *args, **kwargs).arguments.get("adapter_names") or tuner.active_adapters
    )
    model = merge(tuner, *args, **kwargs)
    adapter_settings.keep_only(model, next(iter(names), adapter_settings.BASE))
    return model


def combine_with_settings(combine: Callable[..., None], tuner: "BaseTuner", *args: object, **kwargs: object) -> None:
    """`add_weighted_adapter`. The new adapter gets the settings of the first one that it is made of."""
    given = inspect.signature(combine).bind(tuner, *args, **kwargs).arguments
    model = tuner.model
    combine(tuner, *args, **kwargs)
    settings = copy.deepcopy(adapter_settings.settings_of(model, given["adapters"][0]))
    adapter_settings.set_settings(model, given["adapter_name"], settings)


def inject_with_experts(
    inject: Callable[..., None],
    tuner: "BaseTuner",
    model: KLFlowModel,
    adapter_name: str,
    *args: object,
    **kwargs: object,
) -> None:
    """`inject_adapter`. A saved adapter never says "all-linear", so it keeps the targets that it was trained with."""
    peft_config: PeftConfig = tuner.peft_config[adapter_name]
    if model.config.parent and getattr(peft_config, "target_modules", None) == "all-linear":
        target_experts(peft_config, model.get_submodule("backbone.parent"))
    inject(tuner, model, adapter_name, *args, **kwargs)
