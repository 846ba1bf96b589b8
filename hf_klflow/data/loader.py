"""`load_data`: choose the splits, then keep their rows on disk or stream them. Both ways use the same readers."""

import codecs
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import islice

from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict

from hf_klflow.data.cache import cached, features_of
from hf_klflow.data.reading import OPEN_PARTS, Options, Part, Report, listed, logger
from hf_klflow.data.records.columns import check_columns
from hf_klflow.data.records.rows import Row, optional_fields, read_rows
from hf_klflow.data.splits.holdout import choose_held_out, route
from hf_klflow.data.splits.sources import Split, open_source, split_kind

Source = str | os.PathLike[str]

_REPORT_EVERY_ROWS = 100_000
_FIELD_SEARCH_ROWS = 10_000

_Layout = tuple[str, ...]


def load_data(
    source: Source,
    *,
    validation: Source | None = None,
    columns: Mapping[str, str] | None = None,
    config_name: str | None = None,
    split: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    streaming: bool = False,
    validation_size: int | None = None,
    seed: int = 0,
) -> DatasetDict | IterableDatasetDict:
    """Read training data as rows of `text`, of `prompt` and `completion`, or of `messages`.

    Whatever is guessed or left out is told in warnings from the `hf_klflow.data` logger. See docs/data.md.

    Args:
        source: A Hub name (owner/name), a `save_to_disk` folder, a folder of text, source or data files, or a .txt,
            .md, .jsonl, .json, .csv, .tsv, .xlsx or .parquet file, gzipped or not.
        validation: A second source to validate on. By default the source's own validation split, or else one made
            from the training rows.
        columns: Where the fields are, as in `{"prompt": "translation.de", "completion": "translation.en"}`.
            "2" is the second column. "context" names a column that follows the prompt, or is "" for none.
            With "" as the "completion", prompts and chats need no answers.
        config_name: The configuration of a Hub dataset.
        split: The split to train on, if not "train".
        encoding: The encoding of text files that have no byte-order mark.
        delimiter: What separates the cells of a table, or the rows of a .txt file.
        streaming: Read rows as they are needed, with no copy on disk. Training rows come from up to 64 files in turn.
        validation_size: The number of rows to hold out (by default one in 20, up to 1,000), or the most to take from
            an existing validation split. 0 gives no validation split.
        seed: Chooses the rows that are held out, and the order of a stream's files.

    Returns:
        The split "train", and "validation" unless `validation_size` is 0 or there are too few rows to spare one.

    Raises:
        FileNotFoundError: The source does not exist.
        ValueError: The data is malformed or ambiguous. The message gives the place and the remedy.
    """
    if validation_size is not None and (type(validation_size) is not int or validation_size < 0):
        raise ValueError(f"validation_size is {validation_size!r}. Give a number of rows, or 0 for no validation.")
    options = check_options(columns, encoding, delimiter)
    splits = open_splits(source, options, config_name, streaming)
    train = splits.pop(choose_split(splits, split, source))
    if validation_size == 0:
        held_out = None
    elif validation is None:
        held_out = _validation_split(splits)
    else:
        others = open_source(validation, options, config_name, streaming)
        held_out = _validation_split(others) or others[choose_split(others, None, validation, flag=False)]
        if held_out.name == train.name or {f.resolve() for f in held_out.files} & {f.resolve() for f in train.files}:
            raise ValueError(f"{held_out.name} is also training data. Leave validation out to have a split made.")

    layout = _layout(train, options)
    if held_out:
        _check_alike(held_out, train, options, layout)
    if unused := [name for name, other in splits.items() if other is not train and other is not held_out]:
        logger.warning(f"{source}: splits not used: {listed(unused)}. To train on one, pass --split.")
    load = _stream if streaming else _store
    result = load(train, options, layout, size=0 if held_out else validation_size, seed=seed)
    if streaming and len(train.parts) > 1:  # a file often holds one topic. A buffer of one row shuffles only the files.
        result["train"] = result["train"].shuffle(seed=seed, buffer_size=1, max_buffer_input_shards=OPEN_PARTS)
    if held_out:
        result["validation"] = load(held_out, options, layout, size=0, seed=0, limit=validation_size)["train"]
        if validation is None:
            logger.warning(f"{held_out.name} is for validation and is not trained on. To train on it, pass --split.")
    return IterableDatasetDict(result) if streaming else DatasetDict(result)


def check_options(columns: Mapping[str, str] | None, encoding: str | None, delimiter: str | None) -> Options:
    try:
        "a".encode(codecs.lookup(encoding or "utf-8").name)
    except LookupError:
        raise ValueError(f"{encoding!r} is not a text encoding. Try utf-8, utf-16, cp1252 or shift_jis.") from None
    return Options(check_columns(columns), encoding or None, delimiter or None)


def open_splits(source: Source, options: Options, config_name: str | None, streaming: bool) -> dict[str, Split]:
    if config_name and os.path.exists(os.path.expanduser(source)):
        raise ValueError(
            f"{source} is local, and only Hub datasets have configurations. Leave out --data-config, or clear a "
            "recipe's with --data-config=''."
        )
    return open_source(source, options, config_name, streaming)


