"""A validation split for data that has none: the rows with the smallest seeded hashes.

The choice depends on content and not on position, so every copy of a held-out row stays out of training, and only
the smallest hashes need to be remembered.
"""

import hashlib
import heapq
from collections.abc import Iterable, Iterator
from itertools import islice

from hf_klflow.data.reading import Report
from hf_klflow.data.records.rows import Row, row_strings

_ONE_ROW_IN = 20
_MAX_DEFAULT_ROWS = 1000


def row_hash(row: Row, seed: int) -> int:
    text = "\0".join([str(seed), *row_strings(row)])
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=12).digest(), "big")


def choose_held_out(rows: Iterable[Row], size: int | None, seed: int, *, streaming: bool) -> frozenset[int]:
    """The hashes of `size` distinct rows, or by default of one in 20, up to 1,000. A stream is sampled at its start."""
    window = (size or _MAX_DEFAULT_ROWS) * _ONE_ROW_IN
    capacity = size + 1 if size else window
    heap: list[int] = []  # negated, so that the largest kept hash is on top
    kept: set[int] = set()
    for row in islice(rows, window if streaming else None):
        value = row_hash(row, seed)
        if value not in kept and (len(heap) < capacity or value < -heap[0]):
            kept.add(value)
            heapq.heappush(heap, -value)
            if len(heap) > capacity:
                kept.remove(-heapq.heappop(heap))
    if size and 1 < len(kept) <= size:
        raise ValueError(
            f"A validation size of {size:,} leaves nothing to train on: found {len(kept):,} distinct rows. Lower it."
        )
    count = min(size, max(len(kept) - 1, 0)) if size else len(kept) // _ONE_ROW_IN
    return frozenset(sorted(kept)[:count])


def route(rows: Iterable[Row], held: frozenset[int], seed: int, name: str, report: Report) -> Iterator[tuple[str, Row]]:
    """Yield each row with the split that it belongs to."""
    seen: set[int] = set()
    for row in rows:
        if not held or (value := row_hash(row, seed)) not in held:
            yield "train", row
        elif value in seen:
            report.add("Rows dropped because they are copies of a validation row", name)
        else:
            seen.add(value)
            yield "validation", row
