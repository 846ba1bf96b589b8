"""What a drafter refuses, because the text or the results would not be those of the parent alone."""

import inspect
from collections.abc import Mapping

from torch import Tensor
from transformers import DynamicCache, GenerationConfig, PreTrainedModel
from transformers.cache_utils import DynamicLayer, DynamicSlidingWindowLayer
from transformers.generation import GenerationMode

from hf_klflow.common.upstream import is_users_cache, keeps_usual_cache
from hf_klflow.network.parents.rotary import length_scaling

_KNOWN_INPUTS = ("attention_mask", "position_ids", "cache", "use_cache", "logits_to_keep")


def refusal(reason: str) -> ValueError:
    return ValueError(f"A drafter cannot be used here: {reason}.")


def can_go_back(parent: PreTrainedModel) -> bool:
    """Whether a model's cache is just the keys and values of each token."""
    layers = DynamicCache(config=parent.config.get_text_config(decoder=True)).layers
    plain = all(type(layer) in (DynamicLayer, DynamicSlidingWindowLayer) for layer in layers)
    return plain and keeps_usual_cache(parent) and "cache" in inspect.signature(parent.forward).parameters


def check_can_go_back(parent: PreTrainedModel) -> None:
    name = type(parent).__name__
    if parent.config.is_encoder_decoder or not parent.can_generate():
        raise refusal(f"{name} is no decoder-only causal language model")
    if not can_go_back(parent):
        raise refusal(f"{name} has a recurrent or other cache that cannot go back after a wrong guess")


def check_same_rotation(parent: PreTrainedModel, length: int) -> None:
    config = parent.config.get_text_config()
    if length_scaling(config, length) != length_scaling(config, 0):
        raise refusal(
            f"this model's rotary frequencies change before the text reaches {length:,} tokens, so a call of several "
            "tokens would differ from several calls of one. Ask for a shorter text"
        )


def check_call(config: GenerationConfig, inputs: Mapping[str, object], called_with: Mapping[str, object]) -> None:
    """For a call of `generate`, with the model's `inputs` and the arguments that `generate` was `called_with`."""
    mode = config.get_generation_mode(called_with.get("assistant_model"))
    if (config.num_beams or 1) > 1:
        raise refusal(f"num_beams is {config.num_beams}, and beam search has no one next token to guess")
    if mode not in (GenerationMode.GREEDY_SEARCH, GenerationMode.SAMPLE):
        raise refusal(f"it goes with greedy decoding and sampling, and these settings ask for {mode.value}")
    if called_with.get("synced_gpus"):
        raise refusal("with synced_gpus every process must call the model equally often")
    if is_users_cache(inputs.get("cache")):
        raise refusal("it needs a cache of its own that can go back, so leave out cache=")
    if (kind := config.cache_implementation or "") == "quantized" or "offloaded" in kind:
        raise refusal(f"a cache of the kind {kind!r} cannot go back after a wrong guess")
    if config.output_attentions or config.output_hidden_states:
        raise refusal("output_attentions and output_hidden_states describe calls of one token each")
    others = [name for name, value in inputs.items() if name not in _KNOWN_INPUTS and _holds_something(value)]
    if isinstance(positions := inputs.get("position_ids"), Tensor) and positions.ndim != 2:
        others.append("position_ids of several axes")
    if others:
        raise refusal(f"it reads token ids alone, and this call has {', '.join(others)}")


def _holds_something(value: object) -> bool:
    return isinstance(value, Tensor) or bool(value)
