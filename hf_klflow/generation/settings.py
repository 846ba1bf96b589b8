"""The settings of generation as users name them, and as a model saves them."""

import warnings
from collections.abc import Mapping
from typing import Any

from transformers import GenerationConfig, PreTrainedConfig

from hf_klflow.generation.call_settings import DEFAULTS, LOWEST_TEMPERATURE, TRUNCATIONS, CallSettings
from hf_klflow.generation.decoders import decoder_class
from hf_klflow.generation.foreign import check_foreign, is_foreign

_TOKEN_RULES = ("suppress_tokens", "begin_suppress_tokens", "bad_words_ids", "sequence_bias", "no_repeat_ngram_size")
_METADATA = ("transformers_version", "_from_model_config", "_commit_hash")
_NONE_IS_A_VALUE = {"top_k", "top_p", "settled_margin", *(name for name, value in DEFAULTS.items() if value is None)}
_CALL_ARGUMENTS = ("seed", "streamer", "logits_processor", "stopping_criteria", "compile_config")
_SELECTS = {"switch_time": "hybrid", "confidence_threshold": "confident", "lane_tokens": "lanes"}


def _truncates(settings: Mapping[str, object]) -> bool:
    return any(settings.get(name) not in (None, 0, 1) for name in ("top_p", *TRUNCATIONS))


def needs_many_tokens(settings: Mapping[str, object]) -> bool:
    """Whether top_k=1 would defeat these settings."""
    return _truncates(settings) or settings.get("sampler") == "ancestral"


def with_implied(given: Mapping[str, object]) -> dict[str, Any]:
    """Refuses unknown names. Adds the sampler or `do_sample` without which a given setting would have no effect."""
    for name in given.keys() - DEFAULTS.keys():
        check_foreign(name, given[name], [*DEFAULTS, *_CALL_ARGUMENTS])
    settings = {
        name: value
        for name, value in given.items()
        if name in DEFAULTS and (value is not None or name in _NONE_IS_A_VALUE)
    }
    if isinstance(temperature := settings.get("temperature"), int | float) and 0 <= temperature < LOWEST_TEMPERATURE:
        del settings["temperature"]
        settings["do_sample"] = False
    if _truncates(settings) or settings.keys() & {"temperature", "top_k", "top_p"}:
        settings.setdefault("do_sample", True)
    if isinstance(bias := settings.get("sequence_bias"), dict):  # the form that JSON can hold
        settings["sequence_bias"] = [[list(tokens), value] for tokens, value in bias.items()]
    for name, sampler in _SELECTS.items():
        if settings.get(name) is not None:
            settings.setdefault("sampler", sampler)
    return settings


def named_in(config: GenerationConfig) -> dict[str, object]:
    """The settings that a config was given. In transformers' own, the others are `None`."""
    if not isinstance(config, GenerationConfig):
        raise TypeError(f"generation_config must be a KLFlowGenerationConfig, but is a {type(config).__name__}.")
    named = {name: value for name, value in vars(config).items() if name[0] != "_" and name not in _METADATA}
    # A saved model's code has its own copy of our class, so ours is told by what it has.
    return {name: value for name, value in named.items() if value is not None or hasattr(config, "sampler")}


