"""A cache that is written in place."""

import torch
from torch import Tensor
from transformers.cache_utils import DynamicLayer


class InPlaceLayer(DynamicLayer):
    """transformers' cache copies all of its keys in every step, which is most of a small model's time."""

    def __init__(self, length: int) -> None:
        super().__init__()
        self.length = length
        self.store: Tensor | None = None

    def update(self, keys: Tensor, values: Tensor, *args: object, **kwargs: object) -> tuple[Tensor, Tensor]:
        start = self.get_seq_length()
        stop = start + keys.shape[2]
        if self.store is None:
            self.lazy_initialization(keys, values)
            self.store = keys.new_empty(2, *keys.shape[:2], self.length, keys.shape[3])
        self.store[:, :, :, start:stop] = torch.stack([keys, values])
        self.keys, self.values = self.store[:, :, :, :stop]
        return self.keys, self.values

    def batch_select_indices(self, indices: Tensor) -> None:
        assert self.store is not None
        self.store = self.store[:, indices]
