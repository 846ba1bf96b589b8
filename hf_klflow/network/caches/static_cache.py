"""Steps of lanes with fixed shapes, so that each can run as one compiled graph, and on a GPU as a CUDA graph.

A block's first step fills the ordinary cache. That is copied into buffers of a fixed size, on which the other steps
run. A CUDA graph is tied to the addresses of those buffers, so they are kept for the next block and the next call.
"""

import functools
import threading
import weakref
from collections.abc import Callable

import torch
from torch import Tensor, nn
from transformers import Cache, CompileConfig, DynamicCache
from transformers.cache_utils import StaticLayer

from hf_klflow.network.parents.masks import HIDDEN, ParentInputs, attention_masks
from hf_klflow.network.parents.pretrained import Places, PretrainedBackbone, with_modules
from hf_klflow.network.vocabulary.tiles import compiled

CAPACITY_STEP = 256  # the buffers come in few sizes, since each size is a graph of its own
_kept = threading.local()


class _NoHead(nn.Module):
    """Makes a parent return what its head reads. Some parents look at the head's weight for its dtype."""

    def __init__(self, head: nn.Module) -> None:
        super().__init__()
        self.weight = head.weight

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden


def _step(
    backbone: PretrainedBackbone, parent: nn.Module, cache: Cache, keys: ParentInputs, inputs: ParentInputs
) -> Tensor:
    """Everything here stays on the device, and has the same shapes in every step."""
    columns = cache.get_seq_length() + torch.arange(inputs.length, device=inputs.places.device)
    keys.places.index_copy_(1, columns, inputs.places)
    keys.times.index_copy_(1, columns, inputs.times)
    config = backbone.parent.config.get_text_config()
    return parent(
        **backbone.embedding_arguments(inputs.embeddings),
        attention_mask=attention_masks(config, keys, inputs, queries_are_last=False),
        position_ids=inputs.places + backbone.about.first_position,
        cache=cache,
        use_cache=True,
        return_dict=True,
    ).logits


class StaticSteps:
    """The buffers for one shape of batch."""

    def __init__(self, backbone: PretrainedBackbone, cache: DynamicCache, seen: ParentInputs, capacity: int) -> None:
        self.owner = weakref.ref(backbone)
        self.form = _form(seen, capacity)
        self.cache = Cache(layers=[StaticLayer(capacity) for _ in cache.layers])
        places, times = (seen.places.new_zeros(len(seen.places), capacity) for _ in range(2))
        self.keys = ParentInputs(seen.embeddings[:, :0], places, times)
        for buffer in (places, times):
            torch._dynamo.mark_static_address(buffer)

    def load(self, cache: DynamicCache, seen: ParentInputs) -> None:
        self.cache.reset()
        for static, layer in zip(self.cache.layers, cache.layers, strict=True):
            static.update(layer.keys, layer.values)
        self.keys.times.fill_(HIDDEN)
        self.keys.places[:, : seen.length] = seen.places
        self.keys.times[:, : seen.length] = seen.times


def _form(seen: ParentInputs, capacity: int) -> tuple[object, ...]:
    return len(seen.places), capacity, seen.embeddings.dtype, seen.embeddings.device


def static_steps(
    backbone: PretrainedBackbone, cache: DynamicCache, seen: ParentInputs, more: int, config: CompileConfig | None
) -> Callable[[ParentInputs, Places], Tensor]:
    """A function that takes one step after `seen`, for up to `more` inputs in all. With a `config` it is compiled."""
    capacity = CAPACITY_STEP * -(-(seen.length + more) // CAPACITY_STEP)
    steps: StaticSteps | None = getattr(_kept, "steps", None)
    if steps is None or steps.owner() is not backbone or steps.form != _form(seen, capacity):
        steps = _kept.steps = StaticSteps(backbone, cache, seen, capacity)
    steps.load(cache, seen)
    parent = backbone.parent
    if backbone.about.logit_scale is not None:
        parent = with_modules(parent, {backbone.head_path: _NoHead(backbone.head)})
    options = {} if config is None else {name: value for name, value in config.to_dict().items() if value is not None}
    step = _step if config is None else compiled(_step, tuple({"dynamic": False, **options}.items()))
    run = functools.partial(step, backbone, parent, steps.cache, steps.keys)

    def take(inputs: ParentInputs, wanted: Places) -> Tensor:
        return backbone(None, wanted, run=functools.partial(run, inputs))

    return take
