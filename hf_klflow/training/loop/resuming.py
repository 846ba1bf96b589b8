"""What a run takes from the checkpoint that it resumes, and what must be as it was."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from transformers import PreTrainedModel
from transformers.utils import ADAPTER_CONFIG_NAME, CONFIG_NAME

from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.storage.files import ADAPTER_SETTINGS, Source, find, saved_settings
from hf_klflow.network.jumps import FREQUENCIES
from hf_klflow.text.layout import Layout
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.batches.tasks import TaskMix
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

TEACHER_FILE = "teacher.txt"


class Teacher(NamedTuple):
    """The model that a distillation began with. Each checkpoint records the checksum."""

    name: str
    checksum: str


def _configs_in(checkpoint: Source) -> list[Path]:
    return find(checkpoint, [CONFIG_NAME, f"{ADAPTER_SETTINGS}/{CONFIG_NAME}"])


def holds_adapter(checkpoint: Source) -> bool:
    return bool(find(checkpoint, [ADAPTER_CONFIG_NAME, f"*/{ADAPTER_CONFIG_NAME}"]))


def _is_distillation(checkpoint: Source) -> bool:
    """Version 0.3.0 recorded no teacher. But only in a distillation does `jump_proj` get a gradient."""
    if find(checkpoint, [TEACHER_FILE]):
        return True
    config: dict[str, Any] = next((json.loads(path.read_text()) for path in _configs_in(checkpoint)), {})
    frozen = any("jump_proj" not in path.read_text() for path in find(checkpoint, [ADAPTER_CONFIG_NAME]))
    optimizer = Path(checkpoint, "optimizer.pt")
    if frozen or not config.get("distilled") or config["format_version"] > 3 or not optimizer.exists():
        return False
    states = torch.load(optimizer, "cpu", weights_only=True, mmap=True)["state"].values()
    shape = (config["hidden_size"], 4 * FREQUENCIES)
    return all(moment.any() for state in states for moment in state.values() if getattr(moment, "shape", ()) == shape)


def check_same_kind(checkpoint: Source, adapter: bool, teacher: Teacher | None) -> None:
    """Otherwise the run would go on without the checkpoint's weights, with another loss, or with another teacher."""
    if _configs_in(checkpoint) and holds_adapter(checkpoint) != adapter:
        kind = "a whole model" if adapter else "an adapter"
        raise ValueError(f"{checkpoint} holds {kind}. Resume it with the same model and peft_config (--lora-rank).")
    if _is_distillation(checkpoint) != bool(teacher):
        kind = "an ordinary run" if teacher else "a distillation"
        way = "`klflow train` or KLFlowTrainer" if teacher else "`klflow distill` or KLFlowDistillationTrainer"
        raise ValueError(f"{checkpoint} is from {kind}. Resume it with {way}.")
    record = Path(checkpoint, TEACHER_FILE)
    if teacher and (record.read_text() != teacher.checksum if record.exists() else _is_distillation(teacher.name)):
        raise ValueError(
            f"{teacher.name or 'The model'} would become the teacher, and {checkpoint} had another. To resume, pass "
            "the model that the run began with."
        )


def released_layout(args: KLFlowTrainingArguments) -> Layout | None:
    """The layout of the checkpoint that this run will resume, if a version before format 3 saved it.

    The data is tokenized before `train` is told to resume. But a run whose folder holds a checkpoint can do nothing
    else, unless it may overwrite that.
    """
    checkpoint = args.resume_from_checkpoint
    if not isinstance(checkpoint, str | os.PathLike):
        checkpoint = last_whole_checkpoint(args.output_dir) if checkpoint or not args.overwrite_output_dir else None
    for path in _configs_in(checkpoint) if checkpoint else ():
        if json.loads(path.read_text()).get("format_version", 1) < 3:
            return Layout.of(KLFlowConfig.from_json_file(path))
    return None


def check_same_layout(checkpoint: Source, config: KLFlowConfig) -> None:
    """A resume on other data or tasks would be a new run that skips its first steps."""
    for path in _configs_in(checkpoint):
        saved = json.loads(path.read_text()).get("canvas_layout")
        # Format version 1 did not save max_length.
        if saved != config.canvas_layout and saved != {
            k: v for k, v in (config.canvas_layout or {}).items() if k != "max_length"
        }:
            raise ValueError(
                f"{checkpoint} was trained with the layout {saved}, and this data and these tasks give "
                f"{config.canvas_layout}. Resume with the same ones, or fine-tune the checkpoint in a new folder. "
                "If an older version saved it, name it in the training arguments too, as resume_from_checkpoint."
            )


def keep_masked_share(checkpoint: Source, model: PreTrainedModel, tasks: TaskMix) -> None:
    """A run goes on with the examples and the sampler that it began with. Before format version 3, none were masked."""
    for path in _configs_in(checkpoint):
        share = Layout.of(KLFlowConfig.from_json_file(path)).masked_share
        if share != tasks.layout.masked_share:
            tasks.layout = tasks.decoding_mix.layout = dataclasses.replace(tasks.layout, masked_share=share)
            tasks.layout.save_to(model.config)
            vars(model.generation_config).update(vars(saved_settings(path.parent, {}) or model.generation_config))
