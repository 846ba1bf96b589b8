"""Muon on the blocks' matrices and AdamW on the rest, as one optimizer, which is what `Trainer` expects."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor, distribute_tensor
from transformers.pytorch_utils import Conv1D

from hf_klflow.training.arguments import KLFlowTrainingArguments

# Muon's steps have a spectral norm of 1 and the embeddings start at N(0, 1), so each needs a rate of its own.
MUON_RATIO = 5.0
EMBEDDING_RATIO = 12.5
Group = dict[str, Any]  # as torch.optim takes it
_BLOCK_MATRIX = re.compile(r"layers\.\d+\.(\w+\.)*(q|k|v|o|up|down)_proj\.weight$")
_PARENT_MATRIX = re.compile(r"^(?!.*lora_).*\.\d+\.(?!.*embed).*weight$")
_EMBEDDING = re.compile(r"^(?!.*backbone\.).*(embed_tokens|embed_roles|unknown_proj)\.(modules_to_save\.\w+\.)?weight$")


def parameter_groups(model: nn.Module, args: KLFlowTrainingArguments) -> list[Group]:
    """The trainable parameters by kind. Adapters count as "other": Muon's steps are too large for them."""
    muon = args.optim == "muon"
    muon_rate, embedding_rate = args.muon_learning_rate, args.embedding_learning_rate
    if muon_rate is None:
        muon_rate = MUON_RATIO * args.learning_rate
    if embedding_rate is None:
        embedding_rate = EMBEDDING_RATIO * args.learning_rate
    groups: dict[str, Group] = {
        "other": {"lr": args.learning_rate, "weight_decay": args.weight_decay},
        "vectors": {"lr": args.learning_rate, "weight_decay": 0.0},
        "embeddings": {"lr": embedding_rate, "weight_decay": 0.0},
        "blocks": {"lr": muon_rate if muon else args.learning_rate, "weight_decay": args.weight_decay},
    }
    # FSDP1 and DeepSpeed hand over flattened weights, whose shapes do not tell.
    matrices = {id(m.weight) for m in model.modules() if isinstance(m, nn.Linear | nn.Embedding | Conv1D)}
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            continue
        if parameter.ndim < 2 and id(parameter) not in matrices:
            kind = "vectors"
        elif (_PARENT_MATRIX if "backbone.parent." in name else _BLOCK_MATRIX).search(name) and parameter.ndim <= 2:
            kind = "blocks"
        else:
            kind = "embeddings" if _EMBEDDING.search(name) else "other"
        groups[kind].setdefault("params", []).append(parameter)
    return [{**group, "muon": muon and kind == "blocks"} for kind, group in groups.items() if "params" in group]


@torch.no_grad()
def _sharded_muon_step(weight: DTensor, state: dict[str, Tensor], group: Group) -> None:
    """Muon's step with one collective. On a sharded matrix each product of its iteration would need its own."""
    assert weight.grad is not None
    if "momentum_buffer" not in state:
        state["momentum_buffer"] = torch.zeros_like(weight.grad)
    momentum = state["momentum_buffer"].lerp_(weight.grad, 1 - group["momentum"])
    update = weight.grad.lerp(momentum, group["momentum"]).bfloat16()  # Nesterov's, in the iteration's precision
    assert isinstance(update, DTensor)
    change = torch.zeros(weight.shape, dtype=weight.dtype, device=weight.device)
    change.grad = update.full_tensor().to(change)
    torch.optim.Muon([change], lr=group["lr"], weight_decay=0, momentum=0, nesterov=False).step()
    own = distribute_tensor(change, weight.device_mesh, weight.placements, src_data_rank=None)
    weight.mul_(1 - group["lr"] * group["weight_decay"]).add_(own)


class MuonWithAdamW(torch.optim.Optimizer):
    """Steps the groups marked "muon" with `torch.optim.Muon`, and the others with `torch.optim.AdamW`."""

    def __init__(self, params: list[Group], betas: tuple[float, float], eps: float = 1e-8) -> None:
        self._parts: dict[bool, torch.optim.Optimizer] = {}
        if groups := [group for group in params if not group["muon"]]:
            self._parts[False] = torch.optim.AdamW(groups, betas=betas, eps=eps)
        if groups := [group for group in params if group["muon"]]:
            self._parts[True] = torch.optim.Muon(groups)
        super().__init__([group for part in self._parts.values() for group in part.param_groups], {})

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = None if closure is None else closure()
        for muon, part in self._parts.items():
            # This object owns the groups and the state, since loading a checkpoint or sharding replaces them.
            part.param_groups = [group for group in self.param_groups if group["muon"] == muon]
            part.state = self.state
            weights = [(weight, group) for group in part.param_groups for weight in group["params"]]
            if muon and all(isinstance(weight, DTensor) for weight, _ in weights):
                for weight, group in weights:
                    if weight.grad is not None:
                        _sharded_muon_step(weight, self.state[weight], group)
            else:
                part.step()
        return loss
