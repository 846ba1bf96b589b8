"""Trains small drafters that differ only in their schedule, on the same answers, for `drafting.py` to compare.

python benchmarks/drafter_schedules.py --data runs/prompts/train.jsonl --folder runs/schedules
"""

import argparse
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path

import torch
from transformers import AutoModelForCausalLM

from hf_klflow import KLFlowDrafterConfig, KLFlowDrafterTrainer, KLFlowTrainingArguments
from hf_klflow.training.drafter.answers import Answer, Prompt

FLOW_STEPS = {"left-to-right": None, "flow-1": 1, "flow-2": 2}
DRAFT_TOKENS = 4


class KeepsAnswers(KLFlowDrafterTrainer):
    """It keeps the parent's answers on the disk, so that several runs learn from the same ones."""

    folder: Path

    def path_of(self, prompt: Prompt) -> Path:
        return self.folder / hashlib.sha256(repr((prompt.tokens, prompt.temperature)).encode()).hexdigest()

    def write_answers(self, prompts: Sequence[Prompt], seed: int) -> list[Answer]:
        self.folder.mkdir(parents=True, exist_ok=True)
        if missing := [prompt for prompt in prompts if not self.path_of(prompt).exists()]:
            for prompt, answer in zip(missing, super().write_answers(missing, seed), strict=True):
                torch.save(tuple(answer), self.path_of(prompt))
        return [Answer(*torch.load(self.path_of(prompt))) for prompt in prompts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--prompts", type=int, default=512)
    parser.add_argument("--parent", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    args = parser.parse_args()

    prompts = [json.loads(line)["prompt"] for line in args.data.read_text(encoding="utf-8").splitlines()]
    parent = AutoModelForCausalLM.from_pretrained(args.parent, dtype=torch.float32)
    KeepsAnswers.folder = args.folder / "answers"
    for name, steps in FLOW_STEPS.items():
        options = {"num_train_epochs": 1, "warmup_steps": 10, "per_device_train_batch_size": 8, "save_strategy": "no"}
        config = KLFlowDrafterConfig.for_parent(parent, num_flow_steps=steps, max_draft_tokens=DRAFT_TOKENS)
        training = KLFlowTrainingArguments(str(args.folder / name), **options)
        trainer = KeepsAnswers(parent, training, prompts[: args.prompts], [], drafter=config, passes=2)
        trainer.train()
        trainer.save_model()


if __name__ == "__main__":
    main()
