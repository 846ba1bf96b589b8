"""What a run's folder holds, and whether a run may write there."""

import json
import re
import shutil
from pathlib import Path

from hf_klflow.model.storage.files import ADAPTER_FILES, MODEL_FILES, Source, find
from hf_klflow.model.storage.saving import writable_folder

STATE_FILE = "trainer_state.json"
SAMPLES_FILE = "samples.jsonl"


def checkpoints_in(folder: Source) -> list[Path]:
    """Checkpoint folders, oldest first."""
    found = (path for path in find(folder, ["checkpoint-*"]) if re.fullmatch(r"checkpoint-\d+", path.name))
    return sorted(found, key=lambda path: int(path.name.partition("-")[2]))


def is_whole(checkpoint: Path) -> bool:
    """`Trainer` writes its state last, so a save that was interrupted lacks it."""
    try:
        json.loads((checkpoint / STATE_FILE).read_text())
    except (OSError, ValueError):
        return False
    return True


def last_whole_checkpoint(folder: Source) -> str | None:
    return next((str(path) for path in reversed(checkpoints_in(folder)) if is_whole(path)), None)


def holds_work(folder: Source) -> bool:
    """Whether there is more than a first checkpoint that was never finished."""
    checkpoints = checkpoints_in(folder)
    return (
        len(checkpoints) > 1 or any(map(is_whole, checkpoints)) or bool(find(folder, MODEL_FILES + ADAPTER_FILES[:2]))
    )


def check_run_folder(folder: Source, checkpoint: Source | None, overwrite: bool, base: str = "") -> list[Path]:
    """Raises unless a run may write to `folder`. Returns what it must first delete there.

    Args:
        checkpoint: What the run resumes from. If that is in the folder, the folder is the run's own.
        base: The name of the model under the run's adapter.
    """
    place = writable_folder(folder)
    checkpoints = checkpoints_in(place)
    if checkpoint and not is_whole(Path(checkpoint)):
        raise FileNotFoundError(f"{checkpoint} is not a whole checkpoint. For the folder's last one, pass --resume.")
    goes_on = checkpoint and (
        Path(checkpoint).resolve().parent == place or any(each.samefile(checkpoint) for each in checkpoints)
    )
    if not (goes_on or overwrite) and (checkpoints or holds_work(place)):
        resume = "continue it with resume_from_checkpoint (--resume), " * any(map(is_whole, checkpoints))
        raise FileExistsError(
            f"{folder} already holds a run. Choose another output_dir, {resume}or replace it with "
            "overwrite_output_dir (--overwrite-output-dir)."
        )
    if base and Path(base).resolve() in (place, *checkpoints):
        raise ValueError(f"{folder} holds the adapter's base model, which the adapter needs. Choose another folder.")
    return [*checkpoints, *find(place, [SAMPLES_FILE])] if overwrite and not goes_on else []


def delete(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            (path / STATE_FILE).unlink(missing_ok=True)  # so that what an interrupt leaves does not pass for whole
            shutil.rmtree(path)
        else:
            path.unlink()
