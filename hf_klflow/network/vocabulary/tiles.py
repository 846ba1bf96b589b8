"""Vocabulary-sized work, done a few rows at a time so that no [batch, length, vocab] tensor is kept.

Matrix products run on chunks of rows, large enough to be efficient. Elementwise passes run on tiles of a chunk,
small enough to stay in the processor's cache. Rows come from a function of a slice, which makes them on demand.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from hf_klflow.network.vocabulary.kernels import reduce_weights

Rows = Callable[[slice], Tensor]
Result = TypeVar("Result")
Context = Any  # autograd's, which takes any attribute

CPU_TILE_PER_THREAD = 2**17
CPU_CHUNK = 2**25
ACCELERATOR_CHUNK = 2**27
GPU_KEPT_BYTES = 2**32  # of dense weights, for the embeddings' gradient. Making them again is the most costly pass.
GPU_ALIGNMENT = 64


class Fuse(Protocol):
    def __call__(self, kernel: Callable[..., Result], /) -> Callable[..., Result]:
        """A function of tensors as it is, or compiled."""


def unfused(kernel: Callable[..., Result], /) -> Callable[..., Result]:
    return kernel


@functools.cache
def compiled(kernel: Callable[..., Result], options: tuple[tuple[str, object], ...]) -> Callable[..., Result]:
    """One compiled function for each kernel and options, so that its graphs outlive a call."""
    return functools.partial(torch.compile, **dict(options))(kernel)


def _split(span: slice, size: int) -> Iterator[slice]:
    return (slice(start, min(start + size, span.stop)) for start in range(span.start, span.stop, size))


def chunks(count: int, vocab_size: int, device: torch.device) -> list[slice]:
    elements = CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK
    return list(_split(slice(0, count), max(1, elements // vocab_size)))


def tiles(chunk: slice, vocab_size: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    """The tiles of a chunk, each as a slice of all rows and as a slice of the chunk's."""
    size = max(1, CPU_TILE_PER_THREAD // vocab_size) * torch.get_num_threads() if device.type == "cpu" else chunk.stop
    for tile in _split(chunk, size):
        yield tile, slice(tile.start - chunk.start, tile.stop - chunk.start)


def aligned(matrix: Tensor) -> Tensor:
    """[vocab, width], on a GPU with rows of zeros added. Its fast products need sizes that GPT-2's 50,257 is not."""
    padding = -len(matrix) % GPU_ALIGNMENT if matrix.is_cuda and len(matrix) % 8 else 0
    return F.pad(matrix, (0, 0, 0, padding)) if padding else matrix


def keeps_dense_weights(count: int, vocab_size: int, device: torch.device, itemsize: int) -> bool:
    """Whether [count, vocab] weights stay for the backward pass. Otherwise it makes them again."""
    fits = device.type == "cuda" and count * vocab_size * itemsize <= GPU_KEPT_BYTES
    return fits or len(chunks(count, vocab_size, device)) == 1


def compute_dtype(weight: Tensor) -> torch.dtype:
    """The dtype in which a product with `weight` runs."""
    kind = weight.device.type
    autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.get_autocast_dtype(kind) if autocast else weight.dtype


class _SparseProduct(torch.autograd.Function):
    """Σ_k values[n, k] table[tokens[n, k]] + rest[n] (unigram @ table), with a single [vocab, width] gradient."""

    @staticmethod
    def forward(
        ctx: Context, table: Tensor, mean: Tensor, unigram: Tensor, tokens: Tensor, values: Tensor, rest: Tensor
    ) -> Tensor:
        ctx.save_for_backward(unigram, tokens, values, rest)
        bags = F.embedding_bag(tokens, table.detach(), per_sample_weights=values.to(table.dtype), mode="sum")
        return bags.addr_(rest.to(table.dtype), mean)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        unigram, tokens, values, rest = ctx.saved_tensors
        # The transposed product is a bag sum too: one bag for each token, holding the positions that used it.
        ordered, order = tokens.flatten().sort(stable=True)
        starts = torch.searchsorted(ordered, torch.arange(len(unigram), device=grad.device))
        weights = values.flatten()[order].to(grad.dtype)
        table_grad = F.embedding_bag(order // tokens.shape[1], grad, starts, per_sample_weights=weights, mode="sum")
        table_grad.addr_(unigram.to(grad.dtype), (rest[:, None] * grad).sum(0).to(grad.dtype))
        return table_grad, None, None, None, None, None


class SoftEmbedding:
    """Computes weights @ table for distributions over the vocabulary that arrive a tile at a time.

    With `top_k`, only the bucket winners are looked up, and the remaining mass is taken to follow `unigram`.
    """

    def __init__(self, table: Tensor, unigram: Tensor, top_k: int | None, fuse: Fuse) -> None:
        self.unigram = unigram
        self.top_k = top_k
        self.fuse = fuse
        self.table = table if top_k else aligned(table.to(compute_dtype(table)))
        if top_k:
            with torch.autocast(table.device.type, enabled=False):
                self.mean = unigram.to(table.dtype) @ table.detach()

    def reduce(self, weights: Tensor) -> tuple[Tensor, ...]:
        """What `finish` needs of one tile of weights [n, vocab]. The first part is each row's largest weight."""
        return self.fuse(reduce_weights)(weights, self.top_k, self.table.dtype, len(self.table) - len(self.unigram))

    def finish(self, reduced: list[tuple[Tensor, ...]]) -> tuple[Tensor, Tensor]:
        """The products [n, width] and the largest weights [n] for consecutive tiles."""
        peak = _join([tile[0] for tile in reduced])
        if not self.top_k:
            return _join([tile[1] for tile in reduced]) @ self.table, peak
        tokens, values = (_join([tile[part] for tile in reduced]) for part in (1, 2))
        prior = self.unigram[tokens]
        rest = (1 - values.sum(-1)).clamp(min=0) / (1 - prior.sum(-1)).clamp(min=1e-3)
        # The unigram's mean embedding includes these tokens too, so their share of it is taken off.
        values = values - rest[:, None] * prior
        with torch.autocast(self.table.device.type, enabled=False):
            return _SparseProduct.apply(self.table, self.mean, self.unigram, tokens, values, rest), peak

    def __call__(self, weights: Rows, count: int) -> tuple[Tensor, Tensor]:
        size = (len(self.unigram), self.table.device)

        def mix(chunk: slice) -> tuple[Tensor, Tensor]:
            reduced = (self.reduce(weights(tile)) for tile, _ in tiles(chunk, *size))
            return self.finish([_collected(reduced, chunk.stop - chunk.start)])

        spans = chunks(count, *size)
        if self.top_k and self.table.device.type == "cpu":
            spans = [slice(0, count)]  # what is kept of each tile is small, and one product makes one gradient
        needed = not self.top_k and self.table.requires_grad and torch.is_grad_enabled()  # for the table's gradient
        recompute = needed and not keeps_dense_weights(count, *size, self.table.itemsize)
        parts = [checkpoint(mix, span, use_reentrant=False) if recompute else mix(span) for span in spans]
        return _join([part[0] for part in parts]), _join([part[1] for part in parts])


def _collected(pieces: Iterable[tuple[Tensor, ...]], count: int) -> tuple[Tensor, ...]:
    """Joins the tiles' results into `count` rows as they come.

    Kept until the end, each would be placed in the memory that its tile has just freed. The next tile then no longer
    fits there, so the heap would grow by a tile each time, up to the size of all the weights.
    """
    whole: tuple[Tensor, ...] = ()
    start = 0
    for parts in pieces:
        if len(parts[0]) == count:
            return parts
        whole = whole or tuple(part.new_empty(count, *part.shape[1:]) for part in parts)
        for target, part in zip(whole, parts, strict=True):
            target[start : start + len(part)] = part
        start += len(parts[0])
    return whole


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
