"""Which answers each batch holds, and the bounded store of those that are used more than once.

The prompts are taken in rounds. A round's answers are written as its first pass reaches them, are learnt from in
several passes, and are then dropped. A batch follows from its number and the seed, so a checkpoint needs no answers: a
resumed run writes those of its round again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from random import Random

import numpy as np

from hf_klflow.flow.noise import derive_seed
from hf_klflow.training.drafter.answers import Answer


def _multiple(value: int, of: int) -> int:
    return of * -(-value // of)


@dataclass
class Replay:
    """For one process. `write` answers the prompts with some numbers, given a seed."""

    write: Callable[[list[int], int], list[Answer]]
    prompts: int
    batch_size: int
    group_size: int  # answers that are written together
    round_size: int
    passes: int
    seed: int
    process: int = 0
    processes: int = 1
    _round: tuple[int, int] | None = None
    _numbers: list[int] = field(default_factory=list)
    _groups: dict[int, list[Answer]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.share = _multiple(self.prompts, self.batch_size * self.processes) // self.processes
        self.group_size = _multiple(self.group_size, self.batch_size)
        self.round_size = _multiple(self.round_size, self.group_size)

    def __len__(self) -> int:
        """The batches of an epoch."""
        return self.passes * self.share // self.batch_size

    def _begin(self, epoch: int, start: int) -> None:
        order = np.random.default_rng(derive_seed(self.seed, epoch)).permutation(self.prompts)
        own = np.resize(order, self.share * self.processes)[self.process :: self.processes]
        self._round = (epoch, start)
        self._numbers = own[start : start + self.round_size].tolist()
        self._groups = {}

    def _answer(self, place: int) -> Answer:
        group, within = divmod(place, self.group_size)
        if group not in self._groups:
            numbers = self._numbers[group * self.group_size :][: self.group_size]
            self._groups[group] = self.write(numbers, derive_seed(self.seed, str(self._round), self.process, group))
        return self._groups[group][within]

    def batch(self, epoch: int, number: int) -> list[Answer]:
        round_number, place = divmod(number * self.batch_size, self.passes * self.round_size)
        if self._round != (epoch, start := round_number * self.round_size):
            self._begin(epoch, start)
        pass_number, place = divmod(place, len(self._numbers))
        order = list(range(len(self._numbers)))
        if pass_number:
            Random(derive_seed(self.seed, epoch, start, pass_number)).shuffle(order)

        # Answers of like length share a batch, so that little of it is padding.
        group, within = divmod(place, self.group_size)
        answers = [self._answer(each) for each in order[group * self.group_size :][: self.group_size]]
        answers.sort(key=lambda answer: answer.guessable + len(answer.tokens) / 4)
        starts = list(range(0, len(answers), self.batch_size))
        Random(derive_seed(self.seed, epoch, start, pass_number, group)).shuffle(starts)
        return answers[starts[within // self.batch_size] :][: self.batch_size]
