"""What the readers share: their options, the limit on one row, and the tally of what was dropped or changed."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

logger = logging.getLogger("hf_klflow.data")

MAX_ROW_CHARACTERS = 10_000_000  # three times War and Peace


@dataclass(frozen=True)
class Options:
    """How to read a source. None, or no columns, means that the files tell."""

    columns: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    delimiter: str | None = None


@dataclass
class Report:
    """Counts by reason, each with the place where it first happened. Plain data, so that a cache can keep it."""

    counts: dict[str, int] = field(default_factory=dict)
    first: dict[str, str] = field(default_factory=dict)

    def add(self, reason: str, where: str) -> None:
        self.counts[reason] = self.counts.get(reason, 0) + 1
        self.first.setdefault(reason, where)

    def lines(self) -> list[str]:
        return [f"{reason}: {count:,} (first: {self.first[reason]})" for reason, count in self.counts.items()]

    def log(self) -> None:
        for line in self.lines():
            logger.warning(line)


# A record is a row of a source as it stands, with all of its columns.
Record = dict[str, object]
# Each record comes with its place, such as "train.csv, line 7", for messages.
Records = Iterator[tuple[str, Record]]
# A part is a file or a shard. It can be read many times, and is picklable for the sake of DataLoader workers.
Part = Callable[[Report], Records]


class RowTooLarge(ValueError):
    """A row passed the limit."""


def too_large(where: str, advice: str = "Split it into smaller rows.") -> RowTooLarge:
    return RowTooLarge(f"{where}: a row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters. {advice}")
