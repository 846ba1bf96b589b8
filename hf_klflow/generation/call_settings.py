"""The settings of one call, from those that the model saved and those that the call names."""

import copy
from collections.abc import Mapping
from typing import Protocol

from transformers import GenerationConfig, PreTrainedConfig

from hf_klflow.common.checks import check_integer
from hf_klflow.flow.noise import resolve_seed
from hf_klflow.generation.decoders import decoder_class
from hf_klflow.generation.settings import KLFlowGenerationConfig, named_tokens, with_implied
from hf_klflow.text.layout import Layout


class HasSettings(Protocol):
    @property
    def config(self) -> PreTrainedConfig: ...

    @property
    def generation_config(self) -> KLFlowGenerationConfig: ...


def _given_settings(given: GenerationConfig, own: KLFlowGenerationConfig, layout: Layout) -> KLFlowGenerationConfig:
    """transformers' own config names only what it changes, so the rest stays the model's."""
    if isinstance(given, KLFlowGenerationConfig):
        return copy.copy(given)
    if not isinstance(given, GenerationConfig):
        raise TypeError(f"generation_config must be a KLFlowGenerationConfig, but is a {type(given).__name__}.")
    named = {name: value for name, value in vars(given).items() if value is not None and name[0] != "_"}
    named.pop("transformers_version", None)
    return _override(copy.copy(own), named, layout)


def _asks_for_variety(changes: Mapping[str, object], sampler: object, layout: Layout) -> bool:
    """Whether a call wants texts that differ, where a saved top_k=1 would give it only one.

    In free text the flow's noise varies the text by itself, and top_k=1 is the paper's choice.
    """
    noiseless = not decoder_class(str(sampler)).starts_from_noise
    if "do_sample" in changes:
        return bool(changes["do_sample"]) and (noiseless or bool(layout.answer_tokens))
    return noiseless and changes.get("num_return_sequences", 1) != 1


def _steps_for_lanes(changes: dict[str, object]) -> dict[str, object]:
    """A block of lanes takes as many calls as a lane is wide, so there the number of steps sets the width."""
    steps = changes["num_inference_steps"]
    if changes.get("lane_tokens") not in (None, steps):
        raise ValueError("num_inference_steps and lane_tokens both set the width of lanes. Pass one of them.")
    return {"lane_tokens": steps}


def _pace(saved: KLFlowGenerationConfig, changes: dict[str, object], layout: Layout) -> dict[str, object]:
    """Three settings say how many calls a block takes. Those that a call names switch the saved ones off."""
    if "num_inference_steps" in changes:
        untrained_lanes = saved.sampler == "lanes" and layout.lane_tokens is None
        sampler = changes.get("sampler", "hybrid" if untrained_lanes else saved.sampler)
        if sampler == "lanes":
            return {"confidence_threshold": None, **changes, **_steps_for_lanes(changes)}
        if changes.get("tokens_per_step") is not None:
            raise ValueError("num_inference_steps and tokens_per_step both set the number of steps. Pass one of them.")
        return {"sampler": sampler, "tokens_per_step": None, "confidence_threshold": None, **changes}
    if "tokens_per_step" in changes:
        return {"confidence_threshold": None, **changes}
    if changes.get("confidence_threshold") is not None:
        return {"tokens_per_step": 1, **changes}
    return changes


def _override(settings: KLFlowGenerationConfig, given: Mapping[str, object], layout: Layout) -> KLFlowGenerationConfig:
    """Where two settings say the same thing, the one that the call names wins over the saved one."""
    changes = _pace(settings, with_implied(given), layout)
    if settings.top_k == 1 and _asks_for_variety(changes, changes.get("sampler", settings.sampler), layout):
        changes.setdefault("top_k", 0)
    if changes.get("max_length") is not None:
        changes.setdefault("max_new_tokens", None)
    if isinstance(most := changes.get("max_new_tokens"), int):
        changes.setdefault("min_new_tokens", min(settings.min_new_tokens or 0, most))
    settings.update(**changes)
    return settings


def resolve_settings(
    model: HasSettings, given: GenerationConfig | None, overrides: Mapping[str, object]
) -> KLFlowGenerationConfig:
    """The settings of one call: `overrides`, then the `given` config or else the model's."""
    layout = Layout.of(model.config)
    settings = _given_settings(given or model.generation_config, model.generation_config, layout)
    for name in ("eos_token_id", "pad_token_id"):
        for source in (model.generation_config, model.config):
            if getattr(settings, name) is None:
                setattr(settings, name, getattr(source, name))
    settings = _override(settings, overrides, layout)
    if not settings.do_sample:
        settings.update(top_k=1, temperature=1.0)
    for name, token in named_tokens(settings):
        check_integer(name, token, 0, model.config.vocab_size - 1)
    return settings


def is_open_ended(given: GenerationConfig | None, overrides: Mapping[str, object]) -> bool:
    return given is None and not overrides.keys() & {"max_new_tokens", "max_length"}


def call_seed(seed: int | None, settings: KLFlowGenerationConfig) -> int | None:
    """Greedy decoding draws no seed, so that it gives the same text every time."""
    return resolve_seed(seed) if settings.do_sample or seed is not None else None
