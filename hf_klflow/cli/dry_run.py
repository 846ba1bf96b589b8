"""`klflow train --dry-run`: reads the data, lays some of it out, and works out what the run would cost."""

import argparse
import contextlib
import itertools
import json
import math
import os
import statistics
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import datasets
import psutil
import torch
from transformers import PreTrainedTokenizerBase

from hf_klflow.cli import runs
from hf_klflow.cli.data import source_options
from hf_klflow.cli.narration import say, show_example
from hf_klflow.data import load_data
from hf_klflow.data.records.rows import row_size
from hf_klflow.model.adapters.training import add_adapter
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.training import KLFlowTrainingArguments
from hf_klflow.training.batches.examples import Examples, make_examples, sample_rows
from hf_klflow.training.costs import PEAK_FLOPS, RunShape, flops_per_token
from hf_klflow.training.loop.run import LESS_MEMORY
from hf_klflow.training.preparation.duration import default_steps
from hf_klflow.training.preparation.fitting import canvas_length, plan_tasks

SAMPLED_CHARACTERS = 2_000_000
SAMPLED_EXAMPLES = 512
GPU = "H100"
GPU_BYTES = 80e9
FLOAT32_FLOPS = {"float32": 67e12, "TF32": 494e12}  # that GPU's, from its data sheet
ASSUMED_SHARE = 0.35  # of the GPU's peak FLOPs


class Sample(NamedTuple):
    """The first rows of the training data. `share` is their part of it, if it was read to its end."""

    rows: datasets.Dataset
    share: float | None
    arguments: KLFlowTrainingArguments


@contextlib.contextmanager
def no_cache() -> Iterator[None]:
    """What `datasets` would keep goes into a folder that is then deleted."""
    usual = datasets.config.HF_DATASETS_CACHE
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as datasets.config.HF_DATASETS_CACHE:
        try:
            yield
        finally:
            datasets.config.HF_DATASETS_CACHE = usual


def read_sample(args: argparse.Namespace) -> Sample:
    """Every row of local data is read. Of a stream or a Hub dataset only the first are, if the steps are given."""
    datasets.disable_progress_bars()
    options = source_options(args) | {"streaming": True}
    splits = load_data(args.data, validation=args.validation_data, validation_size=args.validation_size, **options)
    is_large = args.streaming or not os.path.exists(os.path.expanduser(args.data))
    arguments = runs.training_arguments(args, validating="validation" in splits)
    if args.gpus and args.bf16 is None:
        arguments.bf16 = not arguments.fp16
    rows = []
    sampled = total = 0
    for row in splits["train"]:
        total += row_size(row)
        if sampled < SAMPLED_CHARACTERS:
            rows.append(row)
            sampled = total
        elif is_large and arguments.max_steps > 0:
            return Sample(datasets.Dataset.from_list(rows), None, arguments)
    for _ in () if is_large else splits.get("validation", ()):  # a bad row raises
        pass
    return Sample(datasets.Dataset.from_list(rows), sampled / total if total else 1.0, arguments)


def _stated_steps(args: KLFlowTrainingArguments, epoch: int) -> int:
    return args.max_steps if args.max_steps > 0 else math.ceil(args.num_train_epochs * epoch)


def _disk_bytes(shape: RunShape, steps: int, epoch: int) -> int:
    """The model, and the checkpoints while a new one is written beside those that are kept."""
    args = shape.args
    every = epoch if args.save_strategy == "epoch" else args.save_steps * (steps if args.save_steps < 1 else 1)
    saves = 0 if args.save_strategy == "no" else math.ceil(steps / max(1, every))
    weights = shape.weight_bytes(trained_only=hasattr(shape.model, "peft_config"))
    checkpoint = weights + (0 if args.save_only_model else shape.optimizer_bytes())
    kept = min(saves, args.save_total_limit or saves)
    return max(kept * checkpoint + weights, min(saves, kept + 1) * checkpoint)


def _padded_length(lengths: list[int], args: KLFlowTrainingArguments) -> float:
    """The mean over the examples of the longest one in their batch."""
    if args.train_sampling_strategy == "group_by_length":
        lengths = sorted(lengths)
    size = args.per_device_train_batch_size
    batches = [lengths[start : start + size] for start in range(0, len(lengths), size)]
    return sum(len(batch) * max(batch) for batch in batches) / len(lengths)


def _gpu_hours(args: argparse.Namespace, flops: float) -> dict[str, object]:
    precision = "bf16" if args.bf16 is not False or args.fp16 else "TF32" if args.tf32 else "float32"
    peak = FLOAT32_FLOPS.get(precision, PEAK_FLOPS[GPU])
    return {
        "gpu_hours": float(f"{flops / (ASSUMED_SHARE * peak) / 3600:.3g}"),
        "assumption": f"an {GPU} keeps up {ASSUMED_SHARE:.0%} of its {peak / 1e12:.0f} TFLOPS in {precision}",
    }


