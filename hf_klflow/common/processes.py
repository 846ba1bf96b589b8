"""Sharing one call's prompts between the processes of `accelerate launch` or `torchrun`."""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import torch.distributed as dist

Item = TypeVar("Item")
Done = TypeVar("Done")
Work = Callable[[list[Item]], Iterable[Done]]


class Share(Protocol):
    def __call__(self, work: Work[Item, Done], items: list[Item]) -> list[Done]:
        """`map_here` or `map_across_processes`."""


def process_count() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_first_process() -> bool:
    return process_count() == 1 or dist.get_rank() == 0


def map_here(work: Work[Item, Done], items: list[Item]) -> list[Done]:
    return list(work(items))


def from_every_process(value: Item) -> list[Item]:
    values = [value] * process_count()
    dist.all_gather_object(values, value)
    return values


def map_across_processes(work: Work[Item, Done], items: list[Item]) -> list[Done]:
    """Each process works on every n-th item, and all get all the results in order, or all raise the same error."""
    count = process_count()
    if count == 1:
        return map_here(work, items)
    share: list[Done] | Exception
    try:
        share = list(work(items[dist.get_rank() :: count]))
    except Exception as error:  # raised below; raising it here would leave the others waiting
        share = error
    results: dict[int, Done] = {}
    for rank, part in enumerate(from_every_process(share)):
        if isinstance(part, Exception):
            raise part
        results.update(zip(range(rank, len(items), count), part, strict=True))
    return [results[index] for index in range(len(items))]
