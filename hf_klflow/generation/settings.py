"""The settings of generation, saved beside the model."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from transformers import GenerationConfig, PreTrainedConfig

from hf_klflow.common.checks import check_choice, check_integer, check_number
from hf_klflow.flow.geodesic import TIME_SCHEDULES
from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.generation.foreign import check_foreign, is_foreign

MAX_STEPS = 2**16
MAX_SEQUENCES = 2**16
MAX_NEW_TOKENS = 2**20

# As in transformers. `None` turns each off.
TRUNCATIONS = ("min_p", "typical_p", "epsilon_cutoff", "eta_cutoff")
TOKEN_RULES = ("suppress_tokens", "begin_suppress_tokens", "bad_words_ids", "sequence_bias", "no_repeat_ngram_size")
DEFAULTS: dict[str, object] = {
    "sampler": "hybrid",
    "num_inference_steps": 32,
    "tokens_per_step": None,
    "lane_tokens": None,
    "switch_time": 0.10,
    "confidence_threshold": None,
    "guidance_scale": 1.0,
    "do_sample": True,
    "temperature": 1.0,
    "top_k": 1,
    "top_p": 1.0,
    "repetition_penalty": 1.0,
    **dict.fromkeys(TRUNCATIONS + TOKEN_RULES),
    "max_new_tokens": None,
    "max_length": None,
    "max_time": None,
    "stop_strings": None,
    "min_new_tokens": 0,
    "max_gap_tokens": 40,
    "num_return_sequences": 1,
    "max_flow_time": None,
    "time_schedule": None,
    "settled_margin": 30.0,
    "use_cache": True,
    "cache_implementation": None,
    "bos_token_id": None,
    "eos_token_id": None,
    "pad_token_id": None,
}
_METADATA = ("transformers_version", "_from_model_config", "_commit_hash")
_NONE_IS_A_VALUE = {"top_k", "top_p", "settled_margin", *(name for name, value in DEFAULTS.items() if value is None)}
_CALL_ARGUMENTS = ("seed", "streamer", "logits_processor", "stopping_criteria", "compile_config")


def sampler_names() -> tuple[str, ...]:
    return (*SAMPLERS, "jump", "confident", "lanes")


def with_implied(given: Mapping[str, object]) -> dict[str, object]:
    """Refuses unknown names. Adds the sampler or top_k without which a given setting would have no effect."""
    for name in given.keys() - DEFAULTS.keys():
        check_foreign(name, given[name], [*DEFAULTS, *_CALL_ARGUMENTS])
    settings = {
        name: value
        for name, value in given.items()
        if name in DEFAULTS and (value is not None or name in _NONE_IS_A_VALUE)
    }
    if settings.get("temperature") == 0:
        settings |= {"temperature": 1.0, "do_sample": False}
    truncated = any(settings.get(name) not in (None, 0, 1) for name in ("top_p", *TRUNCATIONS))
    if truncated or settings.keys() & {"temperature", "top_k", "top_p"}:
        settings = {"do_sample": True, **settings}
    if isinstance(bias := settings.get("sequence_bias"), dict):  # the form that JSON can hold
        settings["sequence_bias"] = [[list(tokens), value] for tokens, value in bias.items()]
    if "switch_time" in settings:
        settings = {"sampler": "hybrid", **settings}
    if settings.get("confidence_threshold") is not None:
        settings = {"sampler": "confident", **settings}
    if settings.get("lane_tokens") is not None:
        settings = {"sampler": "lanes", **settings}
    if settings.get("sampler") == "ancestral" or truncated:
        return {"top_k": 0, **settings}
    return settings


class KLFlowGenerationConfig(GenerationConfig):
    """Settings of `KLFlowModel.generate`. Arguments of a call override them.

    Args:
        sampler: "basic", "sampling", "hybrid", "ancestral", "jump", "confident" or "lanes".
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
        for name, value in {**DEFAULTS, **with_implied(kwargs)}.items():
            setattr(self, name, value)
        self.validate()

    def __getattr__(self, name: str) -> Any:
        """transformers' own code looks for its settings here, and takes `None` for one that is not set."""
        if is_foreign(name):
            return None
        raise AttributeError(f"{type(self).__name__} has no setting {name!r}.")

    def validate(self, *args: object, **kwargs: object) -> None:
        # An attribute that was set by hand would be saved, and then stop the model from loading.
        with_implied({name: value for name, value in vars(self).items() if name[0] != "_" and name not in _METADATA})
        for name, token in named_tokens(self):
            check_integer(name, token, 0)
        check_choice("sampler", self.sampler, sampler_names())
        check_choice("cache_implementation", self.cache_implementation or "dynamic", ("dynamic", "static"))
        for name in ("tokens_per_step", "lane_tokens", "max_length"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1, MAX_NEW_TOKENS)
        check_number("repetition_penalty", self.repetition_penalty, 0, 1e4)
        check_number("guidance_scale", self.guidance_scale, 0, 100, allow_low=True)
        if self.confidence_threshold is not None:
            check_number("confidence_threshold", self.confidence_threshold, 0, 1)
        if self.max_time is not None:
            check_number("max_time", self.max_time, 0, 1e9)
        if not all(isinstance(text, str) and text for text in stop_strings(self)):
            raise ValueError(f"stop_strings must be a string or a list of them, none empty: {self.stop_strings!r}.")
        check_integer("num_inference_steps", self.num_inference_steps, 1, MAX_STEPS)
        check_integer("num_return_sequences", self.num_return_sequences, 1, MAX_SEQUENCES)
        check_integer("max_gap_tokens", self.max_gap_tokens, 1, MAX_NEW_TOKENS)
        check_integer("min_new_tokens", self.min_new_tokens or 0, 0, MAX_NEW_TOKENS)
        check_integer("top_k", self.top_k or 0, 0)
        check_number("switch_time", self.switch_time, 0, 1, allow_low=True)
        check_number("temperature", self.temperature, 1e-4, 1e4, allow_low=True)
        if self.settled_margin is not None:
            check_number("settled_margin", self.settled_margin, 0, 1e9)
        if self.top_p is not None:
            check_number("top_p", self.top_p, 0, 1)
        for name in TRUNCATIONS:
            check_number(name, getattr(self, name) or 0, 0, 1, allow_low=True)
        check_integer("no_repeat_ngram_size", self.no_repeat_ngram_size or 0, 0)
        if self.max_flow_time is not None:
            check_number("max_flow_time", self.max_flow_time, 0, 1)
        if self.time_schedule is not None:
            check_choice("time_schedule", self.time_schedule, TIME_SCHEDULES)
        if self.max_new_tokens is not None:
            check_integer("max_new_tokens", self.max_new_tokens, 1, MAX_NEW_TOKENS)
            if (self.min_new_tokens or 0) > self.max_new_tokens:
                raise ValueError(
                    f"min_new_tokens ({self.min_new_tokens}) is more than max_new_tokens ({self.max_new_tokens})."
                )

    @classmethod
    def from_model_config(cls, model_config: PreTrainedConfig) -> "KLFlowGenerationConfig":
        values = model_config if isinstance(model_config, dict) else model_config.to_dict()
        tokens = {name: values.get(name) for name in ("bos_token_id", "eos_token_id", "pad_token_id")}
        return cls(**{**tokens, **(values.get("generation_defaults") or {})})

    def to_diff_dict(self) -> dict[str, object]:
        """Every setting is saved, so that a model keeps its behaviour when the library's defaults change."""
        return {name: value for name, value in self.to_dict().items() if not name.startswith("_")}


