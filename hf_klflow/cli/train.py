"""`klflow train`: flags or a recipe in, a model folder out."""

import argparse
import contextlib
import dataclasses
import json
import math
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypedDict

import datasets
import torch
from transformers import HfArgumentParser, PreTrainedTokenizerBase, PrinterCallback, ProgressCallback, set_seed
from transformers.hf_argparser import string_to_bool
from transformers.utils import logging

from hf_klflow.cli.data import add_source_arguments, source_options
from hf_klflow.cli.models import load_model, load_tokenizer, locate
from hf_klflow.cli.narration import say, show_example, show_sample
from hf_klflow.cli.recipes import recipe_values
from hf_klflow.common.checks import check_integer
from hf_klflow.common.extras import require
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.data import load_data
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.model.configuration_klflow import PRESETS, KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.training import KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.training.checkpoints import holds_model, last_whole_checkpoint, refuse_to_overwrite, starts_a_run
from hf_klflow.training.duration import default_steps
from hf_klflow.training.examples import Data, Examples
from hf_klflow.training.model_card import is_hub_name
from hf_klflow.training.progress import Progress
from hf_klflow.training.tokenizer import train_tokenizer

ARCHITECTURE: dict[str, Callable[[str], object]] = {
    "vocab_size": int,
    "hidden_size": int,
    "num_hidden_layers": int,
    "num_attention_heads": int,
    "beta": float,
    "denoiser": str,
    "self_conditioning": string_to_bool,
    "time_conditioning": str,
}
# These can also change when a trained model is fine-tuned.
ADJUSTABLE: dict[str, Callable[[str], object]] = {
    "max_position_embeddings": int,
    "max_flow_time": float,
    "time_schedule": str,
    "blank_share": float,
}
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
PARENT_BATCH_SIZE = 8
SHUFFLE_BUFFER = 10_000
BAR_LOGGING_STEPS = 5
VOCABULARY_MULTIPLE = 64  # GPUs multiply such matrices faster. The spare ids are never generated.


class CardNames(TypedDict):
    finetuned_from: str
    dataset: str
    dataset_tags: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [RECIPE.yaml] [--data SOURCE] [--output-dir FOLDER] [options]"
    parser.epilog = "Every other field of transformers' TrainingArguments is a flag too."
    parser.add_argument("recipe", nargs="?", help="a YAML file with any of these settings; flags override it")
    parser.add_argument("--data", help="a file, a folder or a Hub name")
    parser.add_argument(
        "--validation-data", help="the same for validation (default: the data's own split, or a part of it)"
    )
    parser.add_argument("--validation-size", type=int, metavar="N", help="the most rows to validate on; 0 for none")
    add_source_arguments(parser)
    parser.add_argument(
        "--model",
        help="a model to fine-tune, or a language model to convert: a folder, a Hub name, 'bundled' or 'bundled-lanes'",
    )
    parser.add_argument("--preset", choices=PRESETS, help="the size of a new model (default: tiny)")
    parser.add_argument("--tokenizer", help="a folder or Hub name (default: the model's, or a new byte-level BPE)")
    parser.add_argument(
        "--resume", action="store_true", help="continue from the output folder's last checkpoint, if any"
    )
    parser.add_argument("--lora-rank", type=int, metavar="R", help="train a LoRA adapter of this rank on --model")
    parser.add_argument(
        "--attn-implementation", choices=("sdpa", "eager", "flex_attention"), help="for a converted --model"
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    group = parser.add_argument_group("changes to the preset (see KLFlowConfig)")
    for name, kind in {**ARCHITECTURE, **ADJUSTABLE}.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X")
    group = parser.add_argument_group("training")
    for action in HfArgumentParser(KLFlowTrainingArguments, add_help=False)._actions:
        if action.dest not in _IN_HELP:
            action.help = argparse.SUPPRESS
        action.option_strings.sort(key=lambda flag: "_" in flag)
        action.metavar = "X"
        group._add_action(action)
    for action in parser._actions:  # so that a flag which was not given leaves the recipe's value alone
        action.default = None if action.dest != "help" else action.default
    parser.set_defaults(parser=parser)


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, object]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _training_arguments(args: argparse.Namespace, validating: bool) -> KLFlowTrainingArguments:
    device = torch.device("cpu") if args.use_cpu else default_device()
    defaults: dict[str, object] = {
        **DEFAULTS,
        "bf16": not args.fp16 and bf16_is_faster(device),
        "disable_tqdm": not sys.stderr.isatty(),
    }
    if sys.stderr.isatty() and not args.disable_tqdm:
        defaults["logging_steps"] = BAR_LOGGING_STEPS
    if validating:
        defaults.update(eval_strategy="steps", eval_steps=args.save_steps or DEFAULTS["save_steps"])
    return HfArgumentParser(KLFlowTrainingArguments).parse_dict({**defaults, **_given(args, _FIELDS)})[0]


