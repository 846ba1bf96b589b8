"""What a source is (a file, a folder or a Hub name), and which splits it has.

Only a name of the form owner/name that resembles no local path goes to the Hub, so a typo fails at once.
"""

import difflib
import hashlib
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import datasets

from hf_klflow.data.arrow import read_dataset, read_parquet
from hf_klflow.data.common import Options, Part, Records, Report
from hf_klflow.data.json import read_json
from hf_klflow.data.tables import read_table
from hf_klflow.data.text import read_text, read_whole_files

_READERS: dict[str, Callable[[Path, Options, Report], Records]] = {
    ".txt": read_text,
    ".jsonl": read_json,
    ".ndjson": read_json,
    ".json": read_json,
    ".csv": read_table,
    ".tsv": read_table,
    ".parquet": read_parquet,
}
# The words of `datasets`, and a few more. Held-out splits come first, so that "train_test" is never trained on.
_SPLIT_WORDS = {
    "test": "test|testing|eval|evaluation|newstest|devtest",
    "validation": "validation|valid|val|dev|heldout|holdout",
    "train": "train|training",
}
_ABOUT_THE_DATA = re.compile(r"(readme|licen[cs]e|dataset_infos?)(\.|$)", re.IGNORECASE)
_SAVED_DATASET = ("state.json", "dataset_info.json")
_HUB_PREFIX = "hf://datasets/"
_FILES_PER_PART = 256
_MAX_STREAM_PARTS = 128


@dataclass
class Split:
    """The parts to read, and what their rows depend on: files, or the fingerprint of a Hub dataset."""

    name: str
    parts: list[Part]
    files: list[Path] = field(default_factory=list)
    fingerprint: str = ""

    def digest(self) -> str:
        """A hash of the content, since size and time of change can stay the same across an edit."""
        digest = hashlib.sha256(f"{self.name}\0{self.fingerprint}".encode(errors="surrogateescape"))
        for path in self.files:
            digest.update(os.fsencode(path) + b"\0%d\0" % path.stat().st_size)
            with path.open("rb") as file:
                while block := file.read(1 << 20):
                    digest.update(block)
        return digest.hexdigest()


def split_kind(name: str) -> str | None:
    """Whether a name such as "wiki.valid.txt" or "train_sft" says "train", "validation" or "test"."""
    name = re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()
    for kind, words in _SPLIT_WORDS.items():
        if re.search(f"(?<![a-z])({words})(set|data)?(?![a-z])", name):
            return kind
    return None


def open_source(
    source: str | os.PathLike[str], options: Options, config_name: str | None, streaming: bool
) -> dict[str, Split]:
    """The source's splits by name. A single file is the split "train", whatever it is called."""
    name = os.fspath(source)
    if not name.strip():
        raise ValueError("The data source is empty. Name a file, a folder or a dataset on the Hub.")
    path = Path(os.path.expanduser(name))
    if path.is_file():
        if _suffix(path) not in _READERS:
            raise ValueError(
                f"{path}: cannot tell the format from the name. Save it as one of {', '.join(_READERS)} (gzipped or "
                "not), or name a folder to read each file in it as one row."
            )
        return {"train": _data_files(str(path), [path], options)}
    if path.is_dir():
        if (path / "dataset_dict.json").is_file() or all((path / n).is_file() for n in _SAVED_DATASET):
            return _open_saved(path)
        return _open_folder(path, options)
    if path.exists():
        raise ValueError(f"{path} is a pipe or a device, and data is read more than once. Save it to a file first.")
    if not name.startswith(_HUB_PREFIX):
        _refuse_local_name(source, path)
    return _open_hub(name.removeprefix(_HUB_PREFIX), config_name, streaming)


def _suffix(path: Path) -> str:
    return os.path.splitext(path.name.lower().removesuffix(".gz"))[1]


def _data_files(name: str, files: list[Path], options: Options) -> Split:
    return Split(name, [partial(_READERS[_suffix(file)], file, options) for file in files], files)


def _refuse_local_name(source: str | os.PathLike[str], path: Path) -> None:
    hub_like = isinstance(source, str) and re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", source)
    if hub_like and _suffix(path) not in _READERS and not path.parent.exists():
        return
    siblings = os.listdir(path.parent) if path.parent.is_dir() else []
    close = difflib.get_close_matches(path.name, siblings, n=1)
    advice = f"Did you mean {path.with_name(close[0])}?" if close else "Check the path."
    hub = f"{_HUB_PREFIX}{source}" if hub_like else "owner/name"
    raise FileNotFoundError(f"There is no file or folder {path}. {advice} For a dataset on the Hub, write {hub}.")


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
            count = min(dataset.num_shards, _MAX_STREAM_PARTS)
            shards = ((dataset.shard(count, index), f"{label}, shard {index}") for index in range(count))
            splits[str(split)] = Split(label, [partial(read_dataset, *shard) for shard in shards])
        else:
            splits[str(split)] = Split(label, [partial(read_dataset, dataset, label)], [], dataset._fingerprint)
    return splits


