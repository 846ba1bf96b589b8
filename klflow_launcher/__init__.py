"""Starts the `klflow` command. It stands outside `hf_klflow`, because importing that takes seconds.

Help and mistyped flags are answered from `flags.json`, a record of the real parser that `tools/record_flags.py` writes.
Whatever passes here is parsed again by the real one.
"""

import argparse
import contextlib
import importlib
import json
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

FLAGS = Path(__file__).with_name("flags.json")
# What JSON holds by name.
NAMED: dict[str, dict[str, object]] = {
    "type": {"int": int, "float": float},
    "action": {"BooleanOptionalAction": argparse.BooleanOptionalAction},
    "help": {argparse.SUPPRESS: argparse.SUPPRESS},  # argparse knows this string by its identity
}


def _fill(parser: argparse.ArgumentParser, record: dict[str, Any]) -> argparse.ArgumentParser:
    groups = {title: parser.add_argument_group(title) for title in record["groups"]}
    choices = [parser.add_mutually_exclusive_group(required=required) for required in record["exclusive"]]
    for entry in record["arguments"]:
        options = {name: value for name, value in entry.items() if name not in ("names", "group", "exclusive")}
        for name, known in NAMED.items():
            if options.get(name) in known:
                options[name] = known[options[name]]
        owner = choices[entry["exclusive"]] if "exclusive" in entry else groups.get(entry.get("group"), parser)
        owner.add_argument(*entry["names"], **options)
    if "commands" in record:
        commands = parser.add_subparsers(dest=record["dest"], required=True)
        for name, command in record["commands"].items():
            _fill(commands.add_parser(name, help=command["help"], **command["parser"]), command)
    return parser


def _is_as_recorded(record: dict[str, Any]) -> bool:
    """`klflow train` has a flag for each of transformers' training arguments, and other versions have others."""
    from importlib.metadata import version

    return version("transformers") == record["transformers"]


def _check(argv: Sequence[str]) -> str:
    """Exits with help or with a mistake. Else returns the command."""
    record = json.loads(FLAGS.read_text(encoding="utf-8"))
    parser = _fill(argparse.ArgumentParser(**record["parser"]), record)
    if argv[:1] == ["train"] and not {"-h", "--help"} & set(argv) and not _is_as_recorded(record):
        return "train"
    return parser.parse_args(argv).command


def _leave(*_: object) -> NoReturn:
    os.write(2, b"klflow: interrupted.\n")
    os._exit(130)


@contextlib.contextmanager
def _leaving_at_once() -> Iterator[None]:
    """Inside an import, a KeyboardInterrupt can be swallowed or become another error. Nothing needs saving yet."""
    usual = signal.getsignal(signal.SIGINT)
    if usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, _leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    with _leaving_at_once():
        importlib.import_module(f"hf_klflow.cli.{_check(argv)}")
    return importlib.import_module("hf_klflow.cli").main(argv)
