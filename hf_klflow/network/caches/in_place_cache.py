"""A layer of a cache that is written in place."""

import torch
import torch.nn.functional as F
from torch import Tensor
from transformers.cache_utils import DynamicLayer


class InPlaceLayer(DynamicLayer):
    """transformers' cache copies all of its keys in every step, which is most of a small model's time.

    It starts with room for `length` tokens, and grows when that is full. `keys` and `values` are views of the stores.
    """

    def __init__(self, length: int = 0) -> None:
        super().__init__()
        self.length = length
        self.stores: list[Tensor] = []  # for the keys and for the values: [batch, heads, room, head_dim]

    def update(self, keys: Tensor, values: Tensor, *args: object, **kwargs: object) -> tuple[Tensor, Tensor]:
        start = self.get_seq_length()
        stop = start + keys.shape[2]
        if not self.stores:
            self.lazy_initialization(keys, values)
            self.stores = [new.new_empty(*new.shape[:2], self.length, new.shape[3]) for new in (keys, values)]
        if stop > self.stores[0].shape[2]:
            self.stores = [_grown(store, start, stop + max(64, stop // 4)) for store in self.stores]
        self.stores[0][:, :, start:stop] = keys
        self.stores[1][:, :, start:stop] = values
        return self._show(stop)

    def _show(self, length: int) -> tuple[Tensor, Tensor]:
        self.keys = self.stores[0][:, :, :length]
        self.values = self.stores[1][:, :, :length]
        return self.keys, self.values

    def batch_select_indices(self, indices: Tensor) -> None:
        self.stores = [store.index_select(0, indices.to(store.device)) for store in self.stores]
        self._show(self.get_seq_length())

    def join(self, other: "InPlaceLayer", width: int) -> None:
        """Appends the rows of another layer. All rows are padded or cut on the left, to `width` tokens."""
        pairs = ((self.keys, other.keys), (self.values, other.values))
        self.stores = [torch.cat([F.pad(each, (0, 0, width - each.shape[2], 0)) for each in pair]) for pair in pairs]
        self._show(width)

    def select_columns(self, columns: Tensor) -> None:
        """Keeps these tokens [batch, length] of each row."""
        for store in self.stores:
            rows, heads, room, size = store.shape
            starts = torch.arange(rows * heads, device=store.device).view(rows, heads, 1) * room
            places = starts + columns.to(store.device)[:, None]
            # Selecting from a flat list copies whole vectors, and is several times as fast as `gather`.
            chosen = store.view(-1, size).index_select(0, places.flatten())
            store[:, :, : columns.shape[1]] = chosen.view(rows, heads, -1, size)
        self._show(columns.shape[1])


def _grown(store: Tensor, used: int, room: int) -> Tensor:
    grown = store.new_empty(*store.shape[:2], room, store.shape[3])
    grown[:, :, :used] = store[:, :, :used]
    return grown
