"""A batch of canvases on the device, with what the host must know of it, so that no step has to ask the device."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hf_klflow.flow.noise import fork
from hf_klflow.text.canvas import IGNORE, Canvas, collate


def upload(values: Sequence[float], device: torch.device, dtype: torch.dtype = torch.long) -> Tensor:
    """A tensor on `device`, without waiting for the work that is queued there."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=device.type == "cuda")


def first_true(flags: Tensor, count: int) -> Tensor:
    """The indices of the first `count` true entries of the last dimension. Unlike `nonzero`, it reads nothing."""
    return (~flags).to(torch.uint8).argsort(dim=-1, stable=True)[..., :count]


@dataclass(frozen=True)
class Batch:
    """The tensors have the shape [batch, length]. The open positions are handled as one flat list, row by row."""

    input_ids: Tensor
    is_open: Tensor
    counts: list[int]  # of open positions in each row
    seeds: list[int]  # of each row's noise
    mask: Tensor | None = None  # false at padding; `None` where there is none
    role_ids: Tensor | None = None

    @classmethod
    def of(cls, canvases: Sequence[Canvas], seeds: list[int], device: torch.device) -> "Batch":
        host = collate([canvas.features() for canvas in canvases])
        on = {name: tensor.to(device) for name, tensor in host.items()}
        mask = on["attention_mask"].bool() if len({len(canvas.tokens) for canvas in canvases}) > 1 else None
        return cls(on["input_ids"], on["labels"] != IGNORE, [c.count for c in canvases], seeds, mask, on["role_ids"])

    def select(self, rows: list[int]) -> "Batch":
        index = upload(rows, self.device)
        tensors = {name: getattr(self, name) for name in ("input_ids", "is_open", "mask", "role_ids")}
        chosen = {name: tensor[index] for name, tensor in tensors.items() if tensor is not None}
        return replace(self, counts=[self.counts[r] for r in rows], seeds=[self.seeds[r] for r in rows], **chosen)

    @property
    def device(self) -> torch.device:
        return self.input_ids.device

    @property
    def count(self) -> int:
        return sum(self.counts)

    @cached_property
    def where(self) -> tuple[Tensor, Tensor]:
        """The row and the column of each open position [count]."""
        places, length = first_true(self.is_open.flatten(), self.count), max(1, self.is_open.shape[1])
        return places // length, places % length

    @property
    def rows(self) -> Tensor:
        return self.where[0]

    @cached_property
    def keys(self) -> Tensor:
        """The seeds on the device [batch]."""
        return upload(self.seeds, self.device)

    def position_keys(self, keys: Tensor) -> Tensor:
        """A noise key for each open position, from its row's key [batch] and its rank in that row."""
        return fork(keys[self.rows], self.is_open.cumsum(-1)[self.where])

    def spread(self, values: Tensor) -> Tensor:
        """Values at the open positions [count] as [batch, length], with zeros elsewhere."""
        return values.new_zeros(self.is_open.shape).index_put_(self.where, values)
