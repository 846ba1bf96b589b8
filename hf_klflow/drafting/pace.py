"""How long a draft should be: the length that promises the most tokens a second, which may be none.

Nothing about the machine is assumed. The times of the latest rounds and the drafter's record say what pays.
"""

import itertools
import statistics
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

BINS = 10  # of the drafter's confidence
PRIOR_TRIES = 4  # what the drafter's own confidence counts for, against its record
MEMORY = 0.98  # of that record, and of the mean yield of a round
NEXT_CHANCE = 0.7  # expected of a guess that has not been made yet
PLAIN_EVERY = 48  # rounds, so that the time of a call without a draft stays known
# Losses are paid from a credit, in units of a call without a draft. Gains fill it, and so does a little of each round.
MOST_CREDIT = 3.0
ALLOWANCE = 0.02


class Guess(NamedTuple):
    """For one place of every text: a token, and how sure the drafter is of it, from 0 to 1."""

    tokens: list[int]
    confidence: list[float]


class Record:
    """What drafting has cost and brought so far, for one parent, batch size and way of choosing tokens."""

    def __init__(self) -> None:
        self.plain = deque[float](maxlen=3)  # seconds of checks without a draft
        self.checks = deque[tuple[int, float]](maxlen=16)  # lengths and seconds of those with one
        self.guessing = deque[float](maxlen=9)  # seconds for one guess
        self.since_plain = 0
        self.credit = MOST_CREDIT
        self.speedup = 1.0
        self.hits = [0.0] * BINS
        self.tries = [0.0] * BINS

    def chance(self, confidence: float) -> float:
        index = min(int(confidence * BINS), BINS - 1)
        return (self.hits[index] + PRIOR_TRIES * confidence) / (self.tries[index] + PRIOR_TRIES)

    def score(self, confidence: float, right: bool) -> None:
        index = min(int(confidence * BINS), BINS - 1)
        self.hits[index] = MEMORY * self.hits[index] + right
        self.tries[index] = MEMORY * self.tries[index] + 1

    def costs(self) -> tuple[float, float]:
        """A draft of n tokens makes a check longer by the first + n times the second, in units of a plain one."""
        if not self.checks:
            return 0.0, 0.1
        plain = statistics.median_low(self.plain)
        pairs = itertools.combinations(self.checks, 2)
        slopes = [(late - early) / (more - fewer) for (fewer, early), (more, late) in pairs if more != fewer]
        from_plain = statistics.median((seconds - plain) / length for length, seconds in self.checks)
        # Medians, because one check that the machine held up must not end drafting.
        slope = max(0.0, statistics.median(slopes) if len(slopes) > len(self.checks) else from_plain)
        start = statistics.median(seconds - slope * length for length, seconds in self.checks) - plain
        return max(0.0, start / plain), slope / plain


Records = defaultdict[tuple[int, bool], Record]


class Pace:
    """Decides the length of each draft of one batch. With `fixed`, each has `longest` tokens if there is room."""

    def __init__(self, records: Records, longest: int, fixed: bool = False) -> None:
        self.records = records
        self.longest = longest
        self.fixed = fixed
        self.progress: list[int] = []  # of each row

    def draft(self, guesses: Iterator[Guess], texts: Sequence[list[int]], most: int, samples: bool) -> list[list[int]]:
        """A draft for each text. They are equally long."""
        self.record = record = self.records[len(texts), samples]
        self.texts = texts
        self.made: list[Guess] = []
        self.began = time.perf_counter()
        guesses = itertools.islice(guesses, max(0, most))
        if self.fixed:
            self.made = list(guesses)
            self.length = len(self.made)
        elif record.credit > 0 and len(record.plain) > 1 and record.since_plain < PLAIN_EVERY:
            self.length = self._best_length(guesses)
        else:
            self.length = 0
        self.drafted = time.perf_counter()
        return [[guess.tokens[row] for guess in self.made[: self.length]] for row in range(len(texts))]

    def _best_length(self, guesses: Iterator[Guess]) -> int:
        """A length is worth the tokens that it is expected to add, less those that its time would bring otherwise."""
        record = self.record
        start, slope = record.costs()
        guessing = statistics.median(record.guessing or [0]) / statistics.median_low(record.plain)
        chances = [1.0] * len(self.texts)  # that all of a row's guesses so far are right
        worth = [-record.speedup * start]
        for guess in guesses:
            self.made.append(guess)
            chances = [chance * record.chance(sure) for chance, sure in zip(chances, guess.confidence, strict=True)]
            expected = statistics.fmean(chances)
            worth.append(worth[-1] + expected - record.speedup * slope)
            if expected * NEXT_CHANCE < record.speedup * (slope + guessing):
                break
        worth[0] = 0
        return worth.index(max(worth))

    def learn(self, counts: list[int]) -> None:
        """Ends a round in which the texts got so many tokens."""
        if self.fixed:
            return
        record = self.record
        ended = time.perf_counter()
        for row, (text, count) in enumerate(zip(self.texts, counts, strict=True)):
            for guess, token in zip(self.made, text[-count:], strict=False):
                record.score(guess.confidence[row], guess.tokens[row] == token)
        if self.made:
            record.guessing.append((self.drafted - self.began) / len(self.made))
        if self.length:
            record.checks.append((self.length, ended - self.drafted))
            record.since_plain += 1
        else:
            record.plain.append(ended - self.drafted)
            record.since_plain = 0

        # A batch takes as long as its slowest row, so only that row's tokens are a gain.
        before = self.progress if len(self.progress) == len(counts) else [0] * len(counts)
        self.progress = [done + count for done, count in zip(before, counts, strict=True)]
        gained = min(self.progress) - min(before)
        plain = statistics.median_low(record.plain)
        spent = (ended - self.began) / plain if self.length else 1 + (self.drafted - self.began) / plain
        record.credit = min(MOST_CREDIT, max(-MOST_CREDIT, record.credit + gained - spent + ALLOWANCE))
        record.speedup = max(1.0, record.speedup + (1 - MEMORY) * (gained - record.speedup * spent))
