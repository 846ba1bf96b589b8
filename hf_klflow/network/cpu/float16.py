"""Linear layers with float16 weights and float32 inputs, on PyTorch's FBGEMM kernels for x86 processors.

They read twice the bytes of int8 layers, but round no inputs, so that a product is one operation rather than twelve.
Weights that were stored in 16 bits keep their values.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

Kernel = Callable[..., Tensor]


def kernel_works(product: Callable[[Tensor, Tensor], Tensor]) -> bool:
    """Whether `product(x, matrix)` gives x @ matrixᵀ here.

    PyTorch lists these kernels on processors that cannot run them, such as ARM's, and has deprecated some of them.
    """
    on_x86 = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    if not on_x86 or torch.backends.quantized.engine not in ("x86", "fbgemm"):
        return False
    matrix = torch.arange(256, dtype=torch.float32, device="cpu").sin().view(8, 32)
    try:
        with torch.autocast("cpu", enabled=False):
            return torch.allclose(product(matrix, matrix), matrix @ matrix.T, atol=0.5)
    except (AttributeError, RuntimeError):
        return False


def float16_is_available() -> bool:
    return kernel_works(lambda x, matrix: Float16Matrix(matrix)(x))


@functools.cache
def _kernel() -> Kernel:
    """Without its wrapper, which checks the arguments in Python."""
    return torch.ops.quantized.linear_dynamic_fp16.default.op


class Float16Matrix:
    """A packed copy of `matrix` [outputs, inputs]."""

    def __init__(self, matrix: Tensor) -> None:
        self.packed = torch.ops.quantized.linear_prepack_fp16(matrix.contiguous(), None)

    def __call__(self, x: Tensor) -> Tensor:
        """x @ matrixᵀ, in float32. A row's result does not depend on the other rows."""
        if x.requires_grad or x.dtype != torch.float32:
            x = x.detach().float()
        return _kernel()(x, self.packed)
