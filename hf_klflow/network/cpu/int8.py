"""Linear layers with int8 weights, on PyTorch's FBGEMM kernels for x86 processors.

A call with few positions spends its time on reading the weights, so a quarter of the bytes is several times as fast.
PyTorch's own dynamic quantisation uses the same kernels, but ruins GPT-2, whose inputs have a few huge channels.
Three things prevent that here:

    y = W x + b = (W · s) ((x − m) / s) + (W m + b)

- The inputs' mean m is taken off, and its part of the product is worked out exactly.
- A scale s for each channel splits the rounding error between weights and inputs, as in SmoothQuant.
- Each position has its own scale, and is rounded to two 7-bit digits, which go through the kernel as two rows.
"""

import functools
import warnings

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from hf_klflow.network.cpu.float16 import Kernel, kernel_works

WEIGHT_RANGE = 127
INPUT_RANGE = 63  # without VNNI instructions, sums of wider inputs overflow
BASE = 128  # a step of the first digit is so many steps of the second
CHUNK_ROWS = 256  # weights are rounded so many rows at a time, so that no float32 copy of a whole matrix is made


def int8_is_available() -> bool:
    return kernel_works(lambda x, matrix: Int8Matrix(matrix, x)(x, two_digits=True))


@functools.cache
def _kernel() -> Kernel:
    """Without its wrapper, which checks the arguments in Python and took a twentieth of a step."""
    return torch.ops.quantized.linear_with_input_q_dq_qweight_dq_output_fp32.default.op


@functools.cache
def _digit_ranges(dimensions: int) -> Tensor:
    """An input of at most 1, times this, is stacked twice: in steps of the first digit and of the second."""
    return torch.tensor([INPUT_RANGE, INPUT_RANGE * BASE], dtype=torch.float32, device="cpu").view(2, *[1] * dimensions)


def matrix_of(layer: nn.Module) -> Tensor:
    """Shape: [outputs, inputs]. GPT-2's layers hold the transpose."""
    weight = layer.get_parameter("weight").detach()
    return weight.T if isinstance(layer, Conv1D) else weight


def _pack(matrix: Tensor, channel_scales: Tensor) -> torch.ScriptObject:
    rounded = matrix.new_empty(matrix.shape, dtype=torch.int8)
    row_scales = []
    for chunk, target in zip(matrix.split(CHUNK_ROWS), rounded.split(CHUNK_ROWS), strict=True):
        scaled = chunk * channel_scales
        row_scales.append(scaled.abs().amax(1).clamp(min=1e-12) / WEIGHT_RANGE)
        target.copy_(scaled.div_(row_scales[-1][:, None]).round_())
    zeros = matrix.new_zeros(len(matrix), dtype=torch.long)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # quantised tensors are deprecated
        quantized = torch._make_per_channel_quantized_tensor(rounded, torch.cat(row_scales).double(), zeros, 0)
    return torch.ops.quantized.linear_prepack(quantized, None)


class Int8Matrix:
    """A packed copy of `matrix` [outputs, inputs], fitted to a sample of its `inputs` [n, inputs].

    The channels' scales suit the `main_rows` of the matrix, which are by default all of them.
    """

    def __init__(self, matrix: Tensor, inputs: Tensor, main_rows: Tensor | None = None) -> None:
        rows = matrix if main_rows is None else main_rows
        mean = inputs.mean(0)
        spread = inputs.std(0)
        spread = spread + spread.median() / 2 + 1e-6  # a channel that is quiet in the sample may not stay so
        column_sizes = sum(chunk.square().sum(0) for chunk in rows.split(CHUNK_ROWS)) ** 0.5
        scales = (spread / (column_sizes + 1e-6)).sqrt()
        self.packed = _pack(matrix, scales)
        self.input_scale = 1 / scales
        self.input_shift = -mean / scales
        self.offset = matrix @ mean

    def __call__(self, x: Tensor, two_digits: bool) -> Tensor:
        """x @ matrixᵀ, in float32. A row's result does not depend on the other rows."""
        x = torch.addcmul(self.input_shift, x.detach() if x.requires_grad else x, self.input_scale)
        size = x.abs().amax(-1, keepdim=True)
        x.div_(size)  # a row of zeros becomes NaN, which the kernel rounds to some digit, and `size` to 0 again
        if two_digits:
            digits = x * _digit_ranges(x.ndim)
            first, second = digits.unbind()
            second.sub_(first.round_(), alpha=BASE)
            product, correction = _kernel()(digits, 1.0, INPUT_RANGE + 1, self.packed).unbind()
            product.add_(correction, alpha=1 / BASE)
            return torch.addcmul(self.offset, product, size, value=1 / INPUT_RANGE, out=product)
        # The kernel rounds its input to multiples of its second argument.
        product = _kernel()(x, 1 / INPUT_RANGE, INPUT_RANGE + 1, self.packed)
        return torch.addcmul(self.offset, product, size, out=product)
