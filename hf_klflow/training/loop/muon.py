"""Muon's step, as `torch.optim.Muon` takes it, but in the precision that the device is fast in.

PyTorch always runs the Newton-Schulz iteration in bf16. Where a processor emulates that, the iteration takes
several times as long as the forward and backward passes together.
"""

from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, distribute_tensor

from hf_klflow.common.hardware import bf16_is_faster

Group = dict[str, Any]  # as torch.optim takes it


def orthogonalize(matrix: Tensor, group: Group) -> Tensor:
    """The Newton-Schulz iteration, which takes the singular values of `matrix` close to 1."""
    a, b, c = group["ns_coefficients"]
    tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if tall else matrix
    x = x / x.norm().clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = x @ x.T
        polynomial = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        x = torch.addmm(x, polynomial, x, beta=a)
    return x.T if tall else x


@torch.no_grad()
def muon_step(weight: Tensor, state: MutableMapping[str, Tensor], group: Group) -> None:
    """Updates one matrix. A sharded one is gathered once, or each product of the iteration would need a collective."""
    assert weight.grad is not None
    if "momentum_buffer" not in state:
        state["momentum_buffer"] = torch.zeros_like(weight.grad)
    momentum = state["momentum_buffer"].lerp_(weight.grad, 1 - group["momentum"])
    update = weight.grad.lerp(momentum, group["momentum"])  # Nesterov's momentum
    update = update.to(torch.bfloat16 if bf16_is_faster(weight.device) else torch.float32)
    update = orthogonalize(update.full_tensor() if isinstance(update, DTensor) else update, group)
    if isinstance(weight, DTensor):
        update = distribute_tensor(update.to(weight.dtype), weight.device_mesh, weight.placements, src_data_rank=None)
    rows, columns = weight.shape
    weight.mul_(1 - group["lr"] * group["weight_decay"])
    weight.add_(update, alpha=-group["lr"] * max(1, rows / columns) ** 0.5)