def _model_and_tokenizer(
    args: argparse.Namespace, checkpoint: str | None, rows: Data
) -> tuple[KLFlowModel, PreTrainedTokenizerBase]:
    shape, adjustments = _given(args, ARCHITECTURE), _given(args, ADJUSTABLE)
    attention = _given(args, ["attn_implementation"])
    if checkpoint and not args.lora_rank:
        if os.path.exists(os.path.join(checkpoint, "adapter_config.json")):
            raise ValueError(f"{checkpoint} holds an adapter. Resume it with the same --model and --lora-rank.")
        model = load_model(checkpoint, **attention)
        for name, value in {**shape, **adjustments}.items():
            if name != "vocab_size" and value != getattr(model.config, name):  # a tokenizer may come out smaller
                raise ValueError(
                    f"{checkpoint} has {name} = {getattr(model.config, name)}, and cannot resume with {value}."
                )
        return model, load_tokenizer(checkpoint)
    if args.model:
        precision = "auto" if args.lora_rank else torch.float32  # small updates are lost in half precision
        model = load_model(args.model, dtype=precision, **adjustments, **attention)
        if attention and not model.config.parent:
            raise ValueError(f"--attn-implementation is for converted models, and {args.model} has no parent.")
        return model, load_tokenizer(args.tokenizer or args.model)
    if args.max_length:
        adjustments.setdefault("max_position_embeddings", args.max_length)
    preset = args.preset or "tiny"
    vocab_size = KLFlowConfig.from_preset(preset, **shape, **adjustments).vocab_size
    tokenizer = load_tokenizer(args.tokenizer) if args.tokenizer else train_tokenizer(rows, vocab_size)
    if not (args.tokenizer and args.vocab_size):
        multiple = 1 if args.vocab_size or preset == "paper" else VOCABULARY_MULTIPLE
        shape["vocab_size"] = multiple * math.ceil(len(tokenizer) / multiple)
    return KLFlowModel(KLFlowConfig.from_preset(preset, **shape, **adjustments)), tokenizer


def _check(args: argparse.Namespace) -> None:
    for name in ("data", "output_dir"):
        if not getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} is needed, as a flag or in a recipe.")
    if args.model and (fixed := _given(args, [*ARCHITECTURE, "preset"])):
        raise ValueError(f"{', '.join(fixed)} describes a new model, and cannot be combined with --model.")
    if args.attn_implementation and not args.model:
        raise ValueError("--attn-implementation needs --model: a new model always uses SDPA.")
    if args.lora_rank is not None:
        check_integer("--lora-rank", args.lora_rank, 1)
        if not args.model:
            raise ValueError("--lora-rank needs --model: an adapter changes a model that is trained already.")
    if args.resume_from_checkpoint and not os.path.isdir(args.resume_from_checkpoint):
        raise FileNotFoundError(
            f"There is no checkpoint folder {args.resume_from_checkpoint}. For the last one, pass --resume."
        )
    if args.streaming and (args.max_steps or 0) <= 0:
        raise ValueError("--streaming needs --max-steps, because the length of a stream is not known.")
    _training_arguments(args, validating=True)


def _choose_steps(trainer: KLFlowTrainer, args: argparse.Namespace, checkpoint: str | None) -> None:
    """Unless a flag or a recipe says how long to train. A resumed run keeps the length that it started with."""
    if args.recipe or args.max_steps is not None or args.num_train_epochs is not None:
        return
    assert isinstance(trainer.train_dataset, Examples)  # a stream needs --max-steps
    examples = len(trainer.train_dataset)
    epoch = math.ceil(examples / trainer.get_total_train_batch_size(trainer.args))
    steps = (
        _state(checkpoint)["max_steps"] if checkpoint else default_steps(epoch, trainer.model.config, not args.model)
    )
    trainer.args.max_steps = steps
    say(
        f"Training for {steps:,} steps: {steps / epoch:.0f} passes over {examples:,} examples. "
        "Change that with --max-steps or --num-train-epochs."
    )


