"""Our adapters, as the Auto classes and peft meet them.

peft handles an adapter's weights, and has no hook that tells a model what became of them. `patch_peft` lists the
methods that are wrapped for that. Each wrapper gets peft's own function, and is used only for our models.
"""

import contextlib
import copy
import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import nn
from transformers import AutoConfig

from hf_klflow.common.upstream import extend_peft, forget_adapters
from hf_klflow.model.adapters.experts import target_experts
from hf_klflow.model.adapters.files import adapters_own_config, base_of, fetching_base, separate_base
from hf_klflow.model.adapters.merging import untie_adapted_head
from hf_klflow.model.adapters.settings import (
    ADAPTERS_FIELDS,
    BASE,
    follow_layers,
    forget,
    keep_only,
    set_settings,
    settings_of,
    watch_layers,
)
from hf_klflow.model.adapters.storing import complete_adapter, loading_adapter, make_room_for
from hf_klflow.model.bundled import portable_name
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.parents.conversion import portable_config
from hf_klflow.model.storage.cards import hand_down_card
from hf_klflow.model.storage.files import Source, hub_options
from hf_klflow.model.storage.saving import staged

if TYPE_CHECKING:
    from peft import PeftModel
    from peft.tuners.tuners_utils import BaseTuner

Method = Callable[..., Any]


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
        values |= {name: getattr(own, name) for name in ADAPTERS_FIELDS}
    elif own is not None:
        values = own.to_dict()
    return KLFlowConfig.from_dict(values, **{**rest, "name_or_path": source})


def _inside(owner: nn.Module) -> Any:
    """The model in a `PeftModel` or in its tuner. Unlike `get_base_model`, this needs no active adapter."""
    tuner = dict(owner.named_children()).get("base_model", owner)
    return dict(tuner.named_children()).get("model", tuner)


def _wrap(wrap: Method, model: KLFlowModel, model_id: Source, *args: object, **kwargs: object) -> "PeftModel":
    """peft wraps the model's modules before it calls `load_adapter`, so they must all be there by now."""
    make_room_for(model, model_id, hub_options(kwargs))
    return wrap(model, model_id, *args, **kwargs)


def _load(
    load: Method, wrapped: "PeftModel", model_id: Source, adapter_name: str, *args: object, **kwargs: object
) -> object:
    with loading_adapter(_inside(wrapped), model_id, hub_options(kwargs), adapter_name):
        return load(wrapped, model_id, adapter_name, *args, **kwargs)


def _was_resized(model: KLFlowModel) -> bool:
    """peft finds that out only if it can reach the Hub, though the base model is in the cache."""
    with contextlib.suppress(OSError, ValueError):
        if model.name_or_path:
            saved = AutoConfig.from_pretrained(model.name_or_path, local_files_only=True, trust_remote_code=False)
            return saved.get_text_config().vocab_size != model.config.vocab_size
    return False


def _save(save: Method, wrapped: "PeftModel", *args: object, **kwargs: object) -> None:
    call = inspect.signature(save).bind(wrapped, *args, **kwargs)
    model = _inside(wrapped)
    given: dict[str, Any] = call.arguments
    if given.get("save_embedding_layers", "auto") == "auto" and (
        (resized := _was_resized(model)) or model.config.parent
    ):
        given["save_embedding_layers"] = resized  # to find out, peft would read a parent's config as one of ours
    with staged(given["save_directory"]) as folder:
        given["save_directory"] = str(folder)
        save(*call.args, **call.kwargs)
        if given.get("is_main_process", True):
            for name in given.get("selected_adapters") or wrapped.peft_config:
                complete_adapter(model, Path(folder, "" if name == "default" else name), name)
            hand_down_card(model, folder)


def _inject(
    inject: Method, tuner: "BaseTuner", model: KLFlowModel, adapter_name: str, *args: object, **kwargs: object
) -> None:
    """A saved adapter never says "all-linear", so it keeps the targets that it was trained with."""
    peft_config = tuner.peft_config[adapter_name]
    if model.config.parent and getattr(peft_config, "target_modules", None) == "all-linear":
        target_experts(peft_config, model.get_submodule("backbone.parent"))
    forget(model, adapter_name)
    inject(tuner, model, adapter_name, *args, **kwargs)
    object.__setattr__(model, "peft_tuner", tuner)  # and not as a child module
    watch_layers(model)


def _switch(switch: Method, layer: nn.Module, *args: object, **kwargs: object) -> None:
    switch(layer, *args, **kwargs)
    follow_layers(layer.klflow_model)


def _merge(merge: Method, tuner: "BaseTuner", *args: object, **kwargs: object) -> object:
    model = tuner.model
    if model.config.parent and untie_adapted_head(parent := model.get_submodule("backbone.parent")):
        model.config.parent["config"] = portable_config(parent.config)
        model.all_tied_weights_keys = {}
    return merge(tuner, *args, **kwargs)


def _merge_and_unload(merge: Method, tuner: "BaseTuner", *args: object, **kwargs: object) -> KLFlowModel:
    """The model keeps the settings of the first adapter that is merged."""
    names = inspect.signature(merge).bind(tuner, *args, **kwargs).arguments.get("adapter_names")
    kept = next(iter(names or tuner.active_adapters), BASE)
    return _unload(lambda _: _merge(merge, tuner, *args, **kwargs), tuner, kept)


def _unload(unload: Method, tuner: "BaseTuner", kept: str | None = BASE) -> KLFlowModel:
    model = unload(tuner)
    keep_only(model, kept)
    forget_adapters(model)
    model.peft_tuner = None
    return model


def _combine(combine: Method, tuner: "BaseTuner", *args: object, **kwargs: object) -> None:
    """The new adapter gets the settings of the first one that it is made of."""
    given = inspect.signature(combine).bind(tuner, *args, **kwargs).arguments
    combine(tuner, *args, **kwargs)
    set_settings(tuner.model, given["adapter_name"], copy.deepcopy(settings_of(tuner.model, given["adapters"][0])))


def patch_peft() -> None:
    from peft import IA3Model, LoraModel, PeftModel
    from peft.tuners.ln_tuning.layer import LNTuningLayer
    from peft.tuners.tuners_utils import BaseTuner, BaseTunerLayer

    def is_watched(layer: nn.Module) -> bool:
        return "klflow_model" in vars(layer)

    def holds_ours(owner: nn.Module) -> bool:
        return isinstance(_inside(owner), KLFlowModel)

    extend_peft(PeftModel, lambda model: isinstance(model, KLFlowModel), from_pretrained=_wrap)
    extend_peft(PeftModel, holds_ours, load_adapter=_load, save_pretrained=_save)
    extend_peft(BaseTuner, holds_ours, inject_adapter=_inject, unload=_unload)
    extend_peft(BaseTuner, holds_ours, merge_adapter=_merge, merge_and_unload=_merge_and_unload)
    extend_peft(BaseTunerLayer, is_watched, set_adapter=_switch, enable_adapters=_switch)
    extend_peft(LNTuningLayer, is_watched, enable_adapters=_switch)  # it does not call its base class
    for tuner in (LoraModel, IA3Model):
        extend_peft(tuner, holds_ours, add_weighted_adapter=_combine)
