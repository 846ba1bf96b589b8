"""`klflow data`: print a source's rows as training would read them. Also the flags that say how to read a source.

Rows go straight from the readers to standard output, so a look at a large file is quick and writes no cache.
"""

import argparse
import io
import json
import sys
from itertools import islice
from typing import TYPE_CHECKING, TypedDict

if TYPE_CHECKING:
    from hf_klflow.data.reading import Options
    from hf_klflow.data.splits.split import Split

_FIELDS = {
    "text": "the column of plain text",
    "prompt": "the column of prompts; a nested one is written as in translation.de, and the first as 1",
    "completion": "the column of answers to the prompts",
    "context": "a column to add to each prompt, or '' for none (default: input, and the turns in history)",
    "messages": "the column of chats",
}


class SourceOptions(TypedDict, total=False):
    columns: dict[str, str] | None
    config_name: str | None
    split: str | None
    encoding: str | None
    delimiter: str | None
    streaming: bool


def add_source_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    for field, description in _FIELDS.items():
        group.add_argument(f"--{field}-column", metavar="NAME", help=description)
    group.add_argument("--data-config", metavar="NAME", help="the configuration of a Hub dataset, such as de-en")
    group.add_argument("--split", metavar="NAME", help="the split to read (default: train)")
    group.add_argument("--encoding", metavar="NAME", help="the encoding of text files (default: detected)")
    group.add_argument(
        "--delimiter",
        type=_unescape,
        metavar="TEXT",
        help=r"what separates a table's cells or a text file's rows (default: detected); "
        r"\t is a tab and \n a line break",
    )
    group.add_argument("--streaming", action="store_true", help="read rows as they are needed, with no copy on disk")


def source_options(args: argparse.Namespace) -> SourceOptions:
    """Keyword arguments for `load_data`, from the flags of `add_source_arguments`."""
    columns = {field: name for field in _FIELDS if (name := getattr(args, f"{field}_column")) is not None}
    return {
        "columns": columns or None,
        "config_name": args.data_config,
        "split": args.split,
        "encoding": args.encoding,
        "delimiter": args.delimiter,
        "streaming": args.streaming,
    }


def open_source(source: str, args: argparse.Namespace) -> "tuple[dict[str, Split], Options]":
    """The splits of `source`, and the checked options to read them with."""
    from hf_klflow.data.loader import check_options, open_splits

    options = check_options(source_options(args)["columns"], args.encoding, args.delimiter)
    return open_splits(source, options, args.data_config, args.streaming), options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="FILE", help="a data file, a folder, or a Hub dataset as owner/name")
    parser.add_argument("--limit", type=count, metavar="N", help="print only the first N rows")
    add_source_arguments(parser)


def run(args: argparse.Namespace) -> None:
    # Imported here so that --help does not wait for `datasets`.
    from hf_klflow.data.loader import choose_split, no_rows
    from hf_klflow.data.reading import Report
    from hf_klflow.data.records.rows import read_rows

    splits, options = open_source(args.source, args)
    split = splits[choose_split(splits, args.split, args.source)]
    splits = {name: other for name, other in splits.items() if other is not split}
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="\n")
    report = Report()
    printed = 0
    for row in islice(read_rows(split.parts, options.columns, report), args.limit):
        print(json.dumps(row, ensure_ascii=False))
        printed += 1
    if not printed:
        raise no_rows(split, report)
    sys.stdout.flush()
    report.log()
    others = f" Other splits, for --split: {', '.join(splits)}." if splits else ""
    print(f"Printed {printed:,} row{'s' * (printed != 1)} of {split.name}.{others}", file=sys.stderr)


def _unescape(text: str) -> str:
    return "\t" if text == "tab" else text.replace(r"\t", "\t").replace(r"\n", "\n")


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return min(int(text), sys.maxsize)