def _state(checkpoint: str) -> dict[str, int]:
    return json.loads(Path(checkpoint, "trainer_state.json").read_text())


def _card_names(args: argparse.Namespace) -> CardNames:
    """A resumed model is loaded from its checkpoint, which is not what it started from."""
    data = args.data.removeprefix("hf://datasets/")
    base = locate(args.model) if args.model in BUNDLED else args.model or ""
    if is_hub_name(data):
        return CardNames(finetuned_from=base, dataset=data, dataset_tags=[data])
    return CardNames(finetuned_from=base, dataset=Path(data).resolve().name, dataset_tags=[])


def _train_and_save(trainer: KLFlowTrainer, checkpoint: str | None, names: CardNames) -> dict[str, object]:
    folder, progress = trainer.args.output_dir, Progress()
    for callback in (PrinterCallback, ProgressCallback):
        trainer.pop_callback(callback)
    trainer.add_callback(progress)
    if checkpoint:
        say(f"Resuming from {checkpoint}, after step {_state(checkpoint)['global_step']:,}.")
    try:
        metrics = trainer.train(checkpoint).metrics
    except KeyboardInterrupt:
        last = last_whole_checkpoint(folder)
        raise KeyboardInterrupt(f"--resume goes on from {last}." if last else "No checkpoint was saved yet.") from None
    finally:
        progress.close()
    push, trainer.args.push_to_hub = trainer.args.push_to_hub, False  # the push comes with the card below
    trainer.save_model()  # before anything else can fail
    trainer.args.push_to_hub = push
    if trainer.eval_dataset is not None:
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


def run(args: argparse.Namespace) -> None:
    if args.recipe:
        for name, value in recipe_values(args.recipe, args.parser).items():
            if getattr(args, name, None) is None:
                setattr(args, name, value)
    _check(args)
    checkpoint = args.resume_from_checkpoint or (last_whole_checkpoint(args.output_dir) if args.resume else None)
    if args.resume and not checkpoint and not holds_model(args.output_dir):
        args.overwrite_output_dir = True  # at most a first checkpoint that was never finished
    if starts_a_run(args.output_dir, checkpoint) and not args.overwrite_output_dir:
        refuse_to_overwrite(args.output_dir)
    if not sys.stderr.isatty():
        datasets.disable_progress_bars()
    logging.disable_progress_bar()

    splits = load_data(
        args.data, validation=args.validation_data, validation_size=args.validation_size, **source_options(args)
    )
    training_args = _training_arguments(args, validating="validation" in splits)
    rows = splits["train"]
    if args.streaming:  # its files are interleaved already
        rows = rows.shuffle(seed=training_args.seed, buffer_size=SHUFFLE_BUFFER, max_buffer_input_shards=1)
    set_seed(training_args.seed)
    model, tokenizer = _model_and_tokenizer(args, checkpoint, rows)
    for name in ("per_device_train_batch_size", "per_device_eval_batch_size") if model.config.parent else ():
        setattr(training_args, name, getattr(args, name) or PARENT_BATCH_SIZE)
    lora = args.lora_rank and require("peft", "peft").LoraConfig(r=args.lora_rank, lora_alpha=2 * args.lora_rank)
    with contextlib.redirect_stdout(sys.stderr):  # peft and Trainer print
        trainer = KLFlowTrainer(
            model,
            training_args,
            train_dataset=rows,
            eval_dataset=splits.get("validation"),
            processing_class=tokenizer,
            peft_config=lora,
        )
        show_example(trainer)
        _choose_steps(trainer, args, checkpoint)
        metrics = _train_and_save(trainer, checkpoint, _card_names(args))
        show_sample(trainer, splits.get("validation", rows))
    result = {"output_dir": args.output_dir, "steps": trainer.state.global_step, "parameters": model.num_parameters()}
    result |= {
        name: metrics[name]
        for name in ("train_runtime", "train_loss", "eval_loss", "eval_nll_bound")
        if name in metrics
    }
    print(json.dumps(result) if args.json else "\n".join(f"{name}: {value}" for name, value in result.items()))
