"""What the readers share: their options, the limit on one row, and the tally of what was dropped or changed."""

import logging
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field

logger = logging.getLogger("hf_klflow.data")

MAX_ROW_CHARACTERS = 10_000_000  # three times War and Peace
OPEN_PARTS = 64  # of a stream, at one time. What can be is cut into no more, so that all of it is drawn on at once.
_MAX_LINES = 50
_MAX_LISTED = 30


@dataclass(frozen=True)
class Options:
    """How to read a source. None, or no columns, means that the files tell."""

    columns: dict[str, str] = field(default_factory=dict)
    encoding: str | None = None
    delimiter: str | None = None


@dataclass
class Report:
    """What was guessed, changed or left out. Plain data, so that a cache can keep it.

    Counts are by reason, each with the place where it first happened. Notes are of what holds for a whole file.
    """

    counts: dict[str, int] = field(default_factory=dict)
    first: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    repeats: dict[str, int] = field(default_factory=dict)

    def add(self, reason: str, where: str) -> None:
        if len(self.counts) >= _MAX_LINES and reason not in self.counts:
            reason = "Other things dropped or changed"
        self.counts[reason] = self.counts.get(reason, 0) + 1
        self.first.setdefault(reason, where)

    def note(self, text: str, where: str) -> None:
        if text not in self.notes and len(self.notes) >= _MAX_LINES:
            self.add("Other things guessed or not read", where)
        elif self.notes.setdefault(text, where) != where:
            self.repeats[text] = self.repeats.get(text, 0) + 1

    def lines(self, told: Collection[str] = ()) -> list[str]:
        """`told` holds the notes that the user has already seen."""
        more = {text: f" (and {count:,} more)" for text, count in self.repeats.items()}
        notes = [f"{where}{more.get(text, '')}: {text}" for text, where in self.notes.items() if text not in told]
        return notes + [f"{reason}: {count:,} (first: {self.first[reason]})" for reason, count in self.counts.items()]

    def log(self, told: Collection[str] = ()) -> None:
        for line in self.lines(told):
            logger.warning(line)


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MAX_LISTED:,} more" if len(names) > _MAX_LISTED else ""
    return ", ".join(repr(name[:40]) for name in names[:_MAX_LISTED]) + more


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
