"""What the layers below the model are given of it: its modules, and the settings that say how they were trained."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor, nn

from hf_klflow.flow.geodesic import Geodesic
from hf_klflow.flow.noise import token_codes
from hf_klflow.network.cpu.linear import StandInLinear, is_plain
from hf_klflow.network.parents.pretrained import Parent
from hf_klflow.network.vocabulary.head import Head
from hf_klflow.network.vocabulary.tiles import Fuse, SoftEmbedding
from hf_klflow.text.layout import Layout

SPARSE_INPUT_RATIO = 32  # with a vocabulary under this many times `input_top_k`, the dense product is as fast


def embeds_sparsely(posterior: bool, top_k: int | None, vocab_size: int) -> bool:
    """Whether a state is embedded from its leading tokens, and not by a product with the whole table."""
    return bool(posterior and top_k and vocab_size > SPARSE_INPUT_RATIO * top_k)


class Backbone(Protocol):
    def __call__(self, embeddings: Tensor, mask: Tensor | None, flow_time: Tensor, /) -> Tensor:
        """Hidden states. Shapes: embeddings [batch, length, width], boolean mask [batch, length], times [batch]."""


@dataclass(frozen=True)
class FlowSettings:
    """The fields of `KLFlowConfig` that the method reads, with their defaults worked out."""

    path: Geodesic
    posterior: bool
    self_conditioning: bool
    last_time: float
    time_schedule: str
    blank_share: float
    input_top_k: int | None


@dataclass
class ModelParts:
    """One model's modules for the length of one call. What is derived from the weights is worked out once.

    A module that is wrapped, by an adapter or for sharding or offloading, is still a linear map: one call on every
    token, or on the identity, reads its matrix out. Reading `.weight` would skip an adapter, and fail under FSDP2.
    """

    flow: FlowSettings
    layout: Layout
    backbone: Backbone
    embed_tokens: nn.Module
    embed_roles: nn.Module
    unknown_proj: Callable[[Tensor], Tensor] | None
    previous_proj: Callable[[Tensor], Tensor] | None
    lm_head: nn.Linear
    log_unigram: Tensor
    fuse: Fuse
    dtype: torch.dtype
    parent: Parent | None = None
    jump_proj: Callable[[Tensor], Tensor] | None = None

    @property
    def causal(self) -> bool:
        return self.parent is not None and self.parent.kind == "causal"

    @property
    def masked(self) -> bool:
        return self.parent is not None and self.parent.kind == "masked"

    @property
    def device(self) -> torch.device:
        return self.log_unigram.device

    @cached_property
    def codes(self) -> Tensor:
        return token_codes(len(self.log_unigram), self.device)

    @cached_property
    def table(self) -> Tensor:
        """The embeddings [vocab, width]."""
        if is_plain(self.embed_tokens, nn.Embedding):
            return self.embed_tokens.get_parameter("weight").to(self.device)
        return self.embed_tokens(torch.arange(len(self.log_unigram), device=self.device)).to(self.device)

    @cached_property
    def _linear_head(self) -> tuple[Tensor | None, Tensor | None]:
        """The head's matrix, and the float32 bias of the logits."""
        scale = 1.0 if self.parent is None else self.parent.logit_scale
        if scale is None:
            return None, None
        if is_plain(self.lm_head, nn.Linear) or isinstance(self.lm_head, StandInLinear):
            weight = self.lm_head.weight
            bias = self.lm_head.bias
        else:
            width = self.lm_head.in_features
            read = self.lm_head(torch.eye(width + 1, width, dtype=self.dtype, device=self.device))
            weight = (read[:-1] - read[-1]).T
            bias = read[-1]
        return weight.to(self.device), None if bias is None else scale * bias.float().to(self.device)

    def _head_plus(self, offset: Tensor | None) -> Head:
        weight, bias = self._linear_head
        if offset is not None:
            bias = offset if bias is None else bias + offset
        return Head(weight, bias, self.lm_head.product if isinstance(self.lm_head, StandInLinear) else None)

    @cached_property
    def head(self) -> Head:
        """What the context says, beyond the unigram. A parent's own logits include it."""
        return self._head_plus(None if self.parent is None else -self.log_unigram)

    @cached_property
    def blank_head(self) -> Head:
        """The logits of a position whose own state says nothing."""
        return self._head_plus(self.log_unigram if self.parent is None and self.flow.posterior else None)

    @cached_property
    def prior_embedding(self) -> tuple[Tensor, Tensor]:
        """unigram @ W [width], and the unigram's largest weight."""
        unigram = self.log_unigram.softmax(-1)
        with torch.autocast(self.device.type, enabled=False):
            return unigram.to(self.table.dtype) @ self.table, unigram.max()

    def read_out(self) -> None:
        """Works out now, while gradients are on, what a pass without them would otherwise be the first to ask for."""
        _ = self.table, self.head, self.flow.self_conditioning and self.flow.posterior and self.prior_embedding

    @cached_property
    def soft_embedding(self) -> SoftEmbedding:
        top_k = self.flow.input_top_k
        sparse = embeds_sparsely(self.flow.posterior, top_k, len(self.log_unigram))
        return SoftEmbedding(self.table, self.log_unigram.softmax(-1), top_k if sparse else None, self.fuse)
