"""Every save is written into a folder of its own, and renamed into place when all of it is whole.

That folder lies inside the target, which may be a mount point, the working folder, or full of the user's own files.
"""

import contextlib
import itertools
import logging
import os
import re
import shutil
import tempfile
from collections.abc import Collection, Iterator
from pathlib import Path

from safetensors import SafetensorError
from transformers.utils import ADAPTER_CONFIG_NAME, CONFIG_NAME

from hf_klflow.model.storage.cards import place_card
from hf_klflow.model.storage.files import ADAPTER_FILES, Source, copy_into, find

logger = logging.getLogger(__name__)

_UNFINISHED = "_saving-"  # `Trainer` pushes nothing whose name starts with an underscore
_SHARD = re.compile(r"-\d{5}-of-\d{5}|\.index\.json$")


def writable_folder(path: Source) -> Path:
    """The folder that `path` names in the end. It need not exist yet, but it must be possible to save there."""
    folder = Path(os.path.realpath(os.path.expanduser(path)))
    nearest = next(each for each in (folder, *folder.parents) if each.exists())
    try:
        os.rmdir(tempfile.mkdtemp(prefix=_UNFINISHED, dir=nearest))
    except OSError as error:
        raise type(error)(f"Nothing can be saved in {path}: {error.strerror}.") from None
    return folder


@contextlib.contextmanager
def staged(path: Source, outdated: Collection[str] = ()) -> Iterator[Path]:
    """A folder to write to. Its files then take their places in `path`, and what matches `outdated` there goes.

    After an error or an interrupt, `path` holds what it held before.
    """
    folder = writable_folder(path)
    if folder.parent.name.startswith(_UNFINISHED):  # this is a part of a larger save
        yield folder
        return
    folder.mkdir(parents=True, exist_ok=True)
    work = Path(tempfile.mkdtemp(prefix=_UNFINISHED, dir=folder))
    new, old = work / "new", work / "old"
    try:
        new.mkdir()
        yield new
        _refuse_to_replace_modules(new, folder)
        place_card(new, folder)
        _swap(new, old, folder, {*find(folder, outdated), *_in_the_way(new, folder, outdated)})
    except Exception as error:
        # safetensors, tokenizers and torch.save each report a full disk in their own way.
        if getattr(error, "errno", None) or type(error) in (SafetensorError, Exception, RuntimeError):
            raise OSError(f"The save failed, and {path} holds what it held before: {error}") from error
        raise
    finally:
        if not old.exists():  # otherwise it has files that could not be put back
            shutil.rmtree(work, ignore_errors=True)


def _refuse_to_replace_modules(new: Path, folder: Path) -> None:
    """A model's code has plain names, such as `flow_noise.py`. Outside a model's folder, such a file is the user's."""
    for module in () if find(folder, [CONFIG_NAME, "modeling_klflow.py"]) else new.glob("*.py"):
        if (theirs := folder / module.name).exists() and theirs.read_bytes() != module.read_bytes():
            raise FileExistsError(f"Saving a model there would replace {theirs}. Choose another folder.")


def _in_the_way(new: Path, folder: Path, outdated: Collection[str]) -> list[Path]:
    """The files of an earlier save that this one does not replace, and that loading would take for a part of it."""
    weights = {_SHARD.sub("", path.name) for path in new.glob("model*.safetensors")}
    found = [path for path in folder.glob("model*") if _SHARD.sub("", path.name) in weights]
    if (new / "tokenizer_config.json").exists():
        found += find(folder, ["chat_template.jinja"])
    if weights and (folder / ADAPTER_CONFIG_NAME).exists() and ADAPTER_CONFIG_NAME not in outdated:
        name = next(f"adapter-{n}" for n in itertools.count(1) if not (folder / f"adapter-{n}").exists())
        copy_into(new / name, find(folder, [*ADAPTER_FILES, "tokenizer*.json", "chat_template.jinja"]))
        logger.warning(f"The adapter in {folder} moves to {name}/ there, or it would be applied to the saved model.")
        found += find(folder, ADAPTER_FILES)
    if (new / ADAPTER_CONFIG_NAME).exists() and (folder / CONFIG_NAME).exists() and CONFIG_NAME not in outdated:
        logger.warning(f"{folder} holds a whole model too. Loading it puts the adapter on that model.")
    return found


def _swap(new: Path, old: Path, folder: Path, outdated: set[Path]) -> None:
    """Moves the files of `new` into `folder`. What they replace waits in `old` until the last one is in place."""
    names = [path.relative_to(new) for path in new.rglob("*") if path.is_file()]
    names.sort(key=lambda name: name.suffix != ".py")  # so that the few files which must agree change together
    gone = [Path(path.name) for path in outdated if not (new / path.name).exists()]
    added = {name for name in names if not os.path.lexists(folder / name)}
    for name in names:
        with contextlib.suppress(OSError):  # some file systems have no modes
            (new / name).chmod(new.stat().st_mode & 0o666)  # safetensors ignores the umask
        if name not in added:
            with open(new / name, "rb+") as file:
                os.fsync(file.fileno())
    try:
        for name in names + gone:
            if name not in added:
                _keep(folder / name, old / name, stays=name not in gone)
            if name not in gone:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(new / name, folder / name)
    except BaseException:
        for name in names + gone:
            if name in added:
                (folder / name).unlink(missing_ok=True)
            elif os.path.lexists(old / name):
                os.replace(old / name, folder / name)
        shutil.rmtree(old, ignore_errors=True)
        raise
    shutil.rmtree(old, ignore_errors=True)


def _keep(path: Path, copy: Path, stays: bool) -> None:
    """With a second name rather than a move, the file is never absent, even if the process is killed."""
    copy.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(OSError):  # not every file system has links
        if stays:
            return os.link(path, copy, follow_symlinks=False)
    os.replace(path, copy)