class KLFlowGenerationConfig(GenerationConfig):
    """Settings of `KLFlowModel.generate`. Arguments of a call override them.

    Passed as `generation_config=`, it changes only the settings that it was given. A model's own holds them all.

    Args:
        sampler: "basic", "sampling", "hybrid", "ancestral", "jump", "confident" or "lanes". A call may also pass a
            function of a `SamplerStep`.
        num_inference_steps: Network calls for each block of text.
        tokens_per_step: In place of that, the positions of a block for each call. For "lanes" it is their number: by
            default 4 for a model that was trained on lanes, and else 1.
        lane_tokens: The width of the widest lane. `None` is the trained one. Implies "lanes".
        confidence_threshold: In each step, "confident" also commits every token that is this probable. Implies it.
        guidance_scale: Classifier-free guidance. Above 1, the text follows its prompt more closely. 1 is off.
        do_sample: False takes the most likely tokens, from noise that is the same in every call.
        repetition_penalty: As in transformers, on the text before each position as it then stands.
        max_length: The most tokens in prompt and output together, where `max_new_tokens` is `None`.
        max_time: Seconds after which no more text is begun.
        stop_strings: The text ends with the token that completes one of these.
        use_cache: Whether a causal parent keeps its keys and values. It changes nothing but time and rounding.
        cache_implementation: With "static", a causal parent's lanes take steps of fixed shapes, compiled on a GPU.
        switch_time: The flow time at which "hybrid" goes from "basic" steps to "sampling" steps. Implies "hybrid".
        temperature: Divides the network's logits, for "jump" twice. The posterior denoiser's evidence is not scaled.
        top_k: Draw tokens among this many; 0 or `None` for all. It is 1 unless `top_p` or "ancestral" is given.
        top_p: Draw tokens within this much probability.
        min_p, typical_p, epsilon_cutoff, eta_cutoff: Further truncations, as in transformers.
        suppress_tokens, begin_suppress_tokens, bad_words_ids, sequence_bias, no_repeat_ngram_size: As in transformers.
        whole_characters: Draw again where the bytes of a byte-level tokenizer form no character. Needs the tokenizer.
        max_new_tokens: The most tokens to write. `None` is the room that the prompt leaves on the canvas.
        min_new_tokens: The end token cannot come before this many tokens. Does not apply to gaps.
        max_gap_tokens: The most tokens in each gap.
        num_return_sequences: Outputs for each prompt.
        max_flow_time: Where the steps end. `None` is the model's.
        time_schedule: "reveal", "signal", "time" or "log", as in `KLFlowConfig`. `None` is the model's.
        settled_margin: A `sampling` step skips the positions whose own evidence leads by this many nats. `None` skips
            none, which is exact.
    """

    def __init__(self, **kwargs: object) -> None:
        # `GenerationConfig.__init__` is skipped on purpose: its sixty settings are about autoregressive decoding.
        for name in _METADATA:
            setattr(self, name, kwargs.pop(name, None))
        self.__dict__.update(with_implied(kwargs))
        self.validate()

    def __getattr__(self, name: str) -> Any:
        """A setting that was not given has its default. transformers' own code takes `None` for one that is not set."""
        if name == "top_k" and needs_many_tokens(vars(self)):
            return 0
        if name in DEFAULTS or is_foreign(name):
            return DEFAULTS.get(name)
        raise AttributeError(f"{type(self).__name__} has no setting {name!r}.")

    def validate(self, *args: object, **kwargs: object) -> None:
        # An attribute that was set by hand would be saved, and then stop the model from loading.
        CallSettings(**with_implied(named_in(self)))
        if callable(self.sampler):
            raise ValueError("A config cannot save a function as its sampler. Pass it to the call or to the pipeline.")
        decoder_class(self.sampler)

    @classmethod
    def from_model_config(cls, model_config: PreTrainedConfig) -> "KLFlowGenerationConfig":
        values = model_config if isinstance(model_config, dict) else model_config.to_dict()
        tokens = {name: values.get(name) for name in ("bos_token_id", "eos_token_id", "pad_token_id")}
        return cls(**cls(**{**tokens, **(values.get("generation_defaults") or {})}).to_dict())

    def to_dict(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in DEFAULTS} | super().to_dict()

    def to_diff_dict(self) -> dict[str, object]:
        """Every setting is saved, so that a model keeps its behaviour when the library's defaults change."""
        return {name: value for name, value in self.to_dict().items() if not name.startswith("_")}


def inherited_settings(parent: GenerationConfig | None) -> dict[str, object]:
    """What a causal parent's own generation config says of how to write. What it leaves unset is as in transformers."""
    names = ["do_sample", "temperature", "top_k", "top_p", "repetition_penalty", *TRUNCATIONS, *_TOKEN_RULES]
    names += ["stop_strings", "max_new_tokens", "min_new_tokens", "guidance_scale"]
    named = named_in(parent or GenerationConfig())
    for name in named.keys() - DEFAULTS.keys():
        try:
            if is_foreign(name) and not name.startswith(("cache", "output_", "return_dict", "compile")):
                check_foreign(name, named[name], ())
        except ValueError as error:
            warnings.warn(f"A setting of the parent is left out: {error}", stacklevel=2)
    return {"do_sample": False, "top_k": 50} | {name: named[name] for name in names if name in named}
