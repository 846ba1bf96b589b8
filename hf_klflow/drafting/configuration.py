"""A drafter's configuration, and how it knows its parent."""

import os
from pathlib import Path
from typing import Self

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from hf_klflow.common.checks import check_integer

FORMAT_VERSION = 1
FINGERPRINT_SIZE = 64
LARGEST_CHANGE = 0.1  # of the fingerprint. Rounding and fine-tuning change it less, and other weights by about 1.4.


def _fingerprint(parent: PreTrainedModel) -> Tensor:
    """Some of the embeddings' weights, which quantisation and LoRA leave as they are."""
    weight = parent.get_input_embeddings().weight.detach()
    steps = torch.arange(FINGERPRINT_SIZE, device=weight.device)
    return weight[steps * len(weight) // FINGERPRINT_SIZE, steps % weight.shape[1]].float().cpu()


def _shape(parent: PreTrainedModel) -> dict[str, int]:
    text = parent.config.get_text_config()
    embeddings = parent.get_input_embeddings()
    return {
        "vocab_size": embeddings.num_embeddings,
        "parent_embedding_size": embeddings.embedding_dim,
        "parent_hidden_size": text.hidden_size,
        "parent_num_layers": text.num_hidden_layers,
    }


class KLFlowDrafterConfig(PreTrainedConfig):
    """Configuration of a `KLFlowDrafter`. `for_parent` makes one, and without a parent it stands for prompt lookup.

    Args:
        num_flow_steps: With a number, the drafter guesses all its tokens at once, in so many calls. By default it
            guesses from left to right, with one call for each token.
        max_draft_tokens: The longest draft, unless `num_draft_tokens` fixes the length.
        shortlist_size: The drafter guesses among so many of the commonest tokens, and those of the text.
        parent_layers: The drafter reads the parent's states after these layers, counted from 1, and its last state.
        parent_name: As the user gave it.
        logit_scale: The parent's logits are about this multiple of its head's output.
        format_version: The version of the drafter's format.
    """

    model_type = "klflow-drafter"

    hidden_size: int = 576
    intermediate_size: int = 896
    num_attention_heads: int = 4
    head_dim: int = 128
    num_flow_steps: int | None = None
    max_draft_tokens: int = 8
    shortlist_size: int = 8192
    vocab_size: int = 0
    parent_name: str | None = None
    parent_layers: list[int] | None = None
    parent_num_layers: int = 0
    parent_hidden_size: int = 0
    parent_embedding_size: int = 0
    parent_fingerprint: list[float] | None = None
    logit_scale: float = 1.0
    format_version: int = FORMAT_VERSION

    def __post_init__(self, **kwargs: object) -> None:
        super().__post_init__(**kwargs)
        if self.format_version > FORMAT_VERSION:
            raise ValueError(
                f"This drafter has format version {self.format_version}, and this hf_klflow reads versions up to "
                f"{FORMAT_VERSION}. Upgrade hf_klflow."
            )
        for name in ("hidden_size", "intermediate_size", "num_attention_heads", "head_dim", "shortlist_size"):
            check_integer(name, getattr(self, name), 1)
        check_integer("max_draft_tokens", self.max_draft_tokens, 2)
        if self.num_flow_steps is not None:
            check_integer("num_flow_steps", self.num_flow_steps, 1)

    @classmethod
    def for_parent(cls, parent: PreTrainedModel, **changes: object) -> Self:
        """One layer as wide as the parent's. `changes` are any fields."""
        shape = _shape(parent)
        width = shape["parent_hidden_size"]
        name = parent.name_or_path
        depths = (round(share * shape["parent_num_layers"]) for share in (1 / 3, 2 / 3, 13 / 15))
        usual = {
            "hidden_size": width,
            "intermediate_size": 64 * max(1, width // 40),
            "num_attention_heads": max(2, width // 128),
            "head_dim": min(128, width),
            "shortlist_size": min(shape["vocab_size"], max(8192, shape["vocab_size"] // 6)),
            "parent_name": str(Path(name).resolve()) if os.path.isdir(name) else name,
            "parent_layers": sorted({max(1, depth) for depth in depths}),
            "parent_fingerprint": [float(f"{value:.4g}") for value in _fingerprint(parent).tolist()],
        }
        if unknown := sorted(changes.keys() - cls.__annotations__.keys()):
            raise TypeError(f"A drafter's configuration has no field {', '.join(unknown)}.")
        return cls(**usual | shape | changes)

    @property
    def state_size(self) -> int:
        return len(self.parent_layers or ()) * self.parent_hidden_size + self.parent_embedding_size

    def check_parent(self, parent: PreTrainedModel) -> None:
        if self.parent_fingerprint is None:
            return
        causes = [
            f"its {name.removeprefix('parent_')} is {size:,}, not {getattr(self, name):,}"
            for name, size in _shape(parent).items()
            if size != getattr(self, name)
        ]
        expected = torch.tensor(self.parent_fingerprint, device="cpu")
        if causes or (_fingerprint(parent) - expected).norm() > LARGEST_CHANGE * expected.norm():
            raise ValueError(
                f"This drafter was trained for another parent, {self.parent_name or 'which has no name'}, and does not "
                f"fit {parent.name_or_path or 'this model'}: {'; '.join(causes) or 'its weights differ'}. Train a "
                "drafter for it with `klflow train-drafter`, or use the drafter 'lookup'."
            )