def choose_split(splits: dict[str, Split], wanted: str | None, source: Source, *, flag: bool = True) -> str:
    """The split asked for, or else the only one that could be for training."""
    if (wanted or "train") in splits:
        return wanted or "train"
    if wanted is None:
        for kind in ("train", None):
            names = [name for name in splits if split_kind(name) == kind]
            if len(names) == 1:
                return names[0]
            if names:
                break
    problem = f"has no split {wanted!r}" if wanted else "has no one split that is plainly the one to read"
    advice = "Choose with --split." if flag else "Name the file to validate on."
    raise ValueError(f"{source} {problem}. Splits found: {', '.join(splits)}. {advice}")


def no_rows(split: Split, report: Report) -> ValueError:
    causes = "".join(f" {line.removesuffix('.')}." for line in report.lines())
    return ValueError(f"{split.name} has no rows to read.{causes} Check that it is the right data.")


def _validation_split(splits: dict[str, Split]) -> Split | None:
    named = (split for name, split in splits.items() if split_kind(name) == "validation")
    return splits.get("validation") or next(named, None)


def _layout(split: Split, options: Options) -> _Layout:
    report = Report()
    for row in read_rows(split.parts, options.columns, report):
        return tuple(row)
    raise no_rows(split, report)


def _check_alike(held_out: Split, train: Split, options: Options, layout: _Layout) -> None:
    if (other := _layout(held_out, options)) == layout:
        return
    try:  # pairs can be read as chats, and without their history
        next(read_rows(held_out.parts, options.columns, Report(), layout), None)
    except ValueError:
        raise ValueError(
            f"{held_out.name} has {' and '.join(other)}, but {train.name} has {' and '.join(layout)}. "
            "Give training and validation data the same layout."
        ) from None


def _choose(
    rows: Iterator[Row], size: int | None, seed: int, split: Split, report: Report, *, streaming: bool
) -> frozenset[int]:
    held = frozenset() if size == 0 else choose_held_out(rows, size, seed, streaming=streaming)
    if held and size is None:
        report.note(f"rows held out for validation: {len(held):,}. Change that with --validation-size.", split.name)
    return held


def _store(
    split: Split, options: Options, layout: _Layout, *, size: int | None, seed: int, limit: int | None = None
) -> dict[str, Dataset]:
    def rows(report: Report) -> Iterator[Row]:
        return read_rows(split.parts, options.columns, report, layout)

    def read(report: Report) -> Iterator[tuple[str, Row]]:
        held = _choose(rows(Report()), size, seed, split, report, streaming=False)
        return route(islice(rows(report), limit), held, seed, split.name, report)

    return cached(split, (options, layout, size, seed if size != 0 else None, limit), layout, read)


def _stream(
    split: Split, options: Options, layout: _Layout, *, size: int | None, seed: int, limit: int | None = None
) -> dict[str, IterableDataset]:
    """What the first rows show is told at once, since the stream itself is not read until training has begun."""
    start = Report()
    found = set[str]()
    rows = read_rows(split.parts, options.columns, start, layout)
    with suppress(ValueError):  # a bad row is an error only when the stream comes to it
        for row in islice(rows, _FIELD_SEARCH_ROWS if "messages" in layout else 1):
            found |= optional_fields(row)
    optional = tuple(sorted(found))
    rows = read_rows(split.parts, options.columns, Report(), layout)
    held = _choose(rows, size, seed, split, start, streaming=True)
    Report(notes=start.notes, repeats=start.repeats).log()
    features = features_of(layout, optional)
    shared = (split.name, options, layout, optional, tuple(start.notes), tuple(sorted(held)), seed)
    # A list among the keyword arguments is what `datasets` shuffles and shares out among workers.
    train = IterableDataset.from_generator(partial(_training_rows, *shared), features, {"parts": split.parts})
    result = {"train": train.take(limit) if limit else train}
    if held:
        validation = partial(_held_out_rows, split.parts, options, optional, tuple(sorted(held)), seed)
        result["validation"] = IterableDataset.from_generator(validation, features)
    return result


def _training_rows(
    name: str,
    options: Options,
    layout: _Layout,
    optional: tuple[str, ...],
    told: tuple[str, ...],
    held: tuple[int, ...],
    seed: int,
    parts: list[Part],
) -> Iterator[Row]:
    report = Report()
    logged = list[str]()
    try:
        rows = read_rows(parts, options.columns, report, layout)
        for number, (target, row) in enumerate(route(rows, frozenset(held), seed, name, report), 1):
            if missing := optional_fields(row).difference(optional):
                cause = f"the stream's first chats had no {min(missing)!r}"
                report.add(f"Rows dropped because {cause} (leave out --streaming)", name)
            elif target == "train":
                yield row
            if number % _REPORT_EVERY_ROWS == 0 and report.lines(told) != logged:  # a long stream may never end
                report.log(told)
                logged = report.lines(told)
    finally:
        if report.lines(told) != logged:
            report.log(told)


def _held_out_rows(
    parts: list[Part], options: Options, optional: tuple[str, ...], held: tuple[int, ...], seed: int
) -> Iterator[Row]:
    report = Report()  # the training stream reports on the same rows
    routed = route(read_rows(parts, options.columns, report), frozenset(held), seed, "", report)
    rows = islice((row for target, row in routed if target == "validation"), len(held))
    yield from (row for row in rows if optional_fields(row).issubset(optional))
