"""What a source is (a file, a folder or a Hub name), and which splits it has.

Only a name of the form owner/name that resembles no local path goes to the Hub, so a typo fails at once.
"""

import difflib
import os
import re
from functools import partial
from pathlib import Path

import datasets

from hf_klflow.data.formats.arrow import read_dataset
from hf_klflow.data.formats.workbooks import read_sheet, sheet_names
from hf_klflow.data.reading import OPEN_PARTS, Options, Part
from hf_klflow.data.splits.folders import open_folder
from hf_klflow.data.splits.split import READERS, Split, suffix
from hf_klflow.data.splits.split_names import split_kind

__all__ = ["Split", "open_source", "split_kind"]

_SAVED_DATASET = ("state.json", "dataset_info.json")
_HUB_PREFIX = "hf://datasets/"


def open_source(
    source: str | os.PathLike[str], options: Options, config_name: str | None, streaming: bool
) -> dict[str, Split]:
    """The source's splits by name. A single file is the split "train", whatever it is called."""
    name = os.fspath(source)
    if not name.strip():
        raise ValueError("The data source is empty. Name a file, a folder or a dataset on the Hub.")
    path = Path(os.path.expanduser(name))
    if path.is_file():
        if suffix(path) not in READERS:
            raise ValueError(
                f"{path}: cannot tell the format from the name. Save it as one of {', '.join(READERS)} (gzipped or "
                "not). For source code or parallel text, name a folder that holds only such files."
            )
        if suffix(path) == ".xlsx":
            return _open_workbook(path, options)
        return {"train": Split(str(path), [partial(READERS[suffix(path)], path, options)], [path])}
    if path.is_dir():
        if (path / "dataset_dict.json").is_file() or all((path / n).is_file() for n in _SAVED_DATASET):
            return _open_saved(path, streaming)
        return open_folder(path, options)
    if path.exists():
        raise ValueError(f"{path} is a pipe or a device, and data is read more than once. Save it to a file first.")
    if not name.startswith(_HUB_PREFIX):
        _refuse_local_name(source, path)
    return _open_hub(name.removeprefix(_HUB_PREFIX), config_name, streaming)


def _open_workbook(path: Path, options: Options) -> dict[str, Split]:
    """Each sheet is a split under its own name. If none is named for training, the first is "train" as well."""
    sheets = {
        name: Split(f"{path} ({name})", [partial(read_sheet, path, name, options)], [path])
        for name in sheet_names(path)
    }
    if not sheets:
        raise ValueError(f"{path} has no rows to read: its sheets are empty. Check that it is the right data.")
    first = next(iter(sheets))
    if any(split_kind(name) == "train" for name in sheets):
        return sheets
    return {"train": sheets[first], **sheets}


def _refuse_local_name(source: str | os.PathLike[str], path: Path) -> None:
    hub_like = isinstance(source, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    if hub_like and suffix(path) not in READERS and not path.parent.exists():
        return
    siblings = os.listdir(path.parent) if path.parent.is_dir() else []
    close = difflib.get_close_matches(path.name, siblings, n=1)
    advice = f"Did you mean {path.with_name(close[0])}?" if close else "Check the path."
    hub = f"{_HUB_PREFIX}{source}" if hub_like else "owner/name"
    raise FileNotFoundError(f"There is no file or folder {path}. {advice} For a dataset on the Hub, write {hub}.")


def _shards(dataset: datasets.Dataset | datasets.IterableDataset, files: int, label: str) -> list[Part]:
    if (count := min(files, OPEN_PARTS)) <= 1:
        return [partial(read_dataset, dataset, label)]
    return [partial(read_dataset, dataset.shard(count, index), f"{label}, shard {index}") for index in range(count)]


def _open_hub(name: str, config_name: str | None, streaming: bool) -> dict[str, Split]:
    try:
        loaded = datasets.load_dataset(name, config_name, streaming=streaming)
    except (FileNotFoundError, ConnectionError) as error:
        raise FileNotFoundError(
            f"{name} is not a local file or folder, and the Hub did not give it ({error}). Check the name, the "
            "connection and, for a private dataset, that you are logged in."
        ) from error
    except (ValueError, RuntimeError, datasets.exceptions.DatasetsError) as error:
        cause = " ".join(str(error.__cause__ or error).split())
        advice = " Choose one with --data-config." if "config" in cause.lower() else ""
        raise ValueError(f"Cannot load {name} from the Hub: {cause}{advice}") from error
    splits = {}
    for split, dataset in loaded.items():
        label = f"{name} ({split})"
        if streaming:
            splits[str(split)] = Split(label, _shards(dataset, dataset.num_shards, label))
        else:
            splits[str(split)] = Split(label, [partial(read_dataset, dataset, label)], [], dataset._fingerprint)
    return splits


def _open_saved(folder: Path, streaming: bool) -> dict[str, Split]:
    try:
        loaded = datasets.load_from_disk(str(folder), keep_in_memory=False)
    except (ValueError, KeyError, IndexError, OSError) as error:
        raise ValueError(f"{folder}: the saved dataset is empty or damaged ({error}). Save it again.") from error
    splits = {}
    for split, dataset in (loaded if isinstance(loaded, dict) else {"train": loaded}).items():
        label = f"{folder} ({split})"
        files = [Path(file["filename"]) for file in dataset.cache_files]
        splits[str(split)] = Split(label, _shards(dataset, len(files) if streaming else 1, label), files)
    return splits
