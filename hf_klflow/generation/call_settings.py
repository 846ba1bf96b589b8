"""The settings that one call runs with: each one's default and its limits. `precedence.py` decides their values."""

from collections.abc import Iterator
from dataclasses import dataclass, fields

from transformers import PreTrainedConfig

from hf_klflow.common.checks import check_choice, check_integer, check_number
from hf_klflow.flow.geodesic import TIME_SCHEDULES
from hf_klflow.flow.noise import resolve_seed
from hf_klflow.flow.samplers.step import Sampler

MAX_STEPS = 2**16
MAX_SEQUENCES = 2**16
MAX_NEW_TOKENS = 2**20
LOWEST_TEMPERATURE = 1e-4  # a lower one means greedy decoding

TRUNCATIONS = ("min_p", "typical_p", "epsilon_cutoff", "eta_cutoff")
_LENGTHS = ("tokens_per_step", "lane_tokens", "max_length", "max_new_tokens", "max_gap_tokens")
_WHOLE_NUMBERS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(_LENGTHS, (1, MAX_NEW_TOKENS)),
    **dict.fromkeys(("top_k", "no_repeat_ngram_size"), (0, None)),
    "num_inference_steps": (1, MAX_STEPS),
    "num_return_sequences": (1, MAX_SEQUENCES),
    "min_new_tokens": (0, MAX_NEW_TOKENS),
}
_ABOVE_ZERO_UP_TO = {
    **dict.fromkeys(("top_p", "confidence_threshold", "max_flow_time"), 1),
    **{"repetition_penalty": 1e4, "max_time": 1e9, "settled_margin": 1e9},
}
_FROM_ZERO_UP_TO = {**dict.fromkeys(("switch_time", *TRUNCATIONS), 1), "guidance_scale": 100}


@dataclass(frozen=True)
class CallSettings:
    """The fields mean what `KLFlowGenerationConfig` says."""

    sampler: str | Sampler = "hybrid"
    num_inference_steps: int = 32
    tokens_per_step: int | None = None
    lane_tokens: int | None = None
    switch_time: float = 0.10
    confidence_threshold: float | None = None
    guidance_scale: float = 1.0
    do_sample: bool = True
    temperature: float = 1.0
    top_k: int | None = 1
    top_p: float | None = 1.0
    repetition_penalty: float = 1.0
    min_p: float | None = None
    typical_p: float | None = None
    epsilon_cutoff: float | None = None
    eta_cutoff: float | None = None
    suppress_tokens: list[int] | None = None
    begin_suppress_tokens: list[int] | None = None
    bad_words_ids: list[list[int]] | None = None
    sequence_bias: list[tuple[list[int], float]] | None = None
    no_repeat_ngram_size: int | None = None
    whole_characters: bool = False
    max_new_tokens: int | None = None
    max_length: int | None = None
    max_time: float | None = None
    stop_strings: str | list[str] | None = None
    min_new_tokens: int = 0
    max_gap_tokens: int = 40
    num_return_sequences: int = 1
    max_flow_time: float | None = None
    time_schedule: str | None = None
    settled_margin: float | None = 30.0
    use_cache: bool = True
    cache_implementation: str | None = None
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None
    open_ended: bool = False  # whether the caller has left the length to the model; it is no setting

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and name in _WHOLE_NUMBERS:
                check_integer(name, value, *_WHOLE_NUMBERS[name])
            elif value is not None and name in _ABOVE_ZERO_UP_TO:
                check_number(name, value, 0, _ABOVE_ZERO_UP_TO[name])
            elif value is not None and name in _FROM_ZERO_UP_TO:
                check_number(name, value, 0, _FROM_ZERO_UP_TO[name], allow_low=True)
        for name, token in named_tokens(self):
            check_integer(name, token, 0)
        check_number("temperature", self.temperature, LOWEST_TEMPERATURE, 1e4, allow_low=True)
        check_choice("cache_implementation", self.cache_implementation or "dynamic", ("dynamic", "static"))
        if self.time_schedule is not None:
            check_choice("time_schedule", self.time_schedule, TIME_SCHEDULES)
        if not all(isinstance(text, str) and text for text in stop_strings(self)):
            raise ValueError(f"stop_strings must be a string or a list of them, none empty: {self.stop_strings!r}.")
        if self.max_new_tokens is not None and self.min_new_tokens > self.max_new_tokens:
            raise ValueError(
                f"min_new_tokens ({self.min_new_tokens}) is more than max_new_tokens ({self.max_new_tokens})."
            )


DEFAULTS: dict[str, object] = {each.name: each.default for each in fields(CallSettings) if each.name != "open_ended"}


def call_seed(seed: int | None, settings: CallSettings) -> int | None:
    """Greedy decoding draws no seed, so that it gives the same text every time."""
    return resolve_seed(seed) if settings.do_sample or seed is not None else None


def stop_strings(settings: CallSettings) -> list[str]:
    given = settings.stop_strings
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def stop_tokens(settings: CallSettings | PreTrainedConfig) -> list[int]:
    tokens = getattr(settings.eos_token_id, "tolist", lambda: settings.eos_token_id)()
    return [] if tokens is None else list(tokens) if isinstance(tokens, list | tuple) else [tokens]


def named_tokens(settings: CallSettings) -> Iterator[tuple[str, object]]:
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
