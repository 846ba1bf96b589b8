"""Recipes: YAML files whose keys are the flags of `klflow train`.

A value is read from its text, as the flag's would be. By YAML's own rules, 0100 is 64, 1.10 is 1.1, and `no` is false.
"""

import argparse
import contextlib
import difflib
import json
from pathlib import Path

import yaml
from transformers.hf_argparser import string_to_bool

_TAG = "tag:yaml.org,2002:"
_LISTS = ("report_to", "optim_target_modules")  # `TrainingArguments` takes a list for these, though the flags do not


class _Unquoted(str):
    """Text that may stand for a number or a truth value."""

    @property
    def meaning(self) -> object:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(self)
        return yaml.SafeLoader.bool_values.get(self.lower(), str(self))


class _Loader(yaml.SafeLoader):
    def construct_object(self, node: yaml.Node, deep: bool = False) -> object:
        if isinstance(node, yaml.ScalarNode) and not node.style and node.tag != f"{_TAG}null":
            return _Unquoted(node.value)
        names = [str(key.value).replace("-", "_") for key, _ in node.value] if node.tag == f"{_TAG}map" else []
        if doubled := [name for name in names if names.count(name) > 1]:
            raise yaml.YAMLError(f"it sets {doubled[0]} twice.")
        return super().construct_object(node, deep)


def _read(path: str) -> dict[str, object]:
    try:
        recipe = yaml.load(Path(path).expanduser().read_bytes(), _Loader)
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no recipe {path}. To train on a data file, pass it as --data.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(recipe, dict):
        raise ValueError(f"{path} is not a recipe, which has lines such as 'max_steps: 1000'. Pass data as --data.")
    return {str(key).replace("-", "_"): value for key, value in recipe.items()}


def _for_json(value: object) -> object:
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    return [_for_json(item) for item in value] if isinstance(value, list) else getattr(value, "meaning", value)


def _as_flag(action: argparse.Action, value: object) -> object:
    """One value, converted and checked."""
    if isinstance(value, list):
        raise ValueError("it takes one value, and not a list")
    convert = action.type if callable(action.type) else str
    if action.nargs == 0 or convert is string_to_bool:
        converted = string_to_bool(str(_for_json(value)))
    else:
        converted = convert(json.dumps(_for_json(value)) if isinstance(value, dict) else str(value))
    if action.choices and converted not in action.choices:
        if _for_json(value) is False and "no" in action.choices:
            return "no"
        raise ValueError(f"choose from {', '.join(map(str, action.choices))}")
    return converted


def recipe_values(path: str, parser: argparse.ArgumentParser) -> dict[str, object]:
    """A recipe's settings. One without a value is left out."""
    actions = {action.dest: action for action in reversed(parser._actions) if action.option_strings}
    values: dict[str, object] = {}
    for name, value in _read(path).items():
        if name not in actions:
            close = difflib.get_close_matches(name, actions, n=1)
            raise ValueError(f"{path}: unknown setting {name!r}." + (f" Did you mean {close[0]}?" if close else ""))
        action = actions[name]
        try:
            if isinstance(value, list) and (action.nargs in ("+", "*") or name in _LISTS):
                values[name] = [_as_flag(action, item) for item in value]
            elif value is not None:
                values[name] = [_as_flag(action, value)] if action.nargs in ("+", "*") else _as_flag(action, value)
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise ValueError(f"{path}: {name} cannot be {value!r}: {error}") from None
    return values
