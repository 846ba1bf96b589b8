"""A batch of canvases on the device, with what the host must know of it, so that no step has to ask the device."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hf_klflow.flow.noise import fork
from hf_klflow.text.canvas import GAP, IGNORE, MASKED, UNMASKED, Canvas, collate


def upload(values: Sequence[object], device: torch.device, dtype: torch.dtype = torch.long) -> Tensor:
    """A tensor on `device`, without waiting for the work that is queued there."""
    return torch.tensor(values, dtype=dtype, device="cpu").to(device, non_blocking=device.type == "cuda")


def first_true(flags: Tensor, count: int) -> Tensor:
    """The indices of the first `count` true entries of the last dimension. Unlike `nonzero`, it reads nothing."""
    return (~flags).to(torch.uint8).argsort(dim=-1, stable=True)[..., :count]


def following(values: Tensor) -> Tensor:
    """Each position's right neighbour, and zero at the last. Shape: [batch, length]."""
    return torch.cat([values[:, 1:], torch.zeros_like(values[:, :1])], 1)


def in_block(steps: Tensor) -> Tensor:
    """The positions of lanes and of masked slots."""
    return (steps > 0) | (steps == MASKED) | (steps == UNMASKED)


def lane_inputs(steps: Tensor, scored: Tensor) -> Tensor:
    """The positions that a causal network reads: all but filler and the block's last. Shape: [batch, length]."""
    after = following(steps)
    return (steps <= 0) | (after == 1) | (scored & (after == steps + 1))


def places_of(flags: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The rows and columns of `count` true entries."""
    places = first_true(flags.flatten(), count)
    return places // flags.shape[1], places % flags.shape[1]


class RowInfo(NamedTuple):
    """What the host knows of one row."""

    seed: int
    length: int
    open: int  # positions that the flow writes
    scored: int  # labelled positions of lanes and of masked slots
    blocked: int  # positions in lanes, in masked slots or in the flow
    inputs: int  # positions that a causal network reads
    headless: int  # whether its first position is labelled
    gaps: int  # gaps that are written as lanes
    left_padded: int
    lowest: int
    highest: int


@dataclass(frozen=True)
class Batch:
    """The tensors have the shape [batch, length]. The open positions are handled as one flat list, row by row."""

    input_ids: Tensor
    real: Tensor  # false at padding
    is_open: Tensor  # labelled, and written by the flow
    is_scored: Tensor  # labelled, and not written by the flow
    step_ids: Tensor
    role_ids: Tensor | None
    row_info: list[RowInfo]

    @classmethod
    def read(
        cls,
        input_ids: Tensor,
        labelled: Tensor,
        attention_mask: Tensor | None = None,
        role_ids: Tensor | None = None,
        step_ids: Tensor | None = None,
        seeds: Tensor | None = None,
    ) -> "Batch":
        """Reads from the device once."""
        real = torch.ones_like(labelled) if attention_mask is None else attention_mask.bool()
        steps = torch.zeros_like(input_ids) if step_ids is None else step_ids * real
        labelled = labelled & real
        is_open = labelled & (steps == 0)
        scored = labelled & (steps != 0)
        first = real & (real.cumsum(-1) == 1)
        flags = (real, is_open, scored, is_open | in_block(steps), real & lane_inputs(steps, scored), labelled & first)
        gaps = (steps == 1) & (role_ids is not None and role_ids == GAP)
        counts = torch.stack([*flags, gaps, ~real & following(real)]).sum(-1)
        seeds = torch.zeros_like(counts[0]) if seeds is None else seeds.to(counts).expand(len(input_ids))
        table = torch.stack([seeds, *counts, *input_ids.aminmax(dim=-1)], 1)
        return cls(input_ids, real, is_open, scored, steps, role_ids, [RowInfo(*row) for row in table.tolist()])

    @classmethod
    def of(cls, canvases: Sequence[Canvas], device: torch.device, seeds: Sequence[int] | None = None) -> "Batch":
        host = collate([canvas.features() for canvas in canvases])
        given = (host["attention_mask"], host["role_ids"], host.get("step_ids"))
        keys = None if seeds is None else torch.tensor(seeds, device="cpu")
        return cls.read(host["input_ids"], host["labels"] != IGNORE, *given, keys).map(lambda tensor: tensor.to(device))

    def map(self, change: Callable[[Tensor], Tensor], row_info: list[RowInfo] | None = None) -> "Batch":
        tensors = (self.input_ids, self.real, self.is_open, self.is_scored, self.step_ids)
        ids, real, is_open, scored, steps = map(change, tensors)
        roles = None if self.role_ids is None else change(self.role_ids)
        return Batch(ids, real, is_open, scored, steps, roles, row_info or self.row_info)

    def select(self, rows: list[int]) -> "Batch":
        index = upload(rows, self.device)
        return self.map(lambda tensor: tensor[index], [self.row_info[row] for row in rows])

    def narrowed(self, kept: Tensor) -> "Batch":
        """Only the positions that are `kept` [batch, length], closed up. Rows without any go. It reads the device."""
        rows = kept.any(-1).nonzero()
        columns = first_true(kept, int(kept.sum(-1).max()))[rows[:, 0]]
        part = self.map(lambda tensor: tensor[rows, columns])
        return Batch.read(
            part.input_ids, part.is_open | part.is_scored, kept[rows, columns], part.role_ids, part.step_ids
        )

    @property
    def mask(self) -> Tensor | None:
        """`real`, or `None` where there is no padding."""
        return self.real if any(row.length < self.real.shape[1] for row in self.row_info) else None

    @property
    def device(self) -> torch.device:
        return self.input_ids.device

    @cached_property
    def count(self) -> int:
        return sum(row.open for row in self.row_info)

    @cached_property
    def where(self) -> tuple[Tensor, Tensor]:
        """The row and the column of each open position [count]."""
        return places_of(self.is_open, self.count)

    @cached_property
    def scored(self) -> tuple[Tensor, Tensor]:
        """The same for the labelled positions that the flow does not write."""
        return places_of(self.is_scored, sum(row.scored for row in self.row_info))

    @property
    def rows(self) -> Tensor:
        return self.where[0]

    @cached_property
    def keys(self) -> Tensor:
        """The seeds on the device [batch]."""
        return upload([row.seed for row in self.row_info], self.device)

    def position_keys(self, keys: Tensor) -> Tensor:
        """A noise key for each open position, from its row's key [batch] and its rank in that row."""
        return fork(keys[self.rows], self.is_open.cumsum(-1)[self.where])

    def spread(self, values: Tensor) -> Tensor:
        """Values at the open positions, and then at any scored ones, as [batch, length] with zeros elsewhere."""
        whole = values.new_zeros(self.is_open.shape).index_put_(self.where, values[: self.count])
        return whole.index_put_(self.scored, values[self.count :]) if len(values) > self.count else whole
