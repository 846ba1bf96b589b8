"""Steps of lanes with fixed shapes, so that each can run as one compiled graph, and on a GPU as a CUDA graph.

A block's first step fills the ordinary cache. That is copied into buffers of a fixed size, on which the other steps
run. A CUDA graph is tied to the addresses of those buffers, so they are kept for the next block and the next call.
Each thread has its own. Only the main thread uses CUDA graphs, since PyTorch ties their memory to one thread.
"""

import functools
import threading
import weakref
from collections.abc import Callable

import torch
from torch import Tensor, nn
from transformers import Cache, CompileConfig, DynamicCache
from transformers.cache_utils import StaticLayer

from hf_klflow.network.compiling import allowing_graphs, without_cuda_graphs
from hf_klflow.network.parents.masks import HIDDEN, ParentInputs, attention_masks
from hf_klflow.network.parents.pretrained import Places, PretrainedBackbone, with_modules

CAPACITY_STEP = 256  # the buffers come in few sizes, since each size is a graph of its own
GRAPHS = 256  # one for each batch size, number of lanes and capacity, for all models together
KEPT_BUFFERS = 4  # a text that grows passes through several capacities in every call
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
    device = inputs.places.device
    columns = cache.get_seq_length().to(device) + torch.arange(inputs.length, device=device)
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

    def __init__(self, cache: DynamicCache, seen: ParentInputs, capacity: int) -> None:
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


def _buffers(backbone: PretrainedBackbone, cache: DynamicCache, seen: ParentInputs, capacity: int) -> StaticSteps:
    """Those that this thread has used last for such a batch, or new ones.

    Autocast changes the dtype of the cache, and what was made in inference mode cannot be written outside it.
    """
    layers = tuple((layer.keys.dtype, layer.values.dtype, layer.keys.device) for layer in cache.layers)
    form = (len(seen.places), capacity, layers, torch.is_inference_mode_enabled())
    kept = vars(_kept).setdefault("by_backbone", weakref.WeakKeyDictionary()).setdefault(backbone, {})
    kept[form] = kept.pop(form, None) or StaticSteps(cache, seen, capacity)
    if len(kept) > KEPT_BUFFERS:
        del kept[next(iter(kept))]
    return kept[form]


def _compiled_step(config: CompileConfig, cache: DynamicCache) -> Callable[..., Tensor]:
    """`torch.compile` finds the graphs of earlier calls by the function and its options."""
    options = {"dynamic": False} | {name: value for name, value in config.to_dict().items() if value is not None}
    on_one_device = len({layer.keys.device for layer in cache.layers}) == 1
    if not (on_one_device and threading.current_thread() is threading.main_thread()):
        options = without_cuda_graphs(options)
    return allowing_graphs(GRAPHS)(functools.partial(torch.compile, **options)(_step))


def static_steps(
    backbone: PretrainedBackbone, cache: DynamicCache, seen: ParentInputs, more: int, config: CompileConfig | None
) -> Callable[[ParentInputs, Places], Tensor]:
    """A function that takes one step after `seen`, for up to `more` inputs in all. With a `config` it is compiled."""
    capacity = CAPACITY_STEP * -(-(seen.length + more) // CAPACITY_STEP)
    steps = _buffers(backbone, cache, seen, capacity)
    steps.load(cache, seen)
    parent = backbone.parent
    if backbone.about.logit_scale is not None:
        parent = with_modules(parent, {backbone.head_path: _NoHead(backbone.head)})
    step = _step if config is None else _compiled_step(config, cache)
    run = functools.partial(step, backbone, parent, steps.cache, steps.keys)

    def take(inputs: ParentInputs, wanted: Places) -> Tensor:
        return backbone(None, wanted, run=functools.partial(run, inputs))

    return take
