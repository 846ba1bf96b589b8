"""Checks of users' values, with errors that name the cause."""

import math
import numbers
from collections.abc import Collection
from typing import SupportsIndex


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose from {', '.join(choices)}.")


def check_integer(name: str, value: object, low: int, high: int | None = None) -> None:
    whole = value.__index__() if isinstance(value, SupportsIndex) and not isinstance(value, bool) else None
    if whole is None or whole < low or (high and whole > high):
        bounds = f"from {low} to {high:,}" if high else f"of at least {low}"
        raise ValueError(f"{name} must be a whole number {bounds}, but is {value!r}.")


def check_number(name: str, value: object, low: float, high: float, *, allow_low: bool = False) -> None:
    if not isinstance(value, numbers.Real) or not (low < float(value) <= high or (allow_low and value == low)):
        bounds = f"{'at least' if allow_low else 'above'} {low:g}"
        bounds += f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"{name} must be a number {bounds}, but is {value!r}.")
