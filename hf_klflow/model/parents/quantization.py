"""What a quantised model needs from us: the right names for skipped modules, and a kernel that fits each layer."""

import copy
from typing import TypeVar

from torch import nn

Quantization = TypeVar("Quantization")
_PARENT = "backbone.parent."
_SKIP_LISTS = ("llm_int8_skip_modules", "modules_to_not_convert", "skip_modules")
# On CPUs with AVX-512 BF16, bitsandbytes repacks 4-bit weights at their first inference, for a faster kernel.
_REPACKS = "support_avx512bf16_for_cpu"
_REPACKED_ROWS = 32


def _inside_parent(pattern: str) -> str:
    pattern = pattern.removeprefix("^")
    return _PARENT + (f"(?:{pattern})" if "|" in pattern else pattern)


def for_converted_model(quantization: Quantization) -> Quantization:
    """A copy of a quantization config, or of its dict, whose skipped modules are also found inside our backbone."""
    quantization = copy.copy(quantization)
    fields = quantization if isinstance(quantization, dict) else vars(quantization)
    for name in _SKIP_LISTS:
        if patterns := fields.get(name):
            moved = [_inside_parent(pattern) for pattern in patterns if not pattern.startswith(_PARENT)]
            fields[name] = list(dict.fromkeys([*patterns, *moved]))
    return quantization


def keep_narrow_layers_unpacked(model: nn.Module) -> None:
    """Repacking fails unless a matrix's sides are multiples of the kernel's blocks."""
    for module in model.modules():
        if getattr(module, _REPACKS, False) and (state := getattr(module.weight, "quant_state", None)):
            rows, columns = state.shape
            if rows % _REPACKED_ROWS or columns % state.blocksize:
                setattr(module, _REPACKS, False)


def keep_differentiable(model: nn.Module) -> None:
    """The kernel for repacked weights has no backward pass."""
    for module in model.modules():
        if getattr(module, _REPACKS, False):
            setattr(module, _REPACKS, False)
            # This call undoes the repacking.
            module.state_dict()
