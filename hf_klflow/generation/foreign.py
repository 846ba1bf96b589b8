"""Arguments of transformers' `generate` that are not ours: each is accepted at its neutral value, or says why not."""

import difflib
import functools
from collections.abc import Sequence

from transformers import GenerationConfig

_NEUTRAL: dict[str, object] = {
    **dict.fromkeys(("num_beams", "num_beam_groups", "length_penalty"), 1),
    **{"encoder_repetition_penalty": 1, "synced_gpus": False, "trust_remote_code": False},
    **dict.fromkeys(("assistant_model", "assistant_tokenizer", "custom_generate", "prefix_allowed_tokens_fn")),
    **dict.fromkeys(("negative_prompt_ids", "negative_prompt_attention_mask", "past_key_values", "cache")),
    **dict.fromkeys(("inputs_embeds", "position_ids"), None),
}
# These have no effect without beam search, so any value is accepted.
_IDLE = ("disable_compile", "renormalize_logits", "early_stopping", "length_penalty")
_OTHER_NAMES = {  # from diffusers, OpenAI's clients and habit
    **dict.fromkeys(("steps", "num_steps"), "num_inference_steps"),
    **dict.fromkeys(("lanes", "num_lanes"), "tokens_per_step"),
    **{"generator": "seed", "max_tokens": "max_new_tokens", "n": "num_return_sequences", "stop": "stop_strings"},
}
_TYPO = 0.8  # the least likeness of a mistyped name. Below it, "generator" would pass for "temperature".
_REASONS = {
    ("beam", "diversity", "penalty_alpha", "constraints", "force_words"): "KL-Flow has no beam search.",
    ("assistant", "lookup", "matching_ngram"): "For speed, pass drafter= to the pipeline, or set tokens_per_step.",
    ("output_",): "Positions are written out of order, so there is none for each token. Use a streamer, or model.nll.",
    ("cache", "past_key", "position_ids", "inputs_embeds"): "KL-Flow lays out its own canvases and their cache.",
    ("min_length",): "Use min_new_tokens.",
    ("negative_prompt",): "guidance_scale always guides away from an empty prompt.",
    ("compile",): "Pass it to the call, with cache_implementation='static'.",
    ("ngram", "forced_", "penalty", "invalid", "top_h", "watermark"): (
        "It is no setting of KL-Flow's. Pass transformers' processor for it in logits_processor=[...]."
    ),
}


@functools.cache
def _known() -> frozenset[str]:
    return frozenset(name for name in [*vars(GenerationConfig()), *_NEUTRAL] if name[0] != "_")


def is_foreign(name: str) -> bool:
    return name[0] != "_" and name in _known()


def check_foreign(name: str, value: object, ours: Sequence[str]) -> None:
    if is_foreign(name):
        plain = isinstance(value, int | float | str | list | tuple | dict)
        if value is None or name in _IDLE or (plain and (value == _NEUTRAL[name] if _NEUTRAL.get(name) else not value)):
            return
        reasons = (reason for marks, reason in _REASONS.items() if any(mark in name for mark in marks))
        raise ValueError(
            f"{name}={value!r:.40} cannot apply. {next(reasons, 'It belongs to token-by-token decoding.')}"
        )
    if value is not None:
        close = [_OTHER_NAMES[name]] if name in _OTHER_NAMES else difflib.get_close_matches(name, ours, 1, _TYPO)
        hint = f"Did you mean {close[0]}?" if close else f"Settings: {', '.join(ours)}."
        raise ValueError(f"Unknown generation argument {name!r}. {hint}")
