"""Attention in which the text around a gap does not see the fill, so that its keys are computed only once.

    context   seen . append ( [MASK] ) \\n       each gap is one mask, and attention is the parent's own
    fill                      item   [MASK]     written tokens, and a mask that asks for the next one

A position of the fill sees the context and the fill's earlier tokens. To its left all distances are the true ones. To
its right it always finds the gap's mask next, and then the text after the gap, however long the fill has grown. Rotary
positions allow that: the query is turned back by the length of the fill before it meets those keys.
"""

from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface, PreTrainedModel

from hf_klflow.common.upstream import attention_of

# Their attention layers turn whole heads by `rotary_emb`, and pass further arguments on to the attention function.
CACHING_FAMILIES = ("modernbert",)
NAME = "klflow_gaps"
KeysAndValues = tuple[Tensor, Tensor]  # each [batch, heads, n, head_size]


class FillPositions(NamedTuple):
    """The positions of one call that lie inside gaps. They come after those of the context."""

    gaps: Tensor  # the place of each one's gap in the context [batch, n]
    offsets: Tensor  # the number of tokens before it in its fill [batch, n]
    sees: Tensor  # the positions of fills that it sees, those of earlier calls first [batch, n, earlier + n]

    @property
    def places(self) -> Tensor:
        return self.gaps + self.offsets


class _LayerKind(NamedTuple):
    """What all layers with the same window and frequencies share in one call."""

    context_mask: Tensor | None
    fill_mask: Tensor
    cos: Tensor
    sin: Tensor


class GapAttention:
    """The attention of one batch of contexts. `real` [batch, length] is false at their padding.

    With `cached`, only the first call brings the context, and each call's positions can be seen by later ones.
    """

    def __init__(self, parent: PreTrainedModel, real: Tensor, cached: bool) -> None:
        if attention_of(parent.config) != NAME:
            parent.set_attn_implementation(NAME)
        self.rotary = parent.base_model.rotary_emb
        self.layer_types = parent.config.layer_types
        self.real = real
        self.cached = cached
        self.context_places = torch.arange(real.shape[1], device=real.device)
        self.fill_places = self.context_places.new_zeros(len(real), 0)
        self.contexts: dict[int, KeysAndValues] = {}
        self.fills: dict[int, KeysAndValues] = {}

    def arguments(self, positions: FillPositions) -> dict[str, object]:
        """What to pass to the parent for the next call, besides its inputs."""
        self.positions = positions
        self.fill_places = torch.cat([self.fill_places, positions.places], 1)
        self.is_after = (self.context_places >= positions.gaps[..., None])[:, None]
        self.kinds: dict[tuple[int | None, str], _LayerKind] = {}
        context = self.context_places[: 0 if self.contexts else None].expand(len(self.real), -1)
        return {"position_ids": torch.cat([context, positions.places], 1), "gap_attention": self}

    def _kind(self, like: Tensor, window: int | None, layer_type: str) -> _LayerKind:
        positions = self.positions
        own = positions.places[..., None]
        turn = -1 - positions.offsets
        from_context = torch.where(self.is_after[:, 0], own + turn[..., None], own) - self.context_places
        visible = torch.cat([self.real[:, None].expand_as(from_context), positions.sees], -1)
        context_mask = self.real[:, None, None]
        if window:
            visible = visible & (torch.cat([from_context, own - self.fill_places[:, None]], -1).abs() < window)
            distances = (self.context_places - self.context_places[:, None]).abs()
            context_mask = (context_mask & (distances < window)) | (distances == 0)
        fill_mask = torch.zeros(visible.shape, device=visible.device).masked_fill_(~visible, -torch.inf)
        cos, sin = self.rotary(like, turn, layer_type)
        half = sin.shape[-1] // 2
        sin = torch.cat([-sin[..., :half], sin[..., half:]], -1)
        return _LayerKind(
            *(each.to(like.device) for each in (context_mask, fill_mask[:, None], cos[:, None], sin[:, None]))
        )

    def __call__(
        self, layer: int, query: Tensor, key: Tensor, value: Tensor, scale: float, window: int | None
    ) -> Tensor:
        """Shapes: [batch, heads, n, head_size] -> [batch, n, heads, head_size]."""
        name = (window, self.layer_types[layer])
        if name not in self.kinds:
            self.kinds[name] = self._kind(query, *name)
        kind = self.kinds[name]
        count = self.positions.gaps.shape[1]
        outputs = []
        context = self.contexts.get(layer)
        fill = key[:, :, -count:], value[:, :, -count:]
        if context is None:
            context = key[:, :, :-count].contiguous(), value[:, :, :-count].contiguous()
            outputs.append(
                F.scaled_dot_product_attention(query[:, :, :-count], *context, kind.context_mask, scale=scale)
            )
        else:
            fill = torch.cat([self.fills[layer][0], fill[0]], 2), torch.cat([self.fills[layer][1], fill[1]], 2)
        if self.cached:
            self.contexts[layer] = context
            self.fills[layer] = fill

        query = query[:, :, -count:] * scale
        turned = torch.addcmul(query * kind.cos, query.roll(query.shape[-1] // 2, -1), kind.sin)
        before, after = (torch.cat([query, turned], 2) @ context[0].mT).chunk(2, 2)
        scores = torch.cat([torch.where(self.is_after.to(query.device), after, before), query @ fill[0].mT], -1)
        weights = (scores + kind.fill_mask).softmax(-1).to(value.dtype)
        length = len(self.context_places)
        outputs.append(weights[..., :length] @ context[1] + weights[..., length:] @ fill[1])
        return torch.cat(outputs, 2).transpose(1, 2)


def _attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, *args: object, **kwargs: object
) -> tuple[Tensor, Tensor | None]:
    """Any other call of the parent gets SDPA."""
    attention = kwargs.pop("gap_attention", None)
    if not isinstance(attention, GapAttention):
        return AttentionInterface()["sdpa"](module, query, key, value, *args, **kwargs)
    layer, scale, window = cast(tuple[int, float, int], (module.layer_idx, kwargs["scaling"], kwargs["sliding_window"]))
    return attention(layer, query, key, value, scale, window), None


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, AttentionMaskInterface()["sdpa"])
