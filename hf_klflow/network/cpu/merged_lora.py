"""One of peft's LoRA layers, read as the single matrix that it amounts to. The layer itself is not changed."""

import sys
from collections.abc import Mapping
from typing import NamedTuple, Protocol, cast

from torch import Tensor, nn

from hf_klflow.network.cpu.linear import is_plain


class LoraUpdate(NamedTuple):
    """The layer adds `scale * up @ down` to its base layer's matrix. Shapes: [outputs, rank] and [rank, inputs]."""

    up: Tensor
    down: Tensor
    scale: float


class _LoraLayer(Protocol):
    """What we read of peft's layer. Saved models carry this file, and must load without peft."""

    lora_A: Mapping[str, nn.Linear]
    lora_B: Mapping[str, nn.Linear]
    lora_dropout: Mapping[str, nn.Module]
    lora_variant: Mapping[str, object]
    scaling: Mapping[str, float]
    active_adapters: list[str]
    disable_adapters: bool
    merged: bool
    training: bool


def lora_update(layer: nn.Module) -> LoraUpdate | None:
    """`None` unless the layer holds one plain LoRA, which is in use. Between several, switching must stay cheap."""
    lora = sys.modules.get("peft.tuners.lora")  # if it was never imported, there is no such layer
    if lora is None or not is_plain(layer, lora.Linear) or layer._forward_hooks:
        return None
    return _update_of(cast(_LoraLayer, layer))


def _update_of(layer: _LoraLayer) -> LoraUpdate | None:
    if len(layer.lora_A) != 1:
        return None
    [name] = layer.lora_A
    in_use = name in layer.active_adapters and not (layer.disable_adapters or layer.merged)
    has_dropout = layer.training and not isinstance(layer.lora_dropout[name], nn.Identity)
    up = layer.lora_B[name]
    down = layer.lora_A[name]
    if not in_use or has_dropout or name in layer.lora_variant or up.bias is not None:
        return None
    return LoraUpdate(up.weight, down.weight, layer.scaling[name])
