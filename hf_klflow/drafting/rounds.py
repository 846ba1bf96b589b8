"""The loop of speculative decoding: guess some tokens, check them in one call of the parent, and keep what is right.

A guess never becomes text. Every token is chosen from the parent's logits as it would be without a drafter, and a guess
that equals it only means that the logits of the next position are there already.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from hf_klflow.drafting.pace import Guess, Pace
from hf_klflow.network.batch import upload
from hf_klflow.network.caches.token_cache import TokenCache

# From the drafter's logits [batch, V] for the tokens `ids` [V], at so many places after each text's end, to its guesses
# [batch] and the probabilities [batch, V] that it gives to the parent's choice.
Choose = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]


class Check(NamedTuple):
    """One call of the parent: logits [batch, count, vocab], and the states [batch, fed, :] that a drafter reads."""

    logits: Tensor
    states: Tensor


class Texts(ABC):
    """The texts that are being written, and the rules by which the parent's logits become their tokens."""

    tokens: list[list[int]]  # of each row, with its prompt and without padding
    samples: bool

    @abstractmethod
    def extend(self, rows: list[int], logits: Tensor) -> None:
        """Chooses the next token of these rows from their logits [rows, vocab], and appends it."""

    @abstractmethod
    def room(self, row: int) -> int:
        """The most tokens that a row can still get. It is 0 when the row is done."""

    @abstractmethod
    def chooser(self, rows: list[int]) -> Choose:
        """How a drafter should guess for these rows, given the noise with which their next tokens will be drawn."""

    def may_go_on(self, rows: list[int]) -> list[int]:
        """Which of the rows whose guess was right may take their next token without waiting for the others."""
        return rows

    def known_token(self, row: int) -> int | None:
        """The row's next tokens, if they are all the same whatever the logits are."""
        return None


class Guesser(ABC):
    """A drafter at work on one batch."""

    @abstractmethod
    def guesses(self, texts: Sequence[list[int]], choose: Choose, most: int) -> Iterator[Guess]:
        """Guesses for the next place of every text, then for the one after, and so on while it is asked for more."""

    def read(self, states: Sequence[Tensor]) -> None:  # noqa: B027
        """Takes the parent's states at the tokens of each row that have become final."""

    def keep(self, rows: list[int]) -> None:  # noqa: B027
        """Drops the other rows."""

    def add_rows(self, count: int) -> None:  # noqa: B027
        """Appends rows that have read nothing yet."""


def _accept(texts: Texts, rows: list[int], drafts: list[list[int]], logits: Tensor) -> list[int]:
    """Extends each text for as long as its draft was right, and by one token more. Returns how many tokens each got."""
    counts = dict.fromkeys(rows, 0)
    places = {row: place for place, row in enumerate(rows)}
    for offset in range(logits.shape[1]):
        whole = len(rows) == len(logits)
        texts.extend(rows, logits[:, offset] if whole else logits[[places[row] for row in rows], offset])
        counts |= dict.fromkeys(rows, offset + 1)
        right = [row for row in rows if drafts[places[row]][offset : offset + 1] == texts.tokens[row][-1:]]
        if not (rows := texts.may_go_on([row for row in right if texts.room(row)])):
            break
    return list(counts.values())


def first_round(texts: Texts, rows: list[int], parent: TokenCache[Check], first: Check) -> list[Tensor]:
    """Takes the tokens that come with the prompts, which `parent` has been fed. Returns each row's states."""
    texts.extend(rows, first.logits[:, -1])
    return [states[shown] for states, shown in zip(first.states, parent.shown, strict=True)]


def write_in_rounds(
    texts: Texts, parent: TokenCache[Check], first: Check, guesser: Guesser, pace: Pace, positions: int
) -> Iterator[list[int]]:
    """Writes the texts, and yields the rows that each call of the parent served. The prompts gave `first`."""
    rows = list(range(len(texts.tokens)))
    guesser.read(first_round(texts, rows, parent, first))
    yield rows
    yield from later_rounds(texts, rows, parent, guesser, pace, positions)


def later_rounds(
    texts: Texts, rows: list[int], parent: TokenCache[Check], guesser: Guesser, pace: Pace, positions: int
) -> Iterator[list[int]]:
    """`parent` has these rows of the texts. It holds `positions` tokens, and no draft goes beyond them."""
    while going := [place for place, row in enumerate(rows) if texts.room(row)]:
        if len(going) < len(rows):
            parent.keep(going)
            guesser.keep(going)
            rows = [rows[place] for place in going]
        live = [texts.tokens[row] for row in rows]
        most = min(pace.longest, min(map(texts.room, rows)) - 1, positions - parent.width - 1)
        drafts = pace.draft(guesser.guesses(live, texts.chooser(rows), most), live, most, texts.samples)
        for draft, known in zip(drafts, map(texts.known_token, rows), strict=True):
            draft[:] = draft if known is None else [known] * len(draft)

        fed = [[text[-1], *draft] for text, draft in zip(live, drafts, strict=True)]
        check = parent.feed(upload(fed, parent.mask.device))
        counts = _accept(texts, rows, drafts, check.logits)
        parent.take_back([len(fed[0]) - count for count in counts])
        guesser.read([states[:count] for states, count in zip(check.states, counts, strict=True)])
        pace.learn(counts)
        yield rows
