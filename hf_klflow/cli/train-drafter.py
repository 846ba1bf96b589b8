"""`klflow train-drafter`: trains a drafter for a causal model, on that model's own answers to some prompts.

Each command's module has the command's own name, by which it is imported.
"""

import argparse
import contextlib
import sys

import torch
from transformers import BitsAndBytesConfig

from hf_klflow.cli import runs
from hf_klflow.cli.models import load_tokenizer, locate
from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.training.drafter.parent import load_parent
from hf_klflow.training.drafter.trainer import MOST_HELD_OUT, KLFlowDrafterTrainer

ANSWERS = {
    "max_new_tokens": (int, "the longest answer (default: 160)"),
    "temperature": (float, "of the half of the answers that is sampled (default: 0.7)"),
    "answer_batch_size": (int, "answers that the parent writes at once (default: 32)"),
    "answers_in_memory": (int, "the most answers that a process keeps (default: 2,048)"),
    "passes": (int, "how often each answer is learnt from (default: 3)"),
}
SHAPE = {
    "hidden_size": "the drafter's width (default: the parent's)",
    "intermediate_size": "the width of its MLP (default: 1.6 times the parent's width)",
    "shortlist_size": "it guesses among so many common tokens, and those of the text",
    "num_flow_steps": "guess a whole draft at once, in so many calls (default: from left to right)",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    runs.add_data_arguments(parser)
    parser.add_argument("--model", help="the parent: the folder or Hub name of a causal model, or of a LoRA on one")
    parser.add_argument("--tokenizer", help="a folder or Hub name (default: the parent's)")
    parser.add_argument("--load-in-4bit", action="store_true", help="quantise the parent, with bitsandbytes")
    for name, (kind, text) in ANSWERS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X", help=text)
    for name, text in SHAPE.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, metavar="N", help=text)
    runs.add_run_arguments(parser, for_drafter=True)


def run(args: argparse.Namespace) -> None:
    runs.check(args)
    if not args.model:
        raise ValueError("--model is needed, as a flag or in a recipe: it names the parent.")
    if args.streaming:
        raise ValueError("--streaming does not apply: the prompts are read from the disk as they are needed anyway.")
    if args.text_column is None:
        args.completion_column = ""  # the parent writes the answers
    if not runs.given(args, runs.LENGTHS):
        args.num_train_epochs = 1
    checkpoint = runs.find_checkpoint(args)
    tokenizer = load_tokenizer(args.tokenizer or args.model)
    inputs = runs.read_inputs(args)
    runs.use_small_batches(args, inputs.arguments)
    held_out = [] if inputs.validation is None else inputs.validation
    if args.validation_size is None and len(held_out) > MOST_HELD_OUT:  # the parent must answer each of them twice
        held_out = [held_out[number] for number in range(MOST_HELD_OUT)]
    options = {}
    if args.load_in_4bit:
        dtype = torch.bfloat16 if inputs.arguments.bf16 else torch.float32
        options["quantization_config"] = BitsAndBytesConfig(load_in_4bit=True, bnb_4bit_compute_dtype=dtype)
    with contextlib.redirect_stdout(sys.stderr):  # peft prints
        parent = load_parent(locate(args.model), inputs.arguments.device, **options)
    trainer = KLFlowDrafterTrainer(
        parent,
        inputs.arguments,
        inputs.rows,
        held_out,
        tokenizer,
        drafter=KLFlowDrafterConfig.for_parent(parent, **runs.given(args, SHAPE)),
        **runs.given(args, ANSWERS),
    )
    runs.train_and_report(trainer, args, checkpoint, inputs)
