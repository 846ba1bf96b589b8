"""The options that users of lm-evaluation-harness know from its model "hf", for a KL-Flow model."""

import copy
import logging
import re
from collections.abc import Mapping

import torch

from hf_klflow.common.checks import check_integer
from hf_klflow.common.hardware import default_device
from hf_klflow.model.modeling_klflow import KLFlowModel

logger = logging.getLogger("lm_eval.models.klflow")
CPU_BATCH_SIZE = 8  # a CPU gains little from more, and where memory runs out the system may kill the process

# Each with the value that asks for what is done anyway.
_NOT_TAKEN: dict[str, object] = {
    "backend": "default",
    "logits_cache": True,
    "use_fast_tokenizer": True,
    **dict.fromkeys(("truncation", "parallelize", "autogptq", "gptqmodel", "load_in_4bit", "load_in_8bit"), False),
    **dict.fromkeys(("peft", "delta", "gguf_file", "tp_plan", "device_map", "attn_implementation", "prefix_token_id")),
    **dict.fromkeys(("softmax_dtype", "mixed_precision_dtype", "max_memory_per_gpu", "max_cpu_memory")),
}


def generation_settings(options: Mapping[str, object]) -> dict[str, object]:
    """`options` less those of "hf", which would be taken for mistyped settings."""
    for name, usual in _NOT_TAKEN.items():
        if options.get(name) not in (None, usual):
            advice = "Leave it out. To load a model in another way, pass it loaded: KLFlowLM(model, tokenizer)."
            advice = "Name the adapter as pretrained=..." if name == "peft" else advice
            raise ValueError(f"The model klflow does not take {name}={options[name]!r}. {advice}")
    return {name: value for name, value in options.items() if name not in _NOT_TAKEN}


def usable_device(device: str | None) -> torch.device:
    """The harness's command asks for "cuda:0" by default, on any machine."""
    absent = device in ("cuda", "cuda:0") and not torch.cuda.is_available()
    return default_device() if device is None or absent else torch.device(device)


def is_automatic(batch_size: int | str) -> bool:
    """Whether it is "auto" or "auto:N". Anything else must be a number."""
    if re.fullmatch(r"auto(:\d+)?", str(batch_size)):
        return True
    if not str(batch_size).isdigit() or not int(batch_size):
        raise ValueError(f"batch_size must be a positive number or 'auto', but is {batch_size!r}.")
    return False


def with_max_length(model: KLFlowModel, max_length: int) -> KLFlowModel:
    """A model with the same weights that holds at most `max_length` tokens. The caller's model stays as it is."""
    check_integer("max_length", max_length, 2)
    if max_length > (held := model.config.max_position_embeddings):
        logger.warning(f"max_length is {max_length}, and this model holds only {held} tokens. It keeps to those.")
    shorter = copy.copy(model.get_base_model() if hasattr(model, "get_base_model") else model)  # peft's wrapper
    shorter.config = copy.deepcopy(model.config)
    shorter.config.max_position_embeddings = min(max_length, held)
    return shorter
