"""Muon's step, as `torch.optim.Muon` takes it, but in the precision that the device is fast in.

PyTorch always runs the Newton-Schulz iteration in bf16. Where a processor emulates that, the iteration takes
several times as long as the forward and backward passes together. On a GPU, matrices of one shape go through it
together, since launching its small products one by one takes longer than they do.
"""

from collections import defaultdict
from collections.abc import Mapping, MutableMapping
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor, distribute_tensor

from hf_klflow.common.hardware import bf16_is_faster

Group = dict[str, Any]  # as torch.optim takes it
State = MutableMapping[str, Tensor]
GPU_STACK = 2**26  # elements


def orthogonalize(matrix: Tensor, group: Group) -> Tensor:
    """The Newton-Schulz iteration, which takes the singular values of a matrix, or of a stack of them, close to 1."""
    a, b, c = group["ns_coefficients"]
    add_product = torch.addmm if matrix.ndim == 2 else torch.baddbmm
    tall = matrix.shape[-2] > matrix.shape[-1]
    x = matrix.mT if tall else matrix
    x = x / x.norm(dim=(-2, -1), keepdim=True).clamp(min=group["eps"])
    for _ in range(group["ns_steps"]):
        gram = x @ x.mT
        polynomial = add_product(gram, gram, gram, beta=b, alpha=c)
        x = add_product(x, polynomial, x, beta=a)
    return x.mT if tall else x


def _direction(weight: Tensor, state: State, group: Group) -> Tensor:
    """A sharded matrix is gathered once, or each product of the iteration would need a collective."""
    assert weight.grad is not None
    if "momentum_buffer" not in state:
        state["momentum_buffer"] = torch.zeros_like(weight.grad)
    momentum = state["momentum_buffer"].lerp_(weight.grad, 1 - group["momentum"])
    update = weight.grad.lerp(momentum, group["momentum"])  # Nesterov's momentum
    update = update.to(torch.bfloat16 if bf16_is_faster(weight.device) else torch.float32)
    return update.full_tensor() if isinstance(update, DTensor) else update


def _apply(weight: Tensor, update: Tensor, group: Group) -> None:
    if isinstance(weight, DTensor):
        update = distribute_tensor(update.to(weight.dtype), weight.device_mesh, weight.placements, src_data_rank=None)
    rows, columns = weight.shape
    weight.mul_(1 - group["lr"] * group["weight_decay"])
    weight.add_(update, alpha=-group["lr"] * max(1, rows / columns) ** 0.5)


@torch.no_grad()
def muon_step(weight: Tensor, state: State, group: Group) -> None:
    """Updates one matrix."""
    _apply(weight, orthogonalize(_direction(weight, state, group), group), group)


@torch.no_grad()
def step_group(group: Group, states: Mapping[Tensor, State]) -> None:
    """Updates the matrices that have a gradient."""
    alike = defaultdict[object, list[Tensor]](list)
    for weight in group["params"]:
        if weight.grad is not None and weight.is_cuda:
            alike[weight.shape, weight.device].append(weight)
        elif weight.grad is not None:
            muon_step(weight, states[weight], group)
    for weights in alike.values():
        size = max(1, GPU_STACK // weights[0].numel())
        for stack in (weights[start : start + size] for start in range(0, len(weights), size)):
            directions = torch.stack([_direction(weight, states[weight], group) for weight in stack])
            for weight, update in zip(stack, orthogonalize(directions, group), strict=True):
                _apply(weight, update, group)
