"""Muon on the blocks' matrices and AdamW on the rest, as one optimizer, which is what `Trainer` expects."""

import re
from collections.abc import Callable

import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.loop.muon import Group, step_group

# Muon's steps have a spectral norm of 1 and the embeddings start at N(0, 1), so each needs a rate of its own.
MUON_RATIO = 5.0
EMBEDDING_RATIO = 12.5
_BLOCK_MATRIX = re.compile(r"layers\.\d+\.(\w+\.)*(q|k|v|o|up|down)_proj\.weight$|^layer\.\w+_proj\.weight$")
_PARENT_MATRIX = re.compile(r"^(?!.*lora_).*\.\d+\.(?!.*embed).*weight$")
_EMBEDDING = re.compile(
    r"^(?!.*backbone\.).*(embed_tokens|embed_roles|unknown_proj|jump_proj)\.(modules_to_save\.\w+\.)?weight$"
)


def parameter_groups(model: nn.Module, args: KLFlowTrainingArguments) -> list[Group]:
    """The trainable parameters by kind. Adapters count as "other": Muon's steps are too large for them."""
    muon = args.optim == "muon"
    muon_rate = args.muon_learning_rate
    embedding_rate = args.embedding_learning_rate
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


class MuonWithAdamW(torch.optim.Optimizer):
    """Steps the groups marked "muon" with Muon, and the others with `torch.optim.AdamW`."""

    def __init__(self, params: list[Group], betas: tuple[float, float], eps: float = 1e-8) -> None:
        for_adamw = [group for group in params if not group["muon"]]
        for_muon = [group for group in params if group["muon"]]
        self._adamw = torch.optim.AdamW(for_adamw, betas=betas, eps=eps) if for_adamw else None
        groups = self._adamw.param_groups if self._adamw else []
        if for_muon:  # PyTorch checks the matrices, and fills in its defaults
            groups = groups + torch.optim.Muon(for_muon).param_groups
        super().__init__(groups, {})

    def step(self, closure: Callable[[], float] | None = None) -> float | None:  # type: ignore[override]
        loss = None if closure is None else closure()
        for group in self.param_groups:
            if group["muon"]:
                step_group(group, self.state)
        if self._adamw is not None:
            # This object owns the groups and the state, since loading a checkpoint or sharding replaces them.
            self._adamw.param_groups = [group for group in self.param_groups if not group["muon"]]
            self._adamw.state = self.state
            self._adamw.step()
        return loss
