"""Which value a setting has in a call: the model's saved one, then the pipeline's constructor's, then the call's.

Settings that say the same thing in other words are one slot, so a later layer wins whichever of them it names.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from transformers import PreTrainedModel, PreTrainedTokenizerBase

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.call_settings import DEFAULTS, CallSettings, named_tokens
from hf_klflow.generation.decoders import decoder_class
from hf_klflow.generation.settings import named_in, needs_many_tokens, with_implied
from hf_klflow.text.layout import Layout

Layer = Mapping[str, Any]  # keyword arguments, which override a `generation_config` among them


class _Merge:
    """`values` has each setting's latest value, and `rank` the place of the layer that gave it. The saved one is 0."""

    def __init__(self, model: PreTrainedModel, layers: Sequence[Layer]) -> None:
        saved = model.generation_config
        whole = {name: getattr(saved, name, None) for name in DEFAULTS} | named_in(saved)
        self.values: dict[str, Any] = DEFAULTS | with_implied(whole)
        self.rank = dict.fromkeys(DEFAULTS, 0)
        self.keywords: list[dict[str, object]] = []
        for layer in layers:
            keywords = dict(layer)
            if (config := keywords.pop("generation_config", None)) is not None:
                self._add(named_in(config))
            self.keywords.append(self._add(keywords))
        layout = Layout.of(model.config)
        self._settle_pace(layout)
        self._settle_length()
        self._settle_variety(layout)

    def _add(self, given: Mapping[str, object]) -> dict[str, object]:
        named = with_implied(given)
        self.values |= named
        self.rank |= dict.fromkeys(named, max(self.rank.values()) + 1)
        return named

    def _beats(self, name: str, other: str) -> bool:
        return self.values[name] is not None and self.rank[name] > self.rank[other]

    def _settle_pace(self, layout: Layout) -> None:
        """A block of lanes takes as many calls as a lane is wide, so there the number of steps sets the width."""
        values = self.values
        steps = "num_inference_steps"
        untrained_lanes = values["sampler"] == "lanes" and layout.lane_tokens is None and not self.rank["sampler"]
        if untrained_lanes and self.rank[steps] and not self._beats("tokens_per_step", steps):
            values["sampler"] = "hybrid"
        in_lanes = values["sampler"] == "lanes"
        rival, slot = ("lane_tokens", "width of lanes") if in_lanes else ("tokens_per_step", "number of steps")
        for named in self.keywords:
            if steps in named and named.get(rival) is not None and not (in_lanes and named[rival] == named[steps]):
                raise ValueError(f"{steps} and {rival} both set the {slot}. Pass one of them.")
        if self._beats(steps, rival):
            values[rival] = values[steps] if in_lanes else None
        if self._beats(steps, "confidence_threshold") or self._beats("tokens_per_step", "confidence_threshold"):
            values["confidence_threshold"] = None
        alone = all(self._beats("confidence_threshold", other) for other in (steps, "tokens_per_step"))
        if alone and values["sampler"] == "confident":
            values["tokens_per_step"] = 1

    def _settle_length(self) -> None:
        values = self.values
        if self._beats("max_length", "max_new_tokens"):
            values["max_new_tokens"] = None
        least, most = values["min_new_tokens"], values["max_new_tokens"]
        if self._beats("max_new_tokens", "min_new_tokens") and isinstance(least, int) and isinstance(most, int):
            values["min_new_tokens"] = min(least, most)

    def _settle_variety(self, layout: Layout) -> None:
        """A model that is saved to take the most likely tokens gives way to a caller who wants texts that differ.

        In free text the flow's noise varies the text by itself, and top_k=1 is the paper's choice.
        """
        values = self.values
        noiseless = not decoder_class(values["sampler"]).starts_from_noise
        later = {name: value for name, value in values.items() if self._beats(name, "top_k")}
        several = noiseless and later.get("num_return_sequences", 1) != 1
        if several and not self.rank["do_sample"]:
            values["do_sample"] = True
        samples = later.get("do_sample") and (noiseless or layout.answer_tokens)
        insisted = any("top_k" in named for named in self.keywords)
        if values["top_k"] == 1 and not insisted and (several or samples or needs_many_tokens(later)):
            values["top_k"] = 0


def resolve_settings(
    model: PreTrainedModel, *layers: Layer, tokenizer: PreTrainedTokenizerBase | None = None
) -> CallSettings:
    """The settings of one call. Where nothing else names an end token, the tokenizer's serves."""
    merge = _Merge(model, layers)
    values = merge.values
    for name in ("eos_token_id", "pad_token_id"):
        sources = (model.generation_config, model.config, tokenizer if name == "eos_token_id" else None)
        tokens = [values[name], *(getattr(source, name, None) for source in sources)]
        values[name] = next((token for token in tokens if token is not None), None)
    settings = CallSettings(**values, open_ended=not (merge.rank["max_new_tokens"] or merge.rank["max_length"]))
    for name, token in named_tokens(settings):
        check_integer(name, token, 0, model.config.vocab_size - 1)
    return settings if settings.do_sample else dataclasses.replace(settings, top_k=1, temperature=1.0)


def change_saved_settings(model: PreTrainedModel, layer: Layer) -> None:
    """Makes the model's own settings what a call with `layer` would have."""
    model.generation_config.update(**_Merge(model, [layer]).values)
