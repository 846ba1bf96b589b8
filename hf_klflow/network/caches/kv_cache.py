"""Calls of a causal parent, and the cache of what it has seen."""

from collections.abc import Callable

import torch
from torch import Tensor
from transformers import CompileConfig, DynamicCache

from hf_klflow.network.caches.static_cache import static_steps
from hf_klflow.network.parents.masks import HIDDEN, ParentInputs, attention_masks
from hf_klflow.network.parents.pretrained import Places, PretrainedBackbone
from hf_klflow.network.parents.rotary import length_scaling

LONG_CONTEXT = 256  # a shorter one shares a call with its block: that saves more time than its square mask costs


def attend(
    backbone: PretrainedBackbone,
    inputs: ParentInputs,
    wanted: Places | None,
    keys: ParentInputs | None = None,
    cache: DynamicCache | None = None,
    in_order: bool = False,
) -> Tensor:
    """One call of the parent. With a cache, `keys` describes what it holds and then `inputs`.

    `in_order` says that the inputs are a text from its start, with any padding on the right, and so need no mask.
    """
    config = backbone.parent.config.get_text_config()
    return backbone(
        inputs.embeddings,
        wanted,
        attention_mask=None if in_order else attention_masks(config, keys or inputs, inputs),
        position_ids=inputs.places.clamp(min=0) + backbone.about.first_position,
        **({"use_cache": False} if cache is None else {"use_cache": True, "cache": cache}),
    )


class KVCache:
    """What some sequences have fed a causal parent. Without `use_cache`, every call feeds it all again."""

    def __init__(
        self, rows: int, use_cache: bool, static: bool = False, compile_config: CompileConfig | None = None
    ) -> None:
        self.static = static  # whether the steps of lanes have fixed shapes
        self.compile_config = compile_config
        self.cache = DynamicCache() if use_cache else None  # without a config, it drops nothing outside a window
        self.seen: ParentInputs | None = None
        self.known = [0] * rows  # the tokens of context that each row has fed
        self.context = 0  # the columns that hold them; the block's follow
        self.scaling: tuple[int, ...] = ()  # the rotary frequencies that the cached keys were made with

    def feed(self, backbone: PretrainedBackbone, inputs: ParentInputs, wanted: Places) -> Tensor:
        config = backbone.parent.config.get_text_config()
        (rows, columns) = wanted
        scales = bool(length_scaling(config, 0))
        earlier = 0 if self.seen is None else self.seen.length
        kept = inputs if self.cache is None or scales else inputs._replace(embeddings=inputs.embeddings[..., :0])
        seen = self.seen = kept if self.seen is None else self.seen.then(kept)
        if self.cache is None:
            return attend(backbone, seen, (rows, columns + earlier))
        if scales and (scaling := length_scaling(config, int(seen.places.max()) + 1)) != self.scaling:
            self.cache = DynamicCache()
            self.scaling = scaling
            inputs = seen
            columns = columns + earlier
        if inputs.length == seen.length:  # the cache is empty
            even = min(self.known) == self.context
            if even and inputs.length == self.context + 1:  # one lane
                return self._extend(backbone, inputs, (rows, columns), in_order=True)
            # Without a mask, padding must come last, which holds in the first block or when all rows are equally
            # long.
            if self.context >= LONG_CONTEXT and (even or not earlier):
                # No logits are wanted here, but the parent's head needs at least one position.
                any_place = (rows[:1], columns[:1] * 0)
                self._extend(backbone, inputs.columns(None, self.context), any_place, in_order=True)
                inputs = inputs.columns(self.context, None)
                columns = columns - self.context
        return self._extend(backbone, inputs, (rows, columns), in_order=False)

    def static_steps(self, backbone: PretrainedBackbone, more: int) -> Callable[[ParentInputs, Places], Tensor]:
        """Takes the place of `feed` for the rest of a block, which has at most `more` inputs."""
        assert self.cache is not None and self.seen is not None
        return static_steps(backbone, self.cache, self.seen, more, self.compile_config)

    def _extend(self, backbone: PretrainedBackbone, inputs: ParentInputs, wanted: Places, in_order: bool) -> Tensor:
        assert self.seen is not None and self.cache is not None
        if not self.scaling or self.scaling == length_scaling(backbone.parent.config.get_text_config(), 0):
            return attend(backbone, inputs, wanted, self.seen, self.cache, in_order)
        # These inputs may all lie before the switch. Padding at the furthest place keeps the frequencies of the cache.
        last = inputs.columns(-1, None)
        padding = ParentInputs(
            last.embeddings, self.seen.places.amax(1, keepdim=True), torch.full_like(last.times, HIDDEN)
        )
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
            index = torch.tensor(rows, device="cpu")  # which suits layers on any device
            self.seen, self.known = (
                ParentInputs(*(tensor[index] for tensor in self.seen)),
                [self.known[row] for row in rows],
            )
            if self.cache is not None:
                self.cache.batch_select_indices(index)