def stop_strings(settings: KLFlowGenerationConfig) -> list[str]:
    given = settings.stop_strings
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def stop_tokens(settings: KLFlowGenerationConfig | PreTrainedConfig) -> list[int]:
    tokens = settings.eos_token_id.tolist() if hasattr(settings.eos_token_id, "tolist") else settings.eos_token_id
    return [] if tokens is None else list(tokens) if isinstance(tokens, list | tuple) else [tokens]


def named_tokens(settings: KLFlowGenerationConfig) -> Iterator[tuple[str, object]]:
    """Each token id in the settings, with the name of its setting."""
    lists = [("eos_token_id", stop_tokens(settings))]
    lists += [(name, getattr(settings, name) or []) for name in ("suppress_tokens", "begin_suppress_tokens")]
    try:
        lists += [("bad_words_ids", word) for word in settings.bad_words_ids or ()]
        lists += [("sequence_bias", tokens) for tokens, _ in settings.sequence_bias or ()]
    except (TypeError, ValueError):
        raise ValueError("bad_words_ids must look like [[5, 6]], and sequence_bias like [[[5, 6], -1.0]].") from None
    for name, tokens in lists:
        if not isinstance(tokens, list | tuple):
            raise ValueError(f"{name} needs a list of token ids where it has {tokens!r:.40}.")
        yield from ((name, token) for token in tokens)


def inherited_settings(parent: GenerationConfig | None) -> dict[str, object]:
    """What a causal parent's own generation config says of how to write. Unset, top_k is transformers' 50."""
    names = ["do_sample", "temperature", "top_k", "top_p", "repetition_penalty", *TRUNCATIONS, *TOKEN_RULES]
    names += ["stop_strings", "max_new_tokens", "min_new_tokens", "guidance_scale"]
    named = {name: value for name, value in vars(parent or GenerationConfig()).items() if value is not None}
    for name in named.keys() - DEFAULTS.keys() - set(_METADATA):
        try:
            if is_foreign(name) and not name.startswith(("cache", "output_", "return_dict", "compile")):
                check_foreign(name, named[name], ())
        except ValueError as error:
            warnings.warn(f"A setting of the parent is left out: {error}", stacklevel=2)
    return {"top_k": 50} | {name: named[name] for name in names if name in named}
