"""A folder's splits. It holds data files if they are the greater part of it, and otherwise each text file is a row."""

import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path, PurePath

from hf_klflow.data.formats.parallel import Sides, find_parallel, is_language, read_parallel
from hf_klflow.data.formats.text import read_text, read_whole_files
from hf_klflow.data.reading import OPEN_PARTS, Options, Part, Report
from hf_klflow.data.splits.split import PROSE, READERS, Split, suffix
from hf_klflow.data.splits.split_names import assign_splits, split_kind

_ABOUT_THE_DATA = re.compile(
    r"(README|LICEN[CS]ES?|UNLICENSE|COPYING|COPYRIGHT|NOTICE|CITATION|CHANGELOG|AUTHORS|CONTRIBUTING)([-_.].*)?"
    r"|(?i:(readme|licen[cs]e|dataset_infos?|dataset-metadata)(\..*)?|(_about|copying|changelog|data(set)?_?card)(\.md|\.txt)?)"
)
_BARE_TEXT = ("", ".text", ".raw", ".tokens")
_MARKUP = re.compile(
    r"\.(ipynb|tmx|xlf|xliff|pot?|srt|vtt|ass|ssa|sbv|x?html?|xml|sgml?|rtf|pdf|eml|mbox|warc|conllu?|arff|ya?ml|jsonlines)"
)


def open_folder(folder: Path, options: Options) -> dict[str, Split]:
    report = Report()
    files = _walk(folder, report)
    plain = options.columns.get("text") == "text"  # the name that a row of plain text has
    parallel = {} if plain else find_parallel(files, folder, options, report)
    paired = {file for sides in parallel.values() for file in sides.values()}
    single = [file for file in files if file not in paired]
    tables = [file for file in single if suffix(file) in READERS and suffix(file) not in PROSE]
    # Beside other data a workbook is a codebook, or the original of an export.
    tables = [file for file in tables if suffix(file) != ".xlsx"] or tables
    data = sorted(tables + _texts_named_by_split(single, folder, beside_data=bool(tables or paired)))
    main = any(_is_main_file(file, folder) for file in [*data, *paired])
    if (data or paired) and (2 * (len(data) + len(paired)) >= len(files) or main):
        _skip(set(single) - set(data), "they are not data files (to read them, put them in their own folder)", report)
        splits = _split_data_files(folder, data, parallel, options, report)
    else:
        _skip(tables, "they are data files in a folder of text (name one to read it)", report)
        splits = _split_text_files(folder, sorted(set(files) - set(tables)), options)
        for file in files:
            if _MARKUP.fullmatch(kind := suffix(file)):
                report.add(f"{kind} files read as raw markup (for the text alone, save it as .txt)", str(file))
        if splits and not options.delimiter and any(suffix(file) in PROSE for file in files):
            report.note("a row is a whole file. To cut .txt and .md files into rows, pass --delimiter.", str(folder))
    report.log()
    if not splits:
        raise ValueError(f"{folder} has no files to read. Name a folder of text, source or data files.")
    return splits


def _walk(folder: Path, report: Report) -> list[Path]:
    files = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "~$")) or path.name == "__MACOSX":
            report.add("Files and folders skipped because they are hidden", str(path))
        elif path.is_file() and _ABOUT_THE_DATA.fullmatch(path.name):
            _skip([path], "they are about the data, like a README or a licence (rename one to read it)", report)
        elif path.is_file():
            files.append(path)
        elif path.is_dir() and not path.is_symlink():
            files += _walk(path, report)
        else:
            report.add("Entries skipped because they are links to folders, broken links or devices", str(path))
    return files


def _skip(files: Iterable[Path], reason: str, report: Report) -> None:
    for file in sorted(files):
        report.add(f"Files skipped because {reason}", str(file))


def _is_prose(file: Path) -> bool:
    return suffix(file) in (*PROSE, *_BARE_TEXT) or is_language(suffix(file)) or bool(split_kind(suffix(file)))


def _is_main_file(file: Path, folder: Path) -> bool:
    return file.parent == folder and file.name.lower().removesuffix(".gz") == f"train{suffix(file)}"


def _stem(file: Path, folder: Path) -> PurePath:
    """The relative path without its suffix, unless that is the split, as in "corpus.train"."""
    name = re.sub(r"(?i)\.gz$", "", file.name)
    stem = name if split_kind(suffix(file)) else name[: len(name) - len(suffix(file))]
    return file.relative_to(folder).with_name(stem or "_")


def _texts_named_by_split(files: list[Path], folder: Path, *, beside_data: bool) -> list[Path]:
    """Tell "wiki.train.txt" beside "wiki.test.txt", which is a split, from "the_train.txt" among other stories."""
    texts = [file for file in files if suffix(file) == ".txt"]
    if not texts and not beside_data and all(map(_is_prose, files)):
        texts = files
    named = all(split_kind(file.name) for file in texts)
    return texts if named or any(_is_main_file(file, folder) and suffix(file) == ".txt" for file in texts) else []


def _split_data_files(
    folder: Path, files: list[Path], parallel: dict[Path, Sides], options: Options, report: Report
) -> dict[str, Split]:
    units: dict[PurePath, tuple[Part, list[Path]]] = {
        name.relative_to(folder): (partial(read_parallel, sides, options), list(sides.values()))
        for name, sides in parallel.items()
    }
    for file in files:
        name = _stem(file, folder) if suffix(file) in READERS else file.relative_to(folder)
        if name in units:
            twin = units[name][1][0]
            raise ValueError(f"{twin} and {file} seem to be the same data twice. Name one of them, or move the other.")
        units[name] = partial(READERS.get(suffix(file), read_text), file, options), [file]
    kinds = assign_splits(sorted(units))
    splits: dict[str, Split] = {}
    for name, kind in kinds.items():
        part, members = units[name]
        if kind is None and "train" in kinds.values():
            _skip(members, "their names give no split (put 'train' in the name to train on one)", report)
            continue
        if kind is None and (word := split_kind(name.name)) not in (None, "train"):
            advice = f"To hold it out, move it to a folder named {word}."
            report.note(f"this is training data, as nothing else suggests a {word} split. {advice}", str(members[0]))
        split = splits.setdefault(kind or "train", Split(f"{folder} ({kind or 'train'})", []))
        split.parts.append(part)
        split.files += members
    return splits


def _split_text_files(folder: Path, files: list[Path], options: Options) -> dict[str, Split]:
    """In prose any name may give a split. In source code only top folders do, and only if there is nothing else."""
    groups: dict[str | None, list[Path]] = {}
    prose = all(map(_is_prose, files))
    kinds = assign_splits(_stem(file, folder) for file in files) if prose else {}
    for file in files:
        top = None if file.parent == folder else split_kind(file.relative_to(folder).parts[0])
        groups.setdefault((kinds[_stem(file, folder)] or "train") if prose else top, []).append(file)
    if None in groups or "train" not in groups:
        groups = {"train": files} if files else {}
    splits = {}
    for kind, group in groups.items():
        size = -(-len(group) // OPEN_PARTS)
        chunks = (group[start : start + size] for start in range(0, len(group), size))
        splits[str(kind)] = Split(f"{folder} ({kind})", [partial(read_whole_files, c, options) for c in chunks], group)
    return splits
