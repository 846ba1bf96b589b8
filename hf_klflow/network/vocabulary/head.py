"""From what a backbone returns to logits, and to the loss without ever holding them all."""

from collections.abc import Iterator
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.network.cpu.linear import Product, linear
from hf_klflow.network.vocabulary.kernels import nll_and_gradient
from hf_klflow.network.vocabulary.tiles import Context, Fuse, Rows, aligned, chunks, compute_dtype, tiles, unfused


class _FusedLoss(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Context,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        targets: Tensor,
        offset: Rows | None,
        fuse: Fuse,
        wanted: tuple[bool, bool, bool],
    ) -> tuple[Tensor, Tensor]:
        dtype = compute_dtype(weight)
        size = (len(weight), weight.device)
        inputs = hidden.to(dtype)
        matrix = aligned(weight.to(dtype))
        nll = torch.empty(len(hidden), device=hidden.device)
        hidden_grad = torch.empty_like(hidden) if wanted[0] else None
        weight_grad: Tensor | None = None
        bias_grad = torch.zeros(len(weight), device=hidden.device) if wanted[2] else None
        for chunk in chunks(len(hidden), *size):
            padded = F.linear(inputs[chunk], matrix)
            logits = padded[:, : len(weight)]
            for tile, local in tiles(chunk, *size):  # each tile of logits is replaced by its own gradient
                extra = offset(tile) if offset else None
                if bias is not None:
                    extra = bias.repeat(tile.stop - tile.start, 1) if extra is None else extra.add_(bias)
                nll[tile], logits[local] = fuse(nll_and_gradient)(logits[local], extra, targets[tile])
            if hidden_grad is not None:
                hidden_grad[chunk] = padded @ matrix
            if wanted[1]:
                part = (padded.T @ inputs[chunk])[: len(weight)]
                weight_grad = part if weight_grad is None else weight_grad.float().add_(part)
            if bias_grad is not None:
                bias_grad += logits.sum(0, dtype=torch.float32)
        ctx.save_for_backward(hidden_grad, weight_grad, bias_grad)
        ctx.weight_dtype = weight.dtype
        ctx.mark_non_differentiable(nll)
        return nll.sum(), nll

    @staticmethod
    def backward(ctx: Context, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        hidden_grad, weight_grad, bias_grad = ctx.saved_tensors
        hidden_grad, bias_grad = (None if part is None else part * grad for part in (hidden_grad, bias_grad))
        if weight_grad is not None:
            weight_grad = weight_grad.to(ctx.weight_dtype, copy=True).mul_(grad)
        return hidden_grad, weight_grad, bias_grad, None, None, None, None


class Head:
    """logits = hidden @ weightᵀ + bias, with a float32 bias. Without `weight`, the backbone has applied it already."""

    def __init__(self, weight: Tensor | None, bias: Tensor | None = None, product: Product | None = None) -> None:
        self.weight = weight
        self.bias = bias
        self.product = product  # a faster way to multiply by the weight, which has no gradient

    def _biased(self, logits: Tensor) -> Tensor:
        return logits.float() if self.bias is None else logits + self.bias

    def __call__(self, hidden: Tensor) -> Tensor:
        if self.weight is not None and self.product is not None:
            return self._biased(self.product(hidden))
        return self._biased(hidden if self.weight is None else F.linear(hidden, self.weight))

    @cached_property
    def _frozen(self) -> Tensor | None:
        return None if self.weight is None else aligned(self.weight.detach().to(compute_dtype(self.weight)))

    def tiles(self, hidden: Tensor) -> Iterator[Iterator[tuple[slice, Tensor]]]:
        """The logits without a gradient: for each chunk, its tiles as (rows, float32 logits)."""
        weight = self._frozen
        size = (hidden.shape[-1] if self.weight is None else len(self.weight), hidden.device)
        for chunk in chunks(len(hidden), *size):
            logits = hidden[chunk]
            if weight is not None:
                logits = self.product(logits) if self.product else linear(logits.to(weight.dtype), weight)
            yield ((tile, self._biased(logits[local, : size[0]])) for tile, local in tiles(chunk, *size))

    @torch.compiler.disable
    def loss(self, hidden: Tensor, targets: Tensor, offset: Rows | None, fuse: Fuse = unfused) -> tuple[Tensor, Tensor]:
        """Cross-entropy of logits + offset, with its gradients made in the same pass.

        Returns the sum, which is differentiable, and the loss of each row [n], which is not.
        """
        if self.weight is None:
            logits = self(hidden) + (offset(slice(0, len(hidden))) if offset else 0)
            each = F.cross_entropy(logits, targets, reduction="none")
            return each.sum(), each.detach()
        tensors = (hidden, self.weight, self.bias)
        wanted = tuple(torch.is_grad_enabled() and tensor is not None and tensor.requires_grad for tensor in tensors)
        return _FusedLoss.apply(*tensors, targets, offset, fuse, wanted)
