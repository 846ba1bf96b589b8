"""What each position of a causal parent may see, and the cache of what it has seen.

Every input has a place in reading order, and a time. Context has time 0 and is causal. A position of the block sees the
context, and every position of the block whose time is no later than its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention.flex_attention import BlockMask, create_block_mask
from transformers import DynamicCache, PreTrainedConfig

from hf_klflow.common.upstream import attention_of
from hf_klflow.network.pretrained import Places, PretrainedBackbone

HIDDEN = 2**30  # the time of padding, which nothing sees
LAYER_TYPES = ("full_attention", "sliding_attention", "chunked_attention")
Mask = Tensor | BlockMask


class Inputs(NamedTuple):
    """Shapes: [batch, n, width], [batch, n] and [batch, n]. What has a negative place is seen only by itself."""

    embeddings: Tensor
    places: Tensor
    times: Tensor

    def then(self, more: "Inputs") -> "Inputs":
        return Inputs(*(torch.cat(pair, 1) for pair in zip(self, more, strict=True)))


def layer_types(config: PreTrainedConfig) -> set[str]:
    windowed = hasattr(type(config), "sliding_window") and config.sliding_window
    return set(getattr(config, "layer_types", None) or [LAYER_TYPES[bool(windowed)]])


def _masks(config: PreTrainedConfig, keys: Inputs, count: int, dtype: torch.dtype) -> Mask | dict[str, Mask]:
    """For queries that are the last `count` keys. A parent with two kinds of layer takes one mask for each."""
    place, time = keys.places[:, None], keys.times[:, None]
    own_place, own_time = keys.places[:, -count:, None], keys.times[:, -count:, None]
    visible = torch.where(time == 0, place <= own_place, time <= own_time) & (place >= 0)
    masks: dict[str, Mask] = {}
    for kind in layer_types(config):
        near = visible
        if kind == "sliding_attention":
            near = visible & ((own_place - place).abs() < config.sliding_window)
        elif kind == "chunked_attention":
            near = visible & (own_place // config.attention_chunk_size == place // config.attention_chunk_size)
        near[:, :, -count:].diagonal(dim1=1, dim2=2).fill_(True)
        if attention_of(config) == "flex_attention":
            rows, queries, length = near.shape
            masks[kind] = create_block_mask(_lookup(near), rows, None, queries, length, device=near.device)
        else:
            blocked = torch.full(near.shape, torch.finfo(dtype).min, dtype=dtype, device=near.device)
            masks[kind] = blocked.masked_fill_(near, 0)[:, None]
    return masks if len(masks) > 1 else masks.popitem()[1]


def _lookup(visible: Tensor) -> Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]:
    return lambda row, head, query, key: visible[row, query, key]


def attend(
    backbone: PretrainedBackbone,
    inputs: Inputs,
    wanted: Places | None,
    keys: Inputs | None = None,
    cache: DynamicCache | None = None,
) -> Tensor:
    """One call of the parent. With a cache, `keys` describes what it holds and then `inputs`."""
    config, embeddings = backbone.parent.config.get_text_config(), inputs.embeddings
    return backbone(
        embeddings,
        wanted,
        attention_mask=_masks(config, keys or inputs, embeddings.shape[1], embeddings.dtype),
        position_ids=inputs.places.clamp(min=0) + backbone.about.first_position,
        **({"use_cache": False} if cache is None else {"use_cache": True, "cache": cache}),
    )


class Memory:
    """What some sequences have fed a causal parent. Without `use_cache`, every call feeds it all again."""

    def __init__(self, rows: int, use_cache: bool) -> None:
        self.cache = DynamicCache() if use_cache else None  # without a config, it drops nothing outside a window
        self.seen: Inputs | None = None
        self.known = [0] * rows  # the tokens of context that each row has fed
        self.context = 0  # the columns that hold them; the block's follow

    def feed(self, backbone: PretrainedBackbone, inputs: Inputs, wanted: Places) -> Tensor:
        kept = inputs if self.cache is None else inputs._replace(embeddings=inputs.embeddings[..., :0])
        self.seen = kept if self.seen is None else self.seen.then(kept)
        if self.cache is None:
            earlier = self.seen.places.shape[1] - inputs.places.shape[1]
            return attend(backbone, self.seen, (wanted[0], wanted[1] + earlier))
        return attend(backbone, inputs, wanted, self.seen, self.cache)

    def forget_block(self) -> None:
        if self.seen is not None:
            if self.cache is not None:
                self.cache.crop(self.context - self.seen.places.shape[1])
            self.seen = Inputs(*(tensor[:, : self.context] for tensor in self.seen))

    def keep(self, rows: list[int]) -> None:
        if self.seen is not None and rows != list(range(len(self.known))):
            index = torch.tensor(rows, device=self.seen.places.device)
            self.seen, self.known = Inputs(*(tensor[index] for tensor in self.seen)), [self.known[row] for row in rows]
            if self.cache is not None:
                self.cache.batch_select_indices(index)
