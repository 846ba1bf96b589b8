"""What the commands that train share: their flags, the data, resuming, saving and the report."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import datasets
import torch
from transformers import HfArgumentParser, PrinterCallback, ProgressCallback, set_seed
from transformers.utils import logging

from hf_klflow.cli.data import add_source_arguments, source_options
from hf_klflow.cli.models import locate
from hf_klflow.cli.narration import say, show_sample
from hf_klflow.cli.recipes import recipe_values
from hf_klflow.common.checks import check_integer
from hf_klflow.common.extras import require
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.data import load_data
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.training import KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.training.batches.examples import Data, Examples
from hf_klflow.training.drafter.trainer import NOT_FOR_DRAFTERS
from hf_klflow.training.loop.checkpoints import STATE_FILE, check_run_folder, holds_work, last_whole_checkpoint
from hf_klflow.training.loop.run import RunTrainer
from hf_klflow.training.reports.model_card import is_hub_name
from hf_klflow.training.reports.progress import Progress

if TYPE_CHECKING:
    from peft import PeftConfig

DEFAULTS = {
    "per_device_train_batch_size": 32,
    "per_device_eval_batch_size": 32,
    "logging_steps": 50,
    "logging_first_step": True,
    "save_steps": 500,
    "save_total_limit": 2,
}
_FIELDS = [field.name for field in dataclasses.fields(KLFlowTrainingArguments) if field.init]
_IN_HELP = {
    *KLFlowTrainingArguments.__annotations__,
    *DEFAULTS,
    *("output_dir", "max_steps", "num_train_epochs", "gradient_accumulation_steps", "eval_steps", "seed", "bf16"),
    "gradient_checkpointing",
} - {"logging_first_step"}
_REPORTED = ["train_runtime", "train_loss", "eval_loss", "eval_nll_bound"]
_REPORTED += ["eval_tokens_per_call", "eval_tokens_per_call_sampled"]
LENGTHS = ("max_steps", "num_train_epochs")
SMALL_BATCH_SIZE = 8
SHUFFLE_BUFFER = 10_000
BAR_LOGGING_STEPS = 5


class CardNames(TypedDict):
    finetuned_from: str
    dataset: str
    dataset_tags: list[str]


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [RECIPE.yaml] [--data SOURCE] [--output-dir FOLDER] [options]"
    parser.epilog = "Every other field of transformers' TrainingArguments is a flag too."
    parser.add_argument("recipe", nargs="?", help="a YAML file with any of these settings; flags override it")
    parser.add_argument("--data", help="a file, a folder or a Hub name")
    parser.add_argument(
        "--validation-data", help="the same for validation (default: the data's own split, or a part of it)"
    )
    parser.add_argument("--validation-size", type=int, metavar="N", help="the most rows to validate on; 0 for none")
    add_source_arguments(parser)


def add_run_arguments(parser: argparse.ArgumentParser, for_drafter: bool = False) -> None:
    """These come last, since they clear every default."""
    parser.add_argument(
        "--resume", action="store_true", help="continue from the output folder's last checkpoint, if any"
    )
    if not for_drafter:
        parser.add_argument("--lora-rank", type=int, metavar="R", help="train a LoRA adapter of this rank on --model")
        about = "leave the N lowest layers out of the adapter, which is faster"
        parser.add_argument("--lora-from-layer", type=int, metavar="N", help=about)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    group = parser.add_argument_group("training")
    for action in HfArgumentParser(KLFlowTrainingArguments, add_help=False)._actions:
        if action.dest not in _IN_HELP or (for_drafter and action.dest in NOT_FOR_DRAFTERS):
            action.help = argparse.SUPPRESS
        action.option_strings.sort(key=lambda flag: "_" in flag)
        action.metavar = "X"
        group._add_action(action)
    for action in parser._actions:  # so that a flag which was not given leaves the recipe's value alone
        action.default = None if action.dest != "help" else action.default
    parser.set_defaults(parser=parser)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def training_device(args: argparse.Namespace) -> torch.device:
    return torch.device("cpu") if args.use_cpu else default_device()


def training_arguments(args: argparse.Namespace, validating: bool) -> KLFlowTrainingArguments:
    defaults: dict[str, object] = {
        **DEFAULTS,
        "bf16": not args.fp16 and bf16_is_faster(training_device(args)),
        "disable_tqdm": not sys.stderr.isatty(),
    }
    if sys.stderr.isatty() and not args.disable_tqdm:
        defaults["logging_steps"] = BAR_LOGGING_STEPS
    if validating:
        defaults.update(eval_strategy="steps", eval_steps=args.save_steps or DEFAULTS["save_steps"])
    return HfArgumentParser(KLFlowTrainingArguments).parse_dict({**defaults, **given(args, _FIELDS)})[0]


def check(args: argparse.Namespace) -> None:
    """Takes in the recipe, and refuses what cannot work before anything loads."""
    flags = given(args, vars(args))
    if flags.keys() & LENGTHS:  # either flag overrides both of the recipe's
        flags |= {name: getattr(args, name) for name in LENGTHS}
    vars(args).update((recipe_values(args.recipe, args.parser) if args.recipe else {}) | flags)
    for name in ("data", "output_dir"):
        if not getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} is needed, as a flag or in a recipe.")
    for name in ("output_dir", "resume_from_checkpoint"):  # a shell leaves the ~ of `--flag=~/run` alone
        if path := getattr(args, name):
            setattr(args, name, os.path.expanduser(path))
    if getattr(args, "lora_from_layer", None) is not None:
        check_integer("--lora-from-layer", args.lora_from_layer, 0, 1024)
        if args.lora_rank is None:
            raise ValueError("--lora-from-layer needs --lora-rank: it says which layers a new adapter changes.")
    if getattr(args, "lora_rank", None) is not None:
        check_integer("--lora-rank", args.lora_rank, 1)
        if not args.model:
            raise ValueError("--lora-rank needs --model: an adapter changes a model that is trained already.")
    if args.streaming and (args.max_steps or 0) <= 0:
        raise ValueError("--streaming needs --max-steps, because the length of a stream is not known.")
    training_arguments(args, validating=True)


def _state(checkpoint: str) -> dict[str, int]:
    return json.loads(Path(checkpoint, STATE_FILE).read_text())


def _card_names(args: argparse.Namespace) -> CardNames:
    """A resumed model is loaded from its checkpoint, which is not what it started from."""
    data = args.data.removeprefix("hf://datasets/")
    base = locate(args.model) if args.model in BUNDLED else args.model or ""
    if is_hub_name(data):
        return CardNames(finetuned_from=base, dataset=data, dataset_tags=[data])
    return CardNames(finetuned_from=base, dataset=Path(data).resolve().name, dataset_tags=[])


def _way_on(folder: str) -> str:
    last = last_whole_checkpoint(folder)
    return f"--resume goes on from {last}." if last else "No checkpoint was saved yet."


def _train_and_save(trainer: RunTrainer, checkpoint: str | None, names: CardNames) -> dict[str, object]:
    folder = trainer.args.output_dir
    progress = Progress()
    for callback in (PrinterCallback, ProgressCallback):
        trainer.pop_callback(callback)
    trainer.add_callback(progress)
    if checkpoint:
        say(f"Resuming from {checkpoint}, after step {_state(checkpoint)['global_step']:,}.")
    try:
        metrics = trainer.train(checkpoint).metrics
    except KeyboardInterrupt:
        raise KeyboardInterrupt(_way_on(folder)) from None
    except (OSError, RuntimeError) as error:  # such as a full disk, which torch.save reports as the latter
        raise RuntimeError(f"Training stopped: {str(error).rstrip('.')}. {_way_on(folder)}") from error
    finally:
        progress.close()
    trainer.save_model(_internal_call=True)  # before anything else can fail, and without a push yet
    if trainer.eval_dataset is not None and isinstance(trainer, KLFlowTrainer):  # a drafter was measured already
        done = [
            log for log in trainer.state.log_history if "eval_loss" in log and log["step"] == trainer.state.global_step
        ]
        metrics.update(done[-1] if done and not trainer.args.load_best_model_at_end else trainer.evaluate())
    trainer.create_model_card(**names)
    if trainer.args.push_to_hub:
        try:
            trainer.push_to_hub(**names)
        except Exception as error:  # the client raises RuntimeError, and httpx's own errors
            raise OSError(f"The model is saved in {folder}, but the push failed: {error}") from error
    return metrics


def find_checkpoint(args: argparse.Namespace) -> str | None:
    """The checkpoint to resume from. Without one, the output folder must be free."""
    checkpoint = args.resume_from_checkpoint or (last_whole_checkpoint(args.output_dir) if args.resume else None)
    if args.resume and not holds_work(args.output_dir):
        args.overwrite_output_dir = True
    check_run_folder(args.output_dir, checkpoint, args.overwrite_output_dir)
    return checkpoint


class RunInputs(NamedTuple):
    rows: Data
    validation: Data | None
    arguments: KLFlowTrainingArguments


def read_inputs(args: argparse.Namespace) -> RunInputs:
    if not sys.stderr.isatty():
        datasets.disable_progress_bars()
    logging.disable_progress_bar()

    splits = load_data(
        args.data, validation=args.validation_data, validation_size=args.validation_size, **source_options(args)
    )
    training_args = training_arguments(args, validating="validation" in splits)
    rows = splits["train"]
    if args.streaming:  # its files are interleaved already
        rows = rows.shuffle(seed=training_args.seed, buffer_size=SHUFFLE_BUFFER, max_buffer_input_shards=1)
    set_seed(training_args.seed)
    return RunInputs(rows, splits.get("validation"), training_args)


def use_small_batches(args: argparse.Namespace, training_args: KLFlowTrainingArguments) -> None:
    for name in ("per_device_train_batch_size", "per_device_eval_batch_size"):
        setattr(training_args, name, getattr(args, name) or SMALL_BATCH_SIZE)


def lora_config(args: argparse.Namespace) -> "PeftConfig | None":
    if not args.lora_rank:
        return None
    lowest = "|".join(map(str, range(args.lora_from_layer or 0)))
    excluded = rf"\D*\.({lowest})\..*" if lowest else None
    return require("peft", "peft").LoraConfig(r=args.lora_rank, lora_alpha=2 * args.lora_rank, exclude_modules=excluded)


def unstated_steps(args: argparse.Namespace, checkpoint: str | None, usual: int) -> int | None:
    """`None` if a flag or a recipe says how long to train. Otherwise a resumed run keeps the length that it had."""
    if given(args, LENGTHS):
        return None
    return _state(checkpoint)["max_steps"] if checkpoint else usual


def choose_steps(
    trainer: KLFlowTrainer, args: argparse.Namespace, checkpoint: str | None, usual: Callable[[int], int]
) -> None:
    """`usual` gives the steps from those in an epoch."""
    if not isinstance(trainer.train_dataset, Examples):  # a stream has --max-steps
        return
    examples = len(trainer.train_dataset)
    epoch = math.ceil(examples / trainer.get_total_train_batch_size(trainer.args))
    steps = unstated_steps(args, checkpoint, usual(epoch))
    if steps is None:
        return
    trainer.args.max_steps = steps
    say(
        f"Training for {steps:,} steps: {steps / epoch:.0f} passes over {examples:,} examples. "
        "Change that with --max-steps or --num-train-epochs."
    )


def train_and_report(trainer: RunTrainer, args: argparse.Namespace, checkpoint: str | None, inputs: RunInputs) -> None:
    with contextlib.redirect_stdout(sys.stderr):  # peft and Trainer print
        metrics = _train_and_save(trainer, checkpoint, _card_names(args))
        if isinstance(trainer, KLFlowTrainer):
            show_sample(trainer, inputs.rows if inputs.validation is None else inputs.validation)
    result = {
        "output_dir": args.output_dir,
        "steps": trainer.state.global_step,
        "parameters": trainer.model.num_parameters(),
    }
    result |= {name: metrics[name] for name in _REPORTED if name in metrics}
    print(json.dumps(result) if args.json else "\n".join(f"{name}: {value}" for name, value in result.items()))
