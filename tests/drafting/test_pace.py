"""The length of a draft follows what pays, on a machine whose times are made up."""

import random

import pytest

from hf_klflow.drafting import pace as pacing
from hf_klflow.drafting.lookup import LookupGuesser
from hf_klflow.drafting.pace import Guess, Pace, Record, Records


def time_per_token(monkeypatch, right, guess, check, rows=1, confidence=None, tokens=600):
    """A plain call takes 1, a guess takes `guess`, and a call that checks n guesses `check(n)`."""
    clock, rng = [0.0], random.Random(0)
    monkeypatch.setattr(pacing.time, "perf_counter", lambda: clock[0])
    pace, texts = Pace(Records(Record), 8), [[] for _ in range(rows)]

    def guesses():
        while True:
            clock[0] += guess
            yield Guess([int(rng.random() < right) for _ in texts], [confidence or right] * rows)

    while min(map(len, texts)) < tokens:
        drafts = pace.draft(guesses(), texts, 8, samples=False)
        clock[0] += (check(len(drafts[0])) if drafts[0] else 1) * rng.uniform(0.9, 1.1)
        counts = [[*draft, 0].index(0) + 1 for draft in drafts]
        for text, count in zip(texts, counts, strict=True):
            text += [1] * count
        pace.learn(counts)
    return clock[0] / tokens


@pytest.mark.parametrize(
    ("right", "guess", "check"),
    [(0.7, 0.05, lambda n: 1 + 0.1 * n), (0.9, 0.02, lambda n: 1.05), (0.85, 0.03, lambda n: 1.8 + 0.02 * n)],
)
def test_it_comes_near_the_best_fixed_length(monkeypatch, right, guess, check):
    best = min((n * guess + check(n)) / sum(right**k for k in range(n + 1)) for n in range(1, 9))
    assert time_per_token(monkeypatch, right, guess, check) < 1.15 * best


@pytest.mark.parametrize(
    "machine",
    [
        {"right": 0.0, "confidence": 1.0, "guess": 0.1, "check": lambda n: 1 + 0.1 * n},
        {"right": 0.6, "guess": 0.05, "check": lambda n: 1 + n},
        {"right": 0.6, "guess": 2.0, "check": lambda n: 1},
        {"right": 0.5, "guess": 0.1, "check": lambda n: 1 + 0.6 * n, "rows": 16},
    ],
    ids=["sure and wrong", "slow checks", "slow guesses", "a large batch"],
)
def test_it_stops_where_it_does_not_pay(monkeypatch, machine):
    assert time_per_token(monkeypatch, **machine, tokens=150) < 1.06


def test_lookup_follows_the_latest_of_the_longest_matches():
    guesses = LookupGuesser().guesses([[1, 2, 3, 9, 1, 2, 4, 5, 2, 6, 1, 2]], None, 3)
    assert [next(guesses).tokens for _ in range(3)] == [[4], [5], [2]]
    assert not list(LookupGuesser().guesses([[1, 2, 3]], None, 3))
