"""The noise with which transformers samples, drawn ahead of time.

`torch.multinomial` draws a token as argmax p / E, with E from Exp(1). Normalised, that E is the flow's starting point.
A drafter that divides its own probabilities by the same E makes the parent's choice more often.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from hf_klflow.drafting.rounds import Choose

# The drafter learns the parent's distribution at this temperature, which lies between greedy and usual sampling.
TRAINING_TEMPERATURE = 0.7
SHARPNESS = 1.5  # given the noise, the parent's choice is more certain than its distribution is
# The drafter's probabilities are only near the parent's, so the whole noise would send it after unlikely tokens.
NOISE_WEIGHT = 0.45


def most_likely(logits: Tensor, ids: Tensor, offset: int) -> tuple[Tensor, Tensor]:
    """The `Choose` of greedy decoding."""
    probabilities = (logits * (SHARPNESS / TRAINING_TEMPERATURE)).softmax(-1)
    return probabilities.max(-1).indices, probabilities


def racing(logits: Tensor, noise: Tensor, temperature: float | Tensor) -> tuple[Tensor, Tensor]:
    """The winners of the race argmax p / E, and how likely each token is to win the parent's."""
    probabilities = (logits / temperature - NOISE_WEIGHT * noise.log()).mul(SHARPNESS).softmax(-1)
    return probabilities.max(-1).indices, probabilities


class _Draw(NamedTuple):
    noise: Tensor
    before: Tensor  # the generator's state
    after: Tensor


class SamplingNoise:
    """One tensor [batch, vocab] for each new position, the same that `generate` would draw from the global generator.

    Looking ahead uses a copy of that generator, which itself moves on only when a position is sampled. So it ends as
    after `generate`, and a logits processor that draws from it gets the numbers that it would get there.
    """

    def __init__(self, shape: tuple[int, int], device: torch.device) -> None:
        self.shape = shape
        self.device = device
        self.used: dict[int, Tensor] = {}
        self.count = 0  # of the positions that some row has reached
        self.ahead: list[_Draw] = []

    def _state(self) -> Tensor:
        if self.device.type == "cpu":
            return torch.get_rng_state()
        return torch.get_device_module(self.device).get_rng_state(self.device)

    def _set_state(self, state: Tensor) -> None:
        if self.device.type == "cpu":
            return torch.set_rng_state(state)
        torch.get_device_module(self.device).set_rng_state(state, self.device)

    def _draw(self, generator: Generator | None = None) -> Tensor:
        return torch.empty(self.shape, dtype=torch.float32, device=self.device).exponential_(generator=generator)

    def peek(self, position: int) -> Tensor:
        while position >= self.count + len(self.ahead):
            before = self.ahead[-1].after if self.ahead else self._state()
            generator = Generator(self.device).set_state(before)
            self.ahead.append(_Draw(self._draw(generator), before, generator.get_state()))
        return self.used[position] if position < self.count else self.ahead[position - self.count].noise

    def take(self, position: int) -> Tensor:
        if position == self.count:
            if self.ahead and self.ahead[0].before.equal(self._state()):
                self.used[position], _, after = self.ahead.pop(0)
                self._set_state(after)
            else:
                self.ahead.clear()
                self.used[position] = self._draw()
            self.count += 1
        return self.used[position]

    def forget_before(self, position: int) -> None:
        self.used = {each: noise for each, noise in self.used.items() if each >= position}

    def chooser(self, rows: list[int], positions: list[int], temperature: float) -> Choose:
        """For drafts of these rows, which begin at these positions."""

        def choose(logits: Tensor, ids: Tensor, offset: int) -> tuple[Tensor, Tensor]:
            ids = ids.to(self.device)
            noise = [self.peek(start + offset)[row, ids] for row, start in zip(rows, positions, strict=True)]
            return racing(logits, torch.stack(noise).to(logits.device), temperature)

        return choose
