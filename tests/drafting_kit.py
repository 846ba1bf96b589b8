"""Drafters for tiny parents, whose guesses are as good or as bad as a test wants."""

import contextlib
import random

import torch

from hf_klflow import KLFlowDrafter, KLFlowDrafterConfig
from hf_klflow.drafting.drafter import Drafting
from hf_klflow.drafting.pace import Guess
from hf_klflow.drafting.rounds import Guesser


def random_drafter(parent, **changes):
    return KLFlowDrafter(KLFlowDrafterConfig.for_parent(parent, **changes)).eval()


class Oracle(Guesser):
    """Knows the texts, and is right so often. When it is wrong, it is sure of a token that would do harm."""

    def __init__(self, truths, share, harmful):
        self.truths, self.share, self.harmful, self.random = truths, share, harmful, random.Random(0)

    def keep(self, rows):
        self.truths = [self.truths[row] for row in rows]

    def guesses(self, texts, choose, most):
        for offset in range(most):
            right = [truth[len(text) + offset :][:1] for truth, text in zip(self.truths, texts, strict=True)]
            tokens = [each[0] if each and self.random.random() < self.share else self.harmful for each in right]
            yield Guess(tokens, [1.0] * len(texts))


@contextlib.contextmanager
def guessing(truths, share, harmful=0):
    """While this lasts, every drafter guesses as an `Oracle`."""
    usual = Drafting.guesser
    Drafting.guesser = lambda self, rows: Oracle(truths, share, harmful)
    try:
        yield
    finally:
        Drafting.guesser = usual


@contextlib.contextmanager
def counting(module):
    """A list that gets an item for each call of `module`."""
    calls = []
    with module.register_forward_hook(lambda *_: calls.append(None)):
        yield calls


def padded(prompts, side="left"):
    width = max(map(len, prompts))

    def pad(row):
        return [0] * (width - len(row)) + row if side == "left" else row + [0] * (width - len(row))

    masks = [pad([1] * len(prompt)) for prompt in prompts]
    return {"input_ids": torch.tensor([pad(prompt) for prompt in prompts]), "attention_mask": torch.tensor(masks)}
