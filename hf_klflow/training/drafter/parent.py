"""The frozen parent of a drafter that is being trained."""

import contextlib
import os
from collections.abc import Iterator

import torch
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedModel

from hf_klflow.common.hardware import default_dtype
from hf_klflow.common.upstream import attention_of, optional_file
from hf_klflow.drafting.parent import plain_call
from hf_klflow.drafting.refusals import check_can_go_back, refusal
from hf_klflow.model.storage.files import Source, at_home
from hf_klflow.network.batch import upload
from hf_klflow.network.caches.token_cache import TokenCache
from hf_klflow.network.cpu import grouped_attention


def load_parent(source: Source, device: torch.device, **options: object) -> PreTrainedModel:
    """In the precision that it is stored in, unless the device would emulate that. It may be a LoRA's folder."""
    name = at_home(source)
    stored = getattr(AutoConfig.from_pretrained(name), "dtype", None) if optional_file(name, "config.json") else None
    dtype = default_dtype(stored or torch.bfloat16, device)
    parent = AutoModelForCausalLM.from_pretrained(name, dtype=dtype, device_map={"": device}, **options)
    if device.type == "cpu" and dtype == torch.bfloat16 and attention_of(parent.config) == "sdpa":
        parent.set_attn_implementation(grouped_attention.NAME)
    parent.name_or_path = name  # an adapter's own, and not its base model's
    return parent


def as_parent(parent: PreTrainedModel | Source, device: torch.device) -> PreTrainedModel:
    """The language model itself, with the layers of any adapter in it, and on `device` unless it was placed."""
    model = load_parent(parent, device) if isinstance(parent, str | os.PathLike) else parent
    if hasattr(model, "get_base_model"):
        if model.active_peft_config.is_prompt_learning:
            raise refusal("the parent's adapter adds tokens of its own. A LoRA would do")
        model = model.get_base_model()
    check_can_go_back(model)
    is_placed = getattr(model, "hf_device_map", None) or getattr(model, "is_quantized", False)
    return model if is_placed or model.device.type != "cpu" else model.to(device)


@contextlib.contextmanager
def evaluating(model: PreTrainedModel) -> Iterator[None]:
    """Without dropout or gradients. Afterwards the model is as it was."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def logit_scale(parent: PreTrainedModel, tokens: list[int]) -> float:
    """The multiple of its head's output that is nearest to the parent's logits. Some parents scale or cap them."""
    head = parent.get_output_embeddings()
    with evaluating(parent):
        logits, states = TokenCache(plain_call(parent, [1])).start(upload([tokens], parent.device))
        raw = head(states[0, -1:, -head.weight.shape[1] :].to(head.weight)).float().cpu()[0]
    raw, logits = raw - raw.mean(), logits[0, -1].float().cpu()
    return float(f"{raw @ logits / (raw @ raw).clamp(min=1e-12):.2g}")
