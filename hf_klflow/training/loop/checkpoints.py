"""What an output folder holds."""

import dataclasses
import json
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from transformers import PreTrainedModel

from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.storage.files import ADAPTER_SETTINGS, saved_settings
from hf_klflow.text.layout import Layout
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.batches.tasks import TaskMix

_MODEL_FILES = ("config.json", "generation_config.json", "model*.safetensors", "model.safetensors.index.json")
_ADAPTER_FILES = ("adapter_config.json", "adapter_model.safetensors", ADAPTER_SETTINGS)


def checkpoints_in(folder: str) -> list[Path]:
    """Checkpoint folders, oldest first."""
    found = (path for path in Path(folder).glob("checkpoint-*") if re.fullmatch(r"checkpoint-\d+", path.name))
    return sorted(found, key=lambda path: int(path.name.partition("-")[2]))


def is_whole(checkpoint: Path) -> bool:
    """`Trainer` writes its state last, so a save that was interrupted lacks it."""
    try:
        json.loads((checkpoint / "trainer_state.json").read_text())
    except (OSError, ValueError):
        return False
    return True


def last_whole_checkpoint(folder: str) -> str | None:
    return next((str(path) for path in reversed(checkpoints_in(folder)) if is_whole(path)), None)


def holds_model(folder: str) -> bool:
    return any(any(Path(folder).glob(pattern)) for pattern in (*_MODEL_FILES, *_ADAPTER_FILES[:2]))


def starts_a_run(folder: str, checkpoint: object) -> bool:
    """Whether training from `checkpoint`, which may be none, is something other than going on in `folder`."""
    return not checkpoint or Path(str(checkpoint)).resolve().parent != Path(folder).resolve()


def refuse_to_overwrite(folder: str) -> None:
    if checkpoints_in(folder) or holds_model(folder):
        resume = "continue it with resume_from_checkpoint (--resume), " * bool(last_whole_checkpoint(folder))
        raise FileExistsError(
            f"{folder} already holds a run. Choose another output_dir, {resume}or replace it with "
            "overwrite_output_dir (--overwrite-output-dir)."
        )


def remove(folder: str, patterns: Iterable[str]) -> None:
    for path in [path for pattern in patterns for path in Path(folder).glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def remove_other_kind(folder: str, adapter: bool) -> None:
    """After a save. transformers would load a model and an adapter in one folder as a pair, whatever runs made them."""
    remove(folder, _MODEL_FILES if adapter else _ADAPTER_FILES)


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


def _configs_in(checkpoint: str | os.PathLike[str]) -> list[Path]:
    paths = Path(checkpoint, "config.json"), Path(checkpoint, ADAPTER_SETTINGS, "config.json")
    return [path for path in paths if path.exists()]


def check_same_layout(checkpoint: str | os.PathLike[str], config: KLFlowConfig) -> None:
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


def keep_masked_share(checkpoint: str | os.PathLike[str], model: PreTrainedModel, tasks: TaskMix) -> None:
    """A run goes on with the examples and the sampler that it began with. Before format version 3, none were masked."""
    for folder in (Path(checkpoint), Path(checkpoint, ADAPTER_SETTINGS)):
        if (folder / "config.json").exists():
            share = Layout.of(KLFlowConfig.from_json_file(folder / "config.json")).masked_share
            if share != tasks.layout.masked_share:
                tasks.layout = tasks.decoding_mix.layout = dataclasses.replace(tasks.layout, masked_share=share)
                tasks.layout.save_to(model.config)
                vars(model.generation_config).update(vars(saved_settings(folder, {}) or model.generation_config))
