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
from hf_klflow.network.rotary import length_scaling

HIDDEN = 2**30  # the time of padding, which nothing sees
LAYER_TYPES = ("full_attention", "sliding_attention", "chunked_attention")
LONG_CONTEXT = 256  # a shorter one shares a call with its block: that saves more time than its square mask costs
Mask = Tensor | BlockMask


class Inputs(NamedTuple):
    """Shapes: [batch, n, width], [batch, n] and [batch, n]. What has a negative place is seen only by itself."""

    embeddings: Tensor
    places: Tensor
    times: Tensor

    def then(self, more: "Inputs") -> "Inputs":
        return Inputs(*(torch.cat(pair, 1) for pair in zip(self, more, strict=True)))

    def columns(self, start: int | None, stop: int | None) -> "Inputs":
        return Inputs(*(tensor[:, start:stop] for tensor in self))

    @property
    def length(self) -> int:
        return self.places.shape[1]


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
    in_order: bool = False,
) -> Tensor:
    """One call of the parent. With a cache, `keys` describes what it holds and then `inputs`.

    `in_order` says that the inputs are a text from its start, with any padding on the right, and so need no mask.
    """
    config, embeddings = backbone.parent.config.get_text_config(), inputs.embeddings
    return backbone(
        embeddings,
        wanted,
        attention_mask=None if in_order else _masks(config, keys or inputs, embeddings.shape[1], embeddings.dtype),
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
        self.scaling: tuple[int, ...] = ()  # the rotary frequencies that the cached keys were made with

    def feed(self, backbone: PretrainedBackbone, inputs: Inputs, wanted: Places) -> Tensor:
        config, (rows, columns) = backbone.parent.config.get_text_config(), wanted
        scales, earlier = bool(length_scaling(config, 0)), 0 if self.seen is None else self.seen.length
        kept = inputs if self.cache is None or scales else inputs._replace(embeddings=inputs.embeddings[..., :0])
        seen = self.seen = kept if self.seen is None else self.seen.then(kept)
        if self.cache is None:
            return attend(backbone, seen, (rows, columns + earlier))
        if scales and (scaling := length_scaling(config, int(seen.places.max()) + 1)) != self.scaling:
            self.cache, self.scaling = DynamicCache(), scaling
            inputs, columns = seen, columns + earlier
        if inputs.length == seen.length:  # the cache is empty
            even = min(self.known) == self.context
            if even and inputs.length == self.context + 1:  # one lane
                return self._extend(backbone, inputs, (rows, columns), in_order=True)
            if self.context >= LONG_CONTEXT and (even or not earlier):  # later blocks leave padding between tokens
                any_place = (rows[:1], columns[:1] * 0)  # the parent's head needs something to read
                self._extend(backbone, inputs.columns(None, self.context), any_place, in_order=True)
                inputs, columns = inputs.columns(self.context, None), columns - self.context
        return self._extend(backbone, inputs, (rows, columns), in_order=False)

    def _extend(self, backbone: PretrainedBackbone, inputs: Inputs, wanted: Places, in_order: bool) -> Tensor:
        assert self.seen is not None and self.cache is not None
        if not self.scaling or self.scaling == length_scaling(backbone.parent.config.get_text_config(), 0):
            return attend(backbone, inputs, wanted, self.seen, self.cache, in_order)
        # These inputs may all lie before the switch. Padding at the furthest place keeps the frequencies of the cache.
        last = inputs.columns(-1, None)
        padding = Inputs(last.embeddings, self.seen.places.amax(1, keepdim=True), torch.full_like(last.times, HIDDEN))
        result = attend(backbone, inputs.then(padding), wanted, self.seen.then(padding), self.cache, in_order)
        self.cache.crop(-1)
        return result

    def forget_block(self) -> None:
        if self.seen is not None:
            if self.cache is not None:
                self.cache.crop(self.context - self.seen.length)
            self.seen = self.seen.columns(None, self.context)

    def keep(self, rows: list[int]) -> None:
        if self.seen is not None and rows != list(range(len(self.known))):
            index = torch.tensor(rows, device=self.seen.places.device)
            self.seen, self.known = Inputs(*(tensor[index] for tensor in self.seen)), [self.known[row] for row in rows]
            if self.cache is not None:
                self.cache.batch_select_indices(index)
