"""Saving and loading: a saved model carries its code, and nothing that is damaged loads as random weights."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from transformers import GenerationConfig, PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import CONFIG_NAME, SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME

from hf_klflow.common.hardware import with_default_dtype
from hf_klflow.common.upstream import attention_of, named_adapter, optional_file
from hf_klflow.generation.precedence import change_saved_settings
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.adapters.files import (
    adapters_own_config,
    base_of,
    fetching_base,
    is_ordinary_adapter,
    separate_base,
)
from hf_klflow.model.adapters.merging import refuse_unmerged, unwrapped
from hf_klflow.model.adapters.mixin import AdapterMixin
from hf_klflow.model.adapters.settings import ADAPTERS_FIELDS
from hf_klflow.model.adapters.storing import complete_adapter
from hf_klflow.model.configuration_klflow import ADJUSTABLE, KLFlowConfig
from hf_klflow.model.parents.conversion import describe, find_tokenizer, load_parent
from hf_klflow.model.parents.quantization import for_converted_model, keep_narrow_layers_unpacked
from hf_klflow.model.storage.cards import hand_down_card, inherit_card
from hf_klflow.model.storage.files import (
    LoadingInfo,
    Source,
    at_home,
    hub_options,
    reading_weights,
    refuse_random_weights,
    saved_settings,
)
from hf_klflow.model.storage.pushing import staged_and_pushed


def _is_other_model(source: Source, options: Mapping[str, object]) -> bool:
    if isinstance(options.get("config"), KLFlowConfig) and not options["config"].parent:  # type: ignore[attr-defined]
        return False
    if (base := separate_base(source, options)) and is_ordinary_adapter(source, options):
        return _is_other_model(base.name, base.options(options))
    return KLFlowConfig.get_config_dict(source, **hub_options(options))[0].get("model_type", "klflow") != "klflow"


def _stored(name: str, source: Source | None, options: Mapping[str, object]) -> object:
    """A field of the configuration that `from_pretrained` is going to use."""
    if source is None or isinstance(options.get("config"), KLFlowConfig):
        return getattr(options.get("config"), name, None)
    return KLFlowConfig.get_config_dict(source, **hub_options(options))[0].get(name)


def _adjustments(options: Mapping[str, Any], own: KLFlowConfig | None) -> dict[str, Any]:
    """What the caller sets, by name or in a config. What an adapter's `own` config says too is the adapter's."""
    config = vars(options["config"]) if isinstance(options.get("config"), KLFlowConfig) else {}
    given = {name: value for name, value in config.items() if own is None or value != getattr(own, name, None)}
    return {name: value for name, value in {**given, **options}.items() if name in ADJUSTABLE}


def _without_adapters_fields(
    config: KLFlowConfig, own: KLFlowConfig, source: Source, options: Mapping[str, object]
) -> KLFlowConfig:
    """The Auto classes pass a config with an adapter's `own` fields. Its base model, at `source`, keeps what it had."""
    stored = KLFlowConfig.get_config_dict(source, **hub_options(options))[0]
    base = KLFlowConfig.from_dict(stored)
    config = copy.deepcopy(config)
    config.update(
        {name: getattr(base, name) for name in ADAPTERS_FIELDS if getattr(config, name) == getattr(own, name)}
    )
    return config


