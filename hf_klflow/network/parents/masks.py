"""What each position of a causal parent may see.

Every input has a place in reading order, and a time. Context has time 0 and is causal. A position of the block sees the
context, and every position of the block whose time is no later than its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention.flex_attention import BlockMask, create_block_mask
from transformers import PreTrainedConfig

from hf_klflow.common.upstream import attention_of

HIDDEN = 2**30  # the time of padding, which nothing sees
LAYER_TYPES = ("full_attention", "sliding_attention", "chunked_attention")
Mask = Tensor | BlockMask


class ParentInputs(NamedTuple):
    """Shapes: [batch, n, width], [batch, n] and [batch, n]. What has a negative place is seen only by itself."""

    embeddings: Tensor
    places: Tensor
    times: Tensor

    def then(self, more: "ParentInputs") -> "ParentInputs":
        return ParentInputs(*(torch.cat(pair, 1) for pair in zip(self, more, strict=True)))

    def columns(self, start: int | None, stop: int | None) -> "ParentInputs":
        return ParentInputs(*(tensor[:, start:stop] for tensor in self))

    @property
    def length(self) -> int:
        return self.places.shape[1]


def layer_types(config: PreTrainedConfig) -> set[str]:
    windowed = hasattr(type(config), "sliding_window") and config.sliding_window
    return set(getattr(config, "layer_types", None) or [LAYER_TYPES[bool(windowed)]])


def attention_masks(
    config: PreTrainedConfig, keys: ParentInputs, queries: ParentInputs, queries_are_last: bool = True
) -> Mask | dict[str, Mask]:
    """A parent with two kinds of layer takes a mask for each. Queries that are the last keys see themselves."""
    place = keys.places[:, None]
    time = keys.times[:, None]
    own_place = queries.places[..., None]
    own_time = queries.times[..., None]
    dtype = queries.embeddings.dtype
    visible = torch.where(time == 0, place <= own_place, time <= own_time) & (place >= 0)
    masks: dict[str, Mask] = {}
    for kind in layer_types(config):
        near = visible
        if kind == "sliding_attention":
            near = visible & ((own_place - place).abs() < config.sliding_window)
        elif kind == "chunked_attention":
            near = visible & (own_place // config.attention_chunk_size == place // config.attention_chunk_size)
        if queries_are_last:
            near[:, :, -queries.length :].diagonal(dim1=1, dim2=2).fill_(True)
        if attention_of(config) == "flex_attention":
            rows, count, length = near.shape
            masks[kind] = create_block_mask(_lookup(near), rows, None, count, length, device=near.device)
        else:
            blocked = torch.full(near.shape, torch.finfo(dtype).min, dtype=dtype, device=near.device)
            masks[kind] = blocked.masked_fill_(near, 0)[:, None]
    return masks if len(masks) > 1 else masks.popitem()[1]


def _lookup(visible: Tensor) -> Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]:
    return lambda row, head, query, key: visible[row, query, key]
