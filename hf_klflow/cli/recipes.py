"""Recipes: YAML files whose keys are the flags of `klflow train`."""

import argparse
import difflib
import json
from pathlib import Path

import yaml


def _read(path: str) -> dict[str, object]:
    try:
        recipe = yaml.safe_load(Path(path).read_bytes())
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no recipe {path}. To train on a data file, pass it as --data.") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(recipe, dict):
        raise ValueError(f"{path} is not a recipe, which has lines such as 'max_steps: 1000'. Pass data as --data.")
    return {str(key).replace("-", "_"): value for key, value in recipe.items()}


def recipe_values(path: str, parser: argparse.ArgumentParser) -> dict[str, object]:
    """A recipe's settings, converted and checked as the same flags would be."""
    actions = {action.dest: action for action in reversed(parser._actions) if action.option_strings}
    values: dict[str, object] = {}
    for name, value in _read(path).items():
        if name not in actions:
            close = difflib.get_close_matches(name, actions, n=1)
            raise ValueError(f"{path}: unknown setting {name!r}." + (f" Did you mean {close[0]}?" if close else ""))
        action = actions[name]
        convert = action.type if callable(action.type) else str
        try:
            if value is None or (isinstance(value, bool) and action.nargs in (0, "?")):
                values[name] = value
            elif action.nargs == 0:
                raise ValueError("it must be true or false")
            elif action.nargs in ("+", "*"):
                values[name] = [convert(str(item)) for item in (value if isinstance(value, list) else [value])]
            elif isinstance(value, dict):
                values[name] = json.dumps(value)
            else:  # through text, because YAML reads 1e-3 as a string and `no` as false
                values[name] = convert("no" if value is False and "no" in (action.choices or ()) else str(value))
            if value is not None and action.choices and values[name] not in action.choices:
                raise ValueError(f"choose from {', '.join(map(str, action.choices))}")
        except (ValueError, argparse.ArgumentTypeError) as error:
            raise ValueError(f"{path}: {name} cannot be {value!r}: {error}") from None
    return values
