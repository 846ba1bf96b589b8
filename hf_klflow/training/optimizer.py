"""Muon on the blocks' matrices and AdamW on the rest, as one optimizer, which is what `Trainer` expects."""

import re
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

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
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            block = _PARENT_MATRIX if "backbone.parent." in name else _BLOCK_MATRIX
            kind = (
                "blocks"
                if block.search(name) and parameter.ndim == 2
                else "embeddings"
                if _EMBEDDING.search(name)
                else "other"
            )
            groups["vectors" if parameter.ndim < 2 else kind].setdefault("params", []).append(parameter)
    return [{**group, "muon": muon and kind == "blocks"} for kind, group in groups.items() if "params" in group]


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
            part.step()
        return loss
