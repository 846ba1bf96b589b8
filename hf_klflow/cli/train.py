"""`klflow train`: flags or a recipe in, a model folder out."""

import argparse
import contextlib
import math
import sys
from collections.abc import Callable

import torch
from transformers import PreTrainedTokenizerBase
from transformers.hf_argparser import string_to_bool

from hf_klflow.cli import dry_run, runs
from hf_klflow.cli.models import load_model, load_tokenizer, locate
from hf_klflow.cli.narration import show_example
from hf_klflow.common.checks import check_integer
from hf_klflow.model.adapters.files import is_klflow_adapter
from hf_klflow.model.adapters.training import open_for_training
from hf_klflow.model.configuration_klflow import PRESETS, KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.training import KLFlowTrainer
from hf_klflow.training.batches.examples import Data
from hf_klflow.training.preparation.duration import default_steps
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
    "dropout": float,
}
# These can also change when a trained model is fine-tuned.
ADJUSTABLE: dict[str, Callable[[str], object]] = {
    "max_position_embeddings": int,
    "max_flow_time": float,
    "time_schedule": str,
    "blank_share": float,
}
VOCABULARY_MULTIPLE = 64  # GPUs multiply such matrices faster. The spare ids are never generated.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    runs.add_data_arguments(parser)
    parser.add_argument(
        "--model",
        help="a model to fine-tune, or a language model to convert: a folder, a Hub name, or a name such as bundled",
    )
    parser.add_argument("--preset", choices=PRESETS, help="the size of a new model (default: tiny)")
    parser.add_argument("--tokenizer", help="a folder or Hub name (default: the model's, or a new byte-level BPE)")
    parser.add_argument(
        "--attn-implementation", choices=("sdpa", "eager", "flex_attention"), help="for a converted --model"
    )
    about = "check the data and the recipe, and print what the run would cost; nothing is trained or written"
    parser.add_argument("--dry-run", action="store_true", help=about)
    parser.add_argument("--gpus", type=int, metavar="N", help="with --dry-run: plan for N H100s, not for this machine")
    group = parser.add_argument_group("changes to the preset (see KLFlowConfig)")
    for name, kind in {**ARCHITECTURE, **ADJUSTABLE}.items():
        group.add_argument(f"--{name.replace('_', '-')}", type=kind, metavar="X")
    runs.add_run_arguments(parser)


def _load(args: argparse.Namespace, name: str, **options: object) -> KLFlowModel:
    """A dry run needs only the shapes, which the configuration of a model without a parent gives."""
    if args.dry_run and not is_klflow_adapter(path := locate(name)):
        stored = {}
        with contextlib.suppress(OSError):  # which comes again below, with a plainer message
            stored = KLFlowConfig.get_config_dict(path)[0]
        if stored.get("model_type") == KLFlowConfig.model_type and not stored.get("parent"):
            return _new(args, KLFlowConfig.from_dict(stored | runs.given(args, ADJUSTABLE)))
    return load_model(name, **options)


def _new(args: argparse.Namespace, config: KLFlowConfig) -> KLFlowModel:
    with torch.device("meta") if args.dry_run else contextlib.nullcontext():
        return KLFlowModel(config)


def _model_and_tokenizer(
    args: argparse.Namespace, checkpoint: str | None, rows: Data
) -> tuple[KLFlowModel, PreTrainedTokenizerBase]:
    shape = runs.given(args, ARCHITECTURE)
    adjustments = runs.given(args, ADJUSTABLE)
    attention = runs.given(args, ["attn_implementation"])
    source = checkpoint or (args.model and locate(args.model))
    if source and not args.lora_rank and is_klflow_adapter(source):  # it learns on
        model = open_for_training(source, **attention)
        model.config.update(adjustments)
        model.config.validate()
        return model, load_tokenizer(args.tokenizer or source)
    if checkpoint and not args.lora_rank:
        model = _load(args, checkpoint, **attention)
        for name, value in {**shape, **adjustments}.items():
            if name != "vocab_size" and value != getattr(model.config, name):  # a tokenizer may come out smaller
                raise ValueError(
                    f"{checkpoint} has {name} = {getattr(model.config, name)}, and cannot resume with {value}."
                )
        return model, load_tokenizer(checkpoint)
    if args.model:
        # Small updates are lost in half precision.
        precision = "auto" if args.lora_rank or args.dry_run else torch.float32
        model = _load(args, args.model, dtype=precision, **adjustments, **attention)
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
    return _new(args, KLFlowConfig.from_preset(preset, **shape, **adjustments)), tokenizer


def _check(args: argparse.Namespace) -> None:
    runs.check(args)
    if args.model and (fixed := runs.given(args, [*ARCHITECTURE, "preset"])):
        raise ValueError(f"{', '.join(fixed)} describes a new model, and cannot be combined with --model.")
    if args.attn_implementation and not args.model:
        raise ValueError("--attn-implementation needs --model: a new model always uses SDPA.")
    if args.gpus is not None:
        check_integer("--gpus", args.gpus, 1)
        if not args.dry_run:
            raise ValueError("--gpus is for --dry-run. To train on several GPUs, use `accelerate launch --multi_gpu`.")


def _dry_run(args: argparse.Namespace, checkpoint: str | None) -> None:
    with dry_run.no_cache(), contextlib.redirect_stdout(sys.stderr):  # peft prints
        sample = dry_run.read_sample(args)
        model, tokenizer = _model_and_tokenizer(args, checkpoint, sample.rows)
        if model.config.parent:
            runs.use_small_batches(args, sample.arguments)
        figures = dry_run.estimate(args, checkpoint, sample, model, tokenizer)
    dry_run.report(args, checkpoint, figures)


def run(args: argparse.Namespace) -> None:
    _check(args)
    checkpoint = runs.find_checkpoint(args)
    if args.dry_run:
        return _dry_run(args, checkpoint)
    inputs = runs.read_inputs(args)
    model, tokenizer = _model_and_tokenizer(args, checkpoint, inputs.rows)
    if model.config.parent:
        runs.use_small_batches(args, inputs.arguments)
    with contextlib.redirect_stdout(sys.stderr):  # peft prints
        trainer = KLFlowTrainer(
            model,
            inputs.arguments,
            train_dataset=inputs.rows,
            eval_dataset=inputs.validation,
            processing_class=tokenizer,
            peft_config=runs.lora_config(args),
        )
    show_example(trainer.train_dataset, tokenizer)
    runs.choose_steps(trainer, args, checkpoint, lambda epoch: default_steps(epoch, model.config, not args.model))
    runs.train_and_report(trainer, args, checkpoint, inputs)
