"""A drafter's trainer that keeps the parent's answers on the disk, so that several runs learn from the same ones."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

import torch

from hf_klflow import KLFlowDrafterTrainer
from hf_klflow.training.drafter.answers import Answer, Prompt


class KeepsAnswers(KLFlowDrafterTrainer):
    folder: Path

    def path_of(self, prompt: Prompt) -> Path:
        return self.folder / hashlib.sha256(repr((prompt.tokens, prompt.temperature)).encode()).hexdigest()

    def write_answers(self, prompts: Sequence[Prompt], seed: int) -> list[Answer]:
        self.folder.mkdir(parents=True, exist_ok=True)
        if missing := [prompt for prompt in prompts if not self.path_of(prompt).exists()]:
            for prompt, answer in zip(missing, super().write_answers(missing, seed), strict=True):
                torch.save(tuple(answer), self.path_of(prompt))
        return [Answer(*torch.load(self.path_of(prompt))) for prompt in prompts]
