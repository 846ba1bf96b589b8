"""A causal model's cache that is fed tokens, and can take back the last few of each row."""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers import Cache

from hf_klflow.network.batch import upload
from hf_klflow.network.caches.in_place_cache import InPlaceLayer

Output = TypeVar("Output")


class Feed(NamedTuple):
    """One call of a model, in transformers' terms. Logits are wanted for the last `logits_to_keep` tokens."""

    input_ids: Tensor
    attention_mask: Tensor | None
    position_ids: Tensor
    cache: Cache
    logits_to_keep: int


def left_padded(prompts: Sequence[list[int]], device: torch.device) -> tuple[Tensor, Tensor]:
    """Token ids and their attention mask."""
    width = max(map(len, prompts))
    ids = upload([[0] * (width - len(prompt)) + prompt for prompt in prompts], device)
    return ids, upload([[0] * (width - len(prompt)) + [1] * len(prompt) for prompt in prompts], device)


class TokenCache(Generic[Output]):
    """The rows always end in the same column, as in a batch that is padded on the left.

    So the model makes its own masks, for sliding windows too, and any attention kernel serves. No layer drops the keys
    that have left its window, since taking tokens back brings them into it again.
    """

    def __init__(self, call: Callable[[Feed], Output]) -> None:
        self.call = call
        self.cache = Cache(layer_class_to_replicate=InPlaceLayer)
        self.lengths: list[int] = []  # of each row, from its first token that is no padding

    def start(self, tokens: Tensor, mask: Tensor | None = None, positions: Tensor | None = None) -> Output:
        """Feeds the prompts [batch, length]. By default the positions count the tokens that `mask` shows."""
        self.mask = torch.ones_like(tokens) if mask is None else mask.long()
        self.has_holes = False
        self.lengths = [tokens.shape[1]] * len(tokens)
        if mask is not None:
            self.lengths = (self.mask.cumsum(1) > 0).sum(1).tolist()
            self.has_holes = self.lengths != self.mask.sum(1).tolist()
        if positions is None:
            positions = (self.mask.cumsum(1) - 1) * self.mask
        self.next_positions = positions[:, -1:].expand(len(tokens), 1) + 1
        return self.call(Feed(tokens, self._needed_mask(), positions, self.cache, 1))

    def feed(self, tokens: Tensor) -> Output:
        """Adds tokens [batch, count] to the rows."""
        count = tokens.shape[1]
        positions = self.next_positions + torch.arange(count, device=tokens.device)
        self.next_positions = self.next_positions + count
        self.mask = F.pad(self.mask, (0, count), value=1)
        self.lengths = [length + count for length in self.lengths]
        return self.call(Feed(tokens, self._needed_mask(), positions, self.cache, count))

    def take_back(self, counts: Sequence[int]) -> None:
        """Forgets the last `counts[row]` tokens of each row."""
        if not any(counts):
            return
        width = self.width
        self.lengths = [length - count for length, count in zip(self.lengths, counts, strict=True)]
        if len(set(counts)) == 1:
            self.cache.crop(-counts[0])
            self.mask = self.mask[:, : -counts[0]]
            self.next_positions = self.next_positions - counts[0]
            return
        back = upload(counts, self.mask.device)[:, None]
        columns = torch.arange(width - max(self.lengths), width, device=back.device) - back
        self.mask = self.mask.gather(1, columns.clamp(min=0)) * (columns >= 0)
        self.next_positions = self.next_positions - back
        for layer in self.cache.layers:
            layer.select_columns(columns.clamp(min=0))

    def keep(self, rows: Sequence[int]) -> None:
        """Drops the other rows."""
        index = upload(rows, self.mask.device)
        self.lengths = [self.lengths[row] for row in rows]
        self.mask = self.mask[index]
        self.next_positions = self.next_positions[index]
        self.cache.batch_select_indices(index)

    def join(self, other: "TokenCache[Output]") -> None:
        """Appends the rows of another cache. Columns that hold only padding are dropped."""
        self.lengths += other.lengths
        width = max(self.lengths)
        self.mask = torch.cat([F.pad(each.mask, (width - each.width, 0)) for each in (self, other)])
        self.has_holes |= other.has_holes
        self.next_positions = torch.cat([self.next_positions, other.next_positions])
        for layer, more in zip(self.cache.layers, other.cache.layers, strict=True):
            layer.join(more, width)

    @property
    def width(self) -> int:
        return self.mask.shape[1]

    @property
    def shown(self) -> Tensor:
        """Where the rows hold text [batch, width]. The last column always counts, since the text goes on from it."""
        return F.pad(self.mask[:, :-1], (0, 1), value=1).bool()

    def _needed_mask(self) -> Tensor | None:
        return self.mask if self.has_holes or min(self.lengths) < self.width else None
