"""Matrix products for inference on a CPU.

PyTorch sends float32 products to MKL, which leaves the wide instructions of AMD processors unused. There oneDNN,
which ships with PyTorch too, is 1.3 to 1.6 times as fast. `torch.backends.mkldnn.enabled = False` turns this off.
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from hf_klflow.common.hardware import cpu_capabilities

Product = Callable[[Tensor], Tensor]  # x @ weightᵀ, for one weight
NARROWEST = 512  # below this width, oneDNN's repacking costs what it saves
_CPU = cpu_capabilities()
_ONEDNN_IS_FASTER = (
    "AMD" in _CPU.get("cpu_name", "") and _CPU.get("avx512_f", False) and hasattr(torch.ops.mkldnn, "_linear_pointwise")
)


class LearnedVector(nn.Linear):
    """One learned vector, times its input. As a class of its own it is not quantised, which would ruin it."""

    def __init__(self, width: int) -> None:
        super().__init__(1, width, bias=False)

    def forward(self, input: Tensor) -> Tensor:
        """An adapter trains it in float32, beside a parent in half precision."""
        return super().forward(input.to(self.weight.dtype))


def is_plain(module: nn.Module, kind: type) -> bool:
    """Whether calling the module does nothing but apply `.weight`: no adapter, offloading or sharding of its own."""
    return type(module) is kind and "forward" not in vars(module) and not module._forward_pre_hooks


def _prefers_onednn(x: Tensor) -> bool:
    eligible = x.device.type == "cpu" and x.dtype == torch.float32 and x.shape[-1] >= NARROWEST
    if not (_ONEDNN_IS_FASTER and eligible) or torch.is_grad_enabled() or torch.compiler.is_compiling():
        return False
    return bool(torch.backends.mkldnn.enabled) and not torch.is_autocast_enabled("cpu")


def linear(x: Tensor, weight: Tensor) -> Tensor:
    if _prefers_onednn(x):
        return torch.ops.mkldnn._linear_pointwise(x, weight, None, "none", [], "")
    return F.linear(x, weight)


def project(module: nn.Linear, x: Tensor) -> Tensor:
    """`module(x)`, for a module without a bias."""
    direct = _prefers_onednn(x) and is_plain(module, nn.Linear) and not module._forward_hooks
    return linear(x, module.weight) if direct else module(x)


def bias_of(layer: nn.Module) -> Tensor | None:
    return layer.bias.detach() if isinstance(layer.bias, Tensor) else None


class StandInLinear(nn.Module):
    """Stands in for a linear layer, with another way to compute x @ weightᵀ. Its attributes are the layer's."""

    def __init__(self, layer: nn.Module, product: Product) -> None:
        super().__init__()
        self.layer = layer
        self.product = product
        self.added = bias_of(layer)

    def __getattr__(self, name: str) -> Tensor | nn.Module:
        layer = super().__getattr__("layer")
        return layer if name == "layer" else getattr(layer, name)

    def forward(self, x: Tensor) -> Tensor:
        result = self.product(x)
        if self.added is not None:
            result.add_(self.added)
        return result if result.dtype == x.dtype else result.to(x.dtype)
