"""Parallel files, such as train.de and train.en: line n of one goes with line n of the other."""

import re
from collections.abc import Iterable
from itertools import zip_longest
from pathlib import Path

from hf_klflow.data.files.decoding import read_lines
from hf_klflow.data.reading import Options, Records, Report
from hf_klflow.data.splits.split_names import split_kind

_LANGUAGE_CODES = """
    af am ar az be bg bn bs ca cs cy da de el en eo es et eu fa fi fr ga gl gu ha he hi hr hu hy id ig is it ja jp ka kk
    km kn ko ku ky lo lt lv mk ml mn mr ms mt my nb ne nl nn no pa pl ps pt ro ru si sk sl so sq sr sv sw ta te th tl tr
    uk ur uz vi xh yo zh zu ara ces deu eng fin fra hin ita jpn kor nld pol por ron rus spa swe tur ukr vie zho
    english german french spanish italian portuguese russian chinese japanese korean hindi arabic dutch
"""
_LANGUAGES = frozenset(_LANGUAGE_CODES.split())
_SOURCES = ("src", "source", "input", "inputs", "prompt", "prompts", "question", "questions")
_TARGETS = ("tgt", "trg", "target", "output", "outputs", "completion", "completions", "answer", "answers")
_ALSO_PROGRAMS = frozenset(("am", "cs", "el", "mk", "ml", "ms", "pl", "ps", "so", "sv"))

Sides = dict[str, Path]


def is_language(suffix: str) -> bool:
    """Whether a suffix such as ".de" can only be a language's."""
    return suffix[1:] in _LANGUAGES - _ALSO_PROGRAMS


def find_parallel(files: Iterable[Path], folder: Path, options: Options, report: Report) -> dict[Path, Sides]:
    """Groups of files whose paths differ only in a language or a side, by the path without it."""
    groups: dict[Path, Sides] = {}
    for file in files:
        name = file.relative_to(folder).as_posix().removesuffix(".gz")
        stem = name.removesuffix(".txt")
        tags = [
            word for word in re.finditer(r"[^\W_]+", stem) if word[0].lower() in (*_SOURCES, *_TARGETS, *_LANGUAGES)
        ]
        if not tags:
            continue
        tag = tags[-1]
        as_suffix = name.endswith(f".{tag[0]}") and tag.end() == len(name)
        in_name = "/" not in stem[tag.end() :] or split_kind(file.name)
        if as_suffix or (name != stem and in_name):
            rest = (stem[: tag.start()] + stem[tag.end() :]).strip("._-/") or "_"
            groups.setdefault(folder / rest, {})[tag[0].lower()] = file
    sided = {name: sides for name, sides in groups.items() if len(sides) > 1 and not _ALSO_PROGRAMS.issuperset(sides)}
    return {name: sides for name, sides in sided.items() if _line_up(sides, options, report)}


def read_parallel(sides: Sides, options: Options, report: Report) -> Records:
    names = sorted(sides, key=lambda side: (side in _TARGETS, side not in _SOURCES, side))
    files = [sides[name] for name in names]
    place = " and ".join([str(files[0]), *(file.name for file in files[1:])])
    if len(names) == 2 and not options.columns:
        report.note(
            f"parallel files are read as pairs, from {names[0]!r} to {names[1]!r}. For the other way, pass "
            f"--prompt-column {names[1]} --completion-column {names[0]}.",
            place,
        )
        names = ["prompt", "completion"]
    streams = [read_lines(file, options.encoding, report) for file in files]
    for number, lines in enumerate(zip_longest(*streams, fillvalue=""), 1):
        if "".join(lines).strip():
            yield f"{place}, line {number}", {n: line.removesuffix("\n") for n, line in zip(names, lines, strict=True)}


def _line_up(sides: Sides, options: Options, report: Report) -> bool:
    """Files of unequal length are an error if their names promise pairs, and otherwise just texts in two languages."""
    counts = {file: _count_lines(file, options) for file in sides.values()}
    if len(set(counts.values())) == 1:
        return True
    lengths = " and ".join(f"{file} has {count:,} lines" for file, count in counts.items())
    if not any(".txt" in file.suffixes for file in counts) or any(split_kind(file.name) for file in counts):
        raise ValueError(
            f"{lengths}, so they cannot be paired line by line. Mend them, or pass --text-column text to read them as "
            "plain text."
        )
    report.note("these differ in their number of lines, so they are not read as pairs.", " and ".join(map(str, counts)))
    return False


def _count_lines(path: Path, options: Options) -> int:
    """Up to the last that is not blank."""
    lines = enumerate(read_lines(path, options.encoding, Report()), 1)
    return max((number for number, line in lines if not line.isspace()), default=0)