def _open_saved(folder: Path) -> dict[str, Split]:
    try:
        loaded = datasets.load_from_disk(str(folder), keep_in_memory=False)
    except (ValueError, KeyError, IndexError, OSError) as error:
        raise ValueError(f"{folder}: the saved dataset is empty or damaged ({error}). Save it again.") from error
    splits = {}
    for split, dataset in (loaded if isinstance(loaded, dict) else {"train": loaded}).items():
        label, files = f"{folder} ({split})", [Path(file["filename"]) for file in dataset.cache_files]
        splits[str(split)] = Split(label, [partial(read_dataset, dataset, label)], files)
    return splits


def _open_folder(folder: Path, options: Options) -> dict[str, Split]:
    """A folder holds data files if they are the greater part of it. Otherwise each text file in it is a row."""
    report = Report()
    files = _walk(folder, report)
    content = [file for file in files if not _ABOUT_THE_DATA.match(file.name)]
    texts = [file for file in content if _suffix(file) == ".txt"]
    tables = [file for file in content if _suffix(file) in _READERS and _suffix(file) != ".txt"]
    # "the_train.txt" among other stories is a story, and "wiki.train.txt" beside "wiki.test.txt" is a split.
    named = all(split_kind(file.name) for file in texts) or any(_is_main_file(file, folder) for file in texts)
    data = sorted(tables + texts) if named else tables
    if data and (2 * len(data) >= len(content) or any(_is_main_file(file, folder) for file in data)):
        _skip(set(content) - set(data), "they are not data files", report)
        splits = _split_data_files(folder, data, options, report)
    else:
        _skip(tables, "they are data files in a folder of text", report)
        splits = _split_text_files(folder, sorted(set(files) - set(tables)), options)
    report.log()
    if not splits:
        raise ValueError(f"{folder} has no files to read. Name a folder of text, source or data files.")
    return splits


def _is_main_file(file: Path, folder: Path) -> bool:
    return file.parent == folder and file.name.lower().removesuffix(".gz") == f"train{_suffix(file)}"


def _skip(files: Iterable[Path], reason: str, report: Report) -> None:
    for file in sorted(files):
        report.add(f"Files skipped because {reason}", str(file))


def _walk(folder: Path, report: Report) -> list[Path]:
    files = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            report.add("Files and folders skipped because they are hidden", str(path))
        elif path.is_file():
            files.append(path)
        elif path.is_dir() and not path.is_symlink():
            files += _walk(path, report)
        else:
            report.add("Entries skipped because they are links to folders, broken links or devices", str(path))
    return files


def _split_data_files(folder: Path, files: list[Path], options: Options, report: Report) -> dict[str, Split]:
    groups: dict[str | None, list[Path]] = {}
    stems: dict[Path, Path] = {}
    for file in files:
        twin = stems.setdefault(file.with_name(file.name[: file.name.lower().rindex(_suffix(file))] or "_"), file)
        if twin != file:
            raise ValueError(f"{twin} and {file} seem to be the same data twice. Name one of them, or move the other.")
        kinds = map(split_kind, reversed(file.relative_to(folder).parts))
        groups.setdefault(next(filter(None, kinds), None), []).append(file)
    if "train" in groups:
        _skip(groups.pop(None, []), "their names give no split", report)
    return {kind or "train": _data_files(f"{folder} ({kind or 'train'})", g, options) for kind, g in groups.items()}


def _split_text_files(folder: Path, files: list[Path], options: Options) -> dict[str, Split]:
    """Subfolders are splits only if there is nothing else: a project's `test` folder is source like the rest."""
    groups: dict[str | None, list[Path]] = {}
    for file in files:
        if file.parent != folder or not _ABOUT_THE_DATA.match(file.name):
            kind = None if file.parent == folder else split_kind(file.relative_to(folder).parts[0])
            groups.setdefault(kind, []).append(file)
    if None in groups or "train" not in groups:
        groups = {"train": files} if files else {}
    splits = {}
    for kind, group in groups.items():
        chunks = (group[start : start + _FILES_PER_PART] for start in range(0, len(group), _FILES_PER_PART))
        splits[str(kind)] = Split(f"{folder} ({kind})", [partial(read_whole_files, c, options) for c in chunks], group)
    return splits
