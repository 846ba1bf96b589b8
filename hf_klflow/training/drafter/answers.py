"""The parent writes the answers that a drafter learns from, and its states are kept from that very pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from transformers import PreTrainedModel

from hf_klflow.drafting.noise import most_likely
from hf_klflow.drafting.pace import Guess, Pace, Record, Records
from hf_klflow.drafting.parent import plain_call
from hf_klflow.drafting.rounds import Choose, Guesser, Texts, write_in_rounds
from hf_klflow.network.caches.token_cache import TokenCache, left_padded

TOP_K = 50  # as in transformers


class Prompt(NamedTuple):
    """`number` is its place in the dataset, and a temperature of 0 is greedy."""

    number: int
    tokens: list[int]
    temperature: float


class Answer(NamedTuple):
    """The tokens of a prompt and its answer, and the parent's states at all but the last. They are on the CPU."""

    tokens: Tensor
    states: Tensor
    prompt_length: int
    temperature: float

    @property
    def guessable(self) -> int:
        """The first token of an answer is never guessed: it comes with the call that reads the prompt."""
        return len(self.tokens) - self.prompt_length - 1


class _Answers(Texts):
    samples = True

    def __init__(self, prompts: Sequence[Prompt], limits: list[int], ends: set[int], seed: int) -> None:
        self.tokens = [list(prompt.tokens) for prompt in prompts]
        self.temperatures = torch.tensor([prompt.temperature for prompt in prompts], device="cpu")
        self.limits = limits
        self.ends = ends
        self.generator = torch.Generator("cpu").manual_seed(seed)

    def room(self, row: int) -> int:
        return self.limits[row] - len(self.tokens[row])

    def chooser(self, rows: list[int]) -> Choose:
        return most_likely

    def extend(self, rows: list[int], logits: Tensor) -> None:
        values, ids = (each.cpu() for each in logits.float().topk(min(TOP_K, logits.shape[-1])))
        temperatures = self.temperatures[rows, None]
        drawn = (values / temperatures.clamp(min=1e-3)).softmax(-1).multinomial(1, generator=self.generator)
        for row, [token] in zip(rows, ids.gather(1, drawn * (temperatures > 0)).tolist(), strict=True):
            self.tokens[row].append(token)
            if token in self.ends:
                self.limits[row] = len(self.tokens[row])


class _Listener(Guesser):
    """Guesses nothing, and keeps the parent's states."""

    def __init__(self, rows: int) -> None:
        self.states: list[list[Tensor]] = [[] for _ in range(rows)]
        self.open = self.states

    def read(self, states: Sequence[Tensor]) -> None:
        for kept, more in zip(self.open, states, strict=True):
            kept.append(more)

    def keep(self, rows: list[int]) -> None:
        self.open = [self.open[row] for row in rows]

    def guesses(self, texts: Sequence[list[int]], choose: Choose, most: int) -> Iterator[Guess]:
        return iter(())


@dataclass
class Writer:
    parent: PreTrainedModel
    layers: list[int]
    end_tokens: set[int]
    max_new_tokens: int
    longest_text: int

    @torch.no_grad()
    def __call__(self, prompts: Sequence[Prompt], seed: int) -> list[Answer]:
        """Answers one batch. A row leaves it when its answer ends."""
        positions = self.longest_text
        limits = [min(len(prompt.tokens) + self.max_new_tokens, positions) for prompt in prompts]
        texts = _Answers(prompts, limits, self.end_tokens, seed)
        listener = _Listener(len(prompts))
        cache = TokenCache(plain_call(self.parent, self.layers))
        first = cache.start(*left_padded(texts.tokens, self.parent.device))
        for _ in write_in_rounds(texts, cache, first, listener, Pace(Records(Record), 0, fixed=True), positions):
            pass
        return [
            Answer(torch.tensor(tokens, device="cpu"), torch.cat(states).cpu(), len(prompt.tokens), prompt.temperature)
            for tokens, states, prompt in zip(texts.tokens, listener.states, prompts, strict=True)
        ]
