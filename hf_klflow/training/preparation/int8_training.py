"""LoRA training on an x86 processor, with the frozen matrices in int8 in both passes. The adapter stays in float32."""

from typing import Protocol

import torch
from peft.tuners import lora
from torch import Tensor, nn

from hf_klflow.common.hardware import default_device
from hf_klflow.network.cpu.int8 import Int8Matrix, int8_is_available, matrix_of
from hf_klflow.network.cpu.merged_lora import lora_update


class Context(Protocol):
    layer: "Int8LoraLinear"
    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def save_for_backward(self, *tensors: Tensor) -> None: ...


class _Product(torch.autograd.Function):
    """x @ (frozen + up @ down)ᵀ, for x [n, inputs]."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, down: Tensor, up: Tensor, layer: "Int8LoraLinear") -> Tensor:
        narrow = x @ down.T
        ctx.save_for_backward(x, narrow, down, up)
        ctx.layer = layer
        return layer.times_frozen(x).addmm_(narrow, up.T)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, narrow, down, up = ctx.saved_tensors
        narrow_grad = grad @ up
        x_grad = ctx.layer.times_transpose(grad).addmm_(narrow_grad, down) if ctx.needs_input_grad[0] else None
        return x_grad, narrow_grad.T @ x, (narrow.T @ grad).T, None


class Int8LoraLinear:
    """The forward of one of peft's layers. Each matrix is rounded to suit the first batch that it meets."""

    def __init__(self, layer: lora.Linear) -> None:
        self.layer = layer
        self.frozen: Int8Matrix | None = None
        self.transpose: Int8Matrix | None = None

    def times_frozen(self, x: Tensor) -> Tensor:
        if self.frozen is None:
            # Rows with huge activations, such as those of the first token, would decide the scales.
            sizes = x.abs().amax(1)
            self.frozen = Int8Matrix(matrix_of(self.layer.base_layer), x[sizes <= sizes.quantile(0.9)])
        return self.frozen(x, two_digits=False)

    def times_transpose(self, grad: Tensor) -> Tensor:
        if self.transpose is None:
            rows = nn.functional.normalize(grad, dim=1, eps=1e-20)
            self.transpose = Int8Matrix(matrix_of(self.layer.base_layer).T, torch.cat([rows, -rows]))
            self.transpose.input_shift.zero_()  # gradients are tiny beside the rounding error of their zero mean
            self.transpose.offset.zero_()
        return self.transpose(grad, two_digits=False)

    def __call__(self, x: Tensor) -> Tensor:
        layer = self.layer
        [name] = layer.active_adapters
        up = layer.lora_B[name].weight * layer.scaling[name]
        y = _Product.apply(x.flatten(0, -2), layer.lora_A[name].weight, up, self).unflatten(0, x.shape[:-1])
        return y if layer.base_layer.bias is None else y + layer.base_layer.bias


def use_int8(model: nn.Module) -> None:
    """Where there are no int8 kernels, as on a GPU, it changes nothing, so that one recipe serves everywhere."""
    layers = [layer for layer in model.modules() if isinstance(layer, lora.Linear)]
    if not layers or any(lora_update(layer.train()) is None for layer in layers if "forward" not in vars(layer)):
        raise ValueError("int8_training needs one plain LoRA (--lora-rank), without dropout, DoRA or a bias.")
    if default_device().type == "cpu" and int8_is_available():
        for layer in layers:
            layer.forward = Int8LoraLinear(layer)