def estimate(
    args: argparse.Namespace,
    checkpoint: str | None,
    sample: Sample,
    model: KLFlowModel,
    tokenizer: PreTrainedTokenizerBase,
) -> dict[str, object]:
    arguments = sample.arguments
    config = model.config
    tasks = plan_tasks(sample.rows, tokenizer, config, arguments, training=True)
    examples = make_examples(sample.rows, tasks, arguments.seed, "training")
    assert isinstance(examples, Examples)
    show_example(examples, tokenizer)
    if lora := runs.lora_config(args):
        model = add_adapter(model, lora, tasks.weights if tasks else ())
    if config.parent:
        arguments = arguments.for_parent(config.parent["kind"], config.hidden_size, hasattr(model, "peft_config"))

    rows = itertools.islice(itertools.cycle(sample_rows(examples.rows, SAMPLED_EXAMPLES)), SAMPLED_EXAMPLES)
    lengths = [len(examples.maker(row, number)["input_ids"]) for number, row in enumerate(rows)]
    is_whole = sample.share == 1 and not args.streaming
    longest = max(lengths) if is_whole else canvas_length(config, arguments)
    devices = args.gpus or 1
    sequences = devices * arguments.per_device_train_batch_size * arguments.gradient_accumulation_steps
    count = len(examples) / (sample.share or 1)
    epoch = math.ceil(count / sequences)
    usual = default_steps(epoch, config, not args.model)
    steps = runs.unstated_steps(args, checkpoint, usual) or _stated_steps(arguments, epoch)
    in_a_step = count / epoch if sample.share and not args.streaming else sequences  # an epoch's last step is short
    seen = steps * in_a_step
    here = runs.training_device(args)
    shape = RunShape(model, arguments, torch.device("cuda") if args.gpus else here, longest)
    memory = shape.memory(devices)
    padded = _padded_length(lengths, arguments)
    flops = seen * padded * flops_per_token(model, round(padded), arguments.activation_checkpointing)
    return {
        "parameters": model.num_parameters(),
        "trainable_parameters": model.num_parameters(only_trainable=True),
        "examples": round(count) if sample.share else None,
        "epochs": round(seen / count, 1) if sample.share else None,
        "sequences_per_step": sequences,
        "steps": steps,
        "tokens": round(seen * statistics.fmean(lengths)),
        "device": f"{devices} × {GPU}" if args.gpus else here.type,
        "memory_gb": _gigabytes(sum(memory.values())),
        "memory_parts_gb": {name: _gigabytes(size) for name, size in memory.items()},
        "memory_with_fsdp2_gb": _gigabytes(sum(shape.memory(devices, sharded=True).values())) if devices > 1 else None,
        "disk_gb": _gigabytes(_disk_bytes(shape, steps, epoch)),
        **_gpu_hours(args, flops),
    }


def _gigabytes(size: float) -> float:
    return float(f"{size / 1e9:.3g}")


def _memory_limit(args: argparse.Namespace) -> tuple[float, str]:
    """In bytes, and whose it is."""
    if args.gpus:
        return GPU_BYTES, f"an {GPU}"
    if (device := runs.training_device(args)).type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory, "this GPU"
    return psutil.virtual_memory().total, "this machine"


def report(args: argparse.Namespace, checkpoint: str | None, figures: dict[str, object]) -> None:
    memory, parts = figures["memory_gb"], figures["memory_parts_gb"]
    assert isinstance(memory, float) and isinstance(parts, dict)
    trained = f", of which {figures['trainable_parameters']:,} are trained"
    lines = [
        f"parameters: {figures['parameters']:,}" + trained * (figures["trainable_parameters"] != figures["parameters"]),
        f"examples: {figures['examples']:,}" if figures["examples"] else "examples: only the first were read",
        *([f"epochs: {figures['epochs']:,}"] if figures["examples"] else []),
        f"steps: {figures['steps']:,}, of {figures['sequences_per_step']:,} sequences each",
        f"tokens: {figures['tokens']:,}",
        f"memory for each device ({figures['device']}): {memory:g} GB",
        *(f"  {name}: {size:g} GB" for name, size in parts.items()),
        *([f"  with FSDP2, in all: {sharded:g} GB"] if (sharded := figures["memory_with_fsdp2_gb"]) else []),
        f"disk for the checkpoints and the model: {figures['disk_gb']:g} GB",
        f"GPU-hours: {figures['gpu_hours']:g}, assuming that {figures['assumption']}",
    ]
    print(json.dumps(figures) if args.json else "\n".join(lines))
    limit, owner = _memory_limit(args)
    if memory * 1e9 > limit:
        say(f"That is more than the {limit / 1e9:.0f} GB of {owner}. {LESS_MEMORY}")
    if not args.gpus:
        say("This plans for one process. A launch on N GPUs takes N times the sequences in a step: add --gpus N.")
    if checkpoint:
        say(f"It would resume from {checkpoint}. The figures are those of the whole run.")
    say("This was a dry run: nothing was trained or written, and the figures are estimates.")
