"""Records the flags of `klflow` for its launcher. After any change to them: python tools/record_flags.py"""

import argparse
import json
from importlib.metadata import version
from pathlib import Path

from hf_klflow.cli import COMMANDS, build_parser

FLAGS = Path(__file__).parents[1] / "klflow_launcher" / "flags.json"


def _argument(action: argparse.Action) -> dict[str, object]:
    """The arguments of `add_argument` for one that looks the same, and accepts at least as much."""
    entry = {"names": action.option_strings or [action.dest], "help": action.help}
    if action.option_strings:
        entry["required"] = action.required or None
    if "%(default)" in (action.help or ""):
        entry["default"] = str(action.default)
    if isinstance(action, argparse._VersionAction):
        entry |= {"action": "version", "version": action.version}
    elif isinstance(action, argparse.BooleanOptionalAction):
        entry |= {"action": "BooleanOptionalAction", "names": action.option_strings[::2]}
    elif action.nargs == 0:
        entry["action"] = "store_true"
    else:
        entry |= {
            "nargs": action.nargs,
            "metavar": action.metavar,
            "dest": (action.option_strings and action.dest) or None,
        }
        if action.type in (int, float):
            entry["type"] = action.type.__name__
        if action.choices and action.type in (None, str, int, float):
            entry["choices"] = list(action.choices)
        elif action.choices and not action.metavar:
            entry["metavar"] = f"{{{','.join(map(str, action.choices))}}}"
    return {name: value for name, value in entry.items() if value is not None}


def _record(parser: argparse.ArgumentParser) -> dict[str, object]:
    groups, exclusive = parser._action_groups[2:], parser._mutually_exclusive_groups
    record = {
        "parser": {name: getattr(parser, name) for name in ("description", "usage", "epilog", "allow_abbrev")},
        "groups": [group.title for group in groups],
        "exclusive": [group.required for group in exclusive],
        "arguments": [],
    }
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            commands = {a.dest: {"help": a.help, **_record(action.choices[a.dest])} for a in action._choices_actions}
            record |= {"dest": action.dest, "commands": commands}
        elif not isinstance(action, argparse._HelpAction):
            places = [("group", group.title, group) for group in groups]
            places += [("exclusive", index, group) for index, group in enumerate(exclusive)]
            found = {kind: name for kind, name, group in places if action in group._group_actions}
            record["arguments"].append(_argument(action) | found)
    return record


def flags() -> dict[str, object]:
    record = _record(parser := build_parser(COMMANDS))
    record["parser"]["prog"] = parser.prog
    return {"transformers": version("transformers"), **record}


if __name__ == "__main__":
    # One flag on a line, so that a change shows as a small difference.
    FLAGS.write_text(json.dumps(flags()).replace('{"names"', '\n{"names"').replace(" \n", "\n") + "\n")