def _for_parent(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the options of `from_pretrained` that a parent is loaded with."""
    config = options.get("config")
    attention = isinstance(config, KLFlowConfig) and attention_of(config)  # the Auto classes put it there
    passed = {name: value for name, value in options.items() if name[0] != "_" and name not in (*ADJUSTABLE, "config")}
    return {"attn_implementation": attention, **passed} if attention else passed


class KLFlowPreTrainedModel(AdapterMixin, PreTrainedModel):
    config: KLFlowConfig
    generation_config: KLFlowGenerationConfig
    config_class = KLFlowConfig
    generation_config_class = KLFlowGenerationConfig

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Source | None, *args: object, **kwargs: Any) -> Self:
        """As for any model, but from safetensors only, and a missing weight is an error rather than a random one.

        A causal or masked language model is converted, as by `from_language_model`. Unless `dtype` names one,
        half precision that this machine would emulate is loaded as float32.
        """
        source = pretrained_model_name_or_path and at_home(pretrained_model_name_or_path)
        wants_info = kwargs.pop("output_loading_info", False)
        adapter_options = hub_options({**kwargs, **(kwargs.get("adapter_kwargs") or {})})
        adapter = named_adapter(kwargs.pop("adapter_kwargs", None)) or source
        adapter_name = kwargs.pop("adapter_name", "default")
        base = None if adapter is None else base_of(adapter, adapter_options)
        own = adapters_own_config(adapter, adapter_options) if base and adapter else None
        if base and source and adapter == source:
            with reading_weights(source):
                if is_ordinary_adapter(source, kwargs) and _is_other_model(source, kwargs):
                    # An ordinary adapter is merged into the parent.
                    base = None
                elif not Path(source, CONFIG_NAME).exists():
                    source = base.name
                    kwargs = base.options(kwargs)
        use_cache = kwargs.pop("use_cache", True)
        chosen = _adjustments(kwargs, own)
        with fetching_base(adapter if base else None, source):
            converts = source is not None and _is_other_model(source, kwargs)
        if source is not None and converts:
            if adapter and own and own.parent:
                masked = own.parent["kind"] == "masked"  # its mask token may be known only to the adapter's tokenizer
                kwargs.setdefault("tokenizer", find_tokenizer(adapter, **adapter_options) if masked else None)
            model, info = cls._from_parent(source, chosen, **_for_parent(kwargs))
        else:
            if source is not None and own and isinstance(kwargs.get("config"), KLFlowConfig):
                kwargs["config"] = _without_adapters_fields(kwargs["config"], own, source, kwargs)
            model, info = cls._from_weights(source, *args, **kwargs)
        if base and not model._holds_adapter():  # transformers loads one that lies beside the weights
            loaded = model.load_adapter(adapter, adapter_name, adapter_kwargs=adapter_options)
            info["unexpected_keys"] |= loaded.unexpected_keys
        if base:
            # Settings that the caller passed override the adapter's.
            model.config.update(chosen)
        model.generation_config.use_cache &= use_cache is not False
        return (model, info) if wants_info else model  # type: ignore[return-value]

    @classmethod
    def from_language_model(
        cls, model: Source | PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None = None, **kwargs: object
    ) -> Self:
        """A KL-Flow model whose network is a pretrained causal or masked language model, and whose logits are its.

        Args:
            model: A Hub name, a folder, or a loaded model. That is not copied: it loses its dropout, and training
                changes its weights. The name or folder of an adapter gives its base model, with the adapter merged.
            tokenizer: Gives a masked parent's special tokens. By default the one beside the model, or else
                `mask_token_id` in its config.
            kwargs: For the parent's `from_pretrained`, such as `dtype`, `revision` or `quantization_config`.
        """
        if isinstance(model, str | os.PathLike):
            return cls._from_parent(at_home(model), {}, tokenizer=tokenizer, **kwargs)[0]
        parent = unwrapped(model)
        if not isinstance(parent, PreTrainedModel):
            raise TypeError(f"model must be a name, a folder or a model of transformers, not a {type(model).__name__}.")
        if kwargs:
            raise TypeError(f"{', '.join(kwargs)} is for loading a model, and this one is loaded already.")
        return cls(describe(parent, parent.name_or_path, tokenizer, {}), parent=parent).eval()

    @classmethod
    def _from_parent(cls, source: Source, adjustments: Mapping[str, Any], **kwargs: Any) -> tuple[Self, LoadingInfo]:
        tokenizer = kwargs.pop("tokenizer", None)
        parent, info = load_parent(source, **kwargs)
        model = cls(describe(parent, os.fspath(source), tokenizer, hub_options(kwargs)), parent=parent).eval()
        if adjustments.get("max_position_embeddings", 0) > model.config.max_position_embeddings:
            raise ValueError(f"{source} holds {model.config.max_position_embeddings} tokens, and no more.")
        model.config.update(adjustments)
        model.config.validate()
        return model, info

    @classmethod
    def _from_weights(cls, source: Source | None, *args: object, **kwargs: object) -> tuple[Self, LoadingInfo]:
        forced = {"use_safetensors": True, "output_loading_info": True, "ignore_mismatched_sizes": True}
        if source is not None and not os.path.isdir(source) and not kwargs.get("variant"):
            options = hub_options(kwargs)
            names = (SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME)
            # Without this, transformers would ask the Hub to convert a pickle.
            if optional_file(source, CONFIG_NAME, **options) and not any(
                optional_file(source, n, **options) for n in names
            ):
                raise OSError(f"{source} has no {SAFE_WEIGHTS_NAME}. KL-Flow loads only safetensors files.")
        kwargs = with_default_dtype(kwargs, _stored("dtype", source, kwargs))
        if kwargs.get("quantization_config") and _stored("parent", source, kwargs):
            kwargs["quantization_config"] = for_converted_model(kwargs["quantization_config"])
        with reading_weights(source):
            model, info = super().from_pretrained(source, *args, **{**kwargs, **forced})
        refuse_random_weights(info, source, kwargs.get("ignore_mismatched_sizes"))
        keep_narrow_layers_unpacked(model)
        inherit_card(model, source)
        return model, info

    def adjust_generation_fn(
        self,
        generation_config: GenerationConfig | None,
        from_auto_class: bool,
        from_pipeline: str | None,
        source: Source | None,
        **kwargs: object,
    ) -> None:
        """Called by `from_pretrained` to load the saved settings. Without the file, the model's defaults stay."""
        if source is not None:
            self.generation_config = saved_settings(source, hub_options(kwargs)) or self.generation_config
        if generation_config is not None:
            change_saved_settings(self, {"generation_config": generation_config})

    def _holds_adapter(self) -> bool:
        """Whether transformers loaded one, and so saves it in place of the model."""
        try:
            return bool(self.active_adapters())
        except (ValueError, ImportError):
            return False

    def save_pretrained(
        self,
        save_directory: Source,
        is_main_process: bool = True,
        state_dict: object = None,
        push_to_hub: bool = False,
        *args: object,
        **kwargs: object,
    ) -> None:
        """As for any model. A whole model's code goes with it, and an adapter's settings go with the adapter.

        A save that fails leaves what the folder held.
        """
        refuse_unmerged(self, "saved")
        with staged_and_pushed(self, save_directory, push_to_hub, kwargs) as folder:
            super().save_pretrained(folder, is_main_process, state_dict, False, *args, **kwargs)
            if self.should_save_on_this_rank(is_main_process):
                if self._holds_adapter():
                    complete_adapter(self, folder, self.active_adapters()[0])
                hand_down_card(self, folder)
