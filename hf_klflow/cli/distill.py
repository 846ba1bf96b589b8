"""`klflow distill`: teaches a model to write in a few network calls."""

import argparse
import contextlib
import sys

import torch

from hf_klflow.cli import runs
from hf_klflow.cli.models import load_model, load_tokenizer, locate
from hf_klflow.common.checks import check_integer, check_number
from hf_klflow.model.adapters.files import is_klflow_adapter
from hf_klflow.model.adapters.training import open_for_training
from hf_klflow.training.distillation import TOKENS_PER_STEP, KLFlowDistillationTrainer

STEPS = 400  # prompts give new noise in every pass, so the length need not follow the data's


def add_arguments(parser: argparse.ArgumentParser) -> None:
    runs.add_data_arguments(parser)
    parser.add_argument("--model", help="the model, which is its own teacher: a folder, a Hub name or 'bundled'")
    parser.add_argument("--tokenizer", help="a folder or Hub name (default: the model's)")
    usual = " ".join(map(str, TOKENS_PER_STEP))
    parser.add_argument(
        "--tokens-per-step", type=int, nargs="+", metavar="N", help=f"the speeds to learn (default: {usual})"
    )
    parser.add_argument("--temperature", type=float, help="the one to learn and save (default: the model's)")
    runs.add_run_arguments(parser)


def run(args: argparse.Namespace) -> None:
    runs.check(args)
    if not args.model:
        raise ValueError("--model is needed, as a flag or in a recipe.")
    for rate in args.tokens_per_step or ():
        check_integer("--tokens-per-step", rate, 1)
    settings = runs.given(args, ["temperature"])
    check_number("--temperature", settings.get("temperature", 1), 1e-4, 1e4)
    checkpoint = runs.find_checkpoint(args)
    tokenizer = load_tokenizer(args.tokenizer or args.model)
    inputs = runs.read_inputs(args)
    runs.use_small_batches(args, inputs.arguments)
    with contextlib.redirect_stdout(sys.stderr):  # peft prints
        if is_klflow_adapter(source := locate(args.model)):
            model = open_for_training(source)
        else:
            model = load_model(args.model, dtype="auto" if args.lora_rank else torch.float32)
        model.generation_config.update(**settings)
        trainer = KLFlowDistillationTrainer(
            model,
            inputs.arguments,
            train_dataset=inputs.rows,
            eval_dataset=inputs.validation,
            processing_class=tokenizer,
            tokens_per_step=args.tokens_per_step or TOKENS_PER_STEP,
            peft_config=runs.lora_config(args),
        )
    runs.choose_steps(trainer, args, checkpoint, lambda epoch: STEPS)
    runs.train_and_report(trainer, args, checkpoint, inputs)
