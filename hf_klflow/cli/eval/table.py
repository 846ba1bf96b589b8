"""Results as a plain table, with the settings beneath it, so that a figure is never copied without them."""

import textwrap
from collections.abc import Mapping, Sequence


def _cell(row: Mapping[str, object], name: str, form: str) -> str:
    if row.get(name) is None:
        return "-"
    if isinstance(value := row[name], list):
        return ",".join(value) or "none"
    error = row.get(f"{name}_se")
    return format(row[name], form) + ("" if error is None else f" ± {error:{form}}")


def _pairs(settings: Mapping[str, object]) -> list[str]:
    return [
        pair
        for name, value in settings.items()
        if value is not None
        for pair in (_pairs(value) if isinstance(value, Mapping) else [f"{name}={value}".replace(", ", ",")])
    ]


def format_table(
    rows: Sequence[Mapping[str, object]], columns: Mapping[str, str], settings: Mapping[str, object]
) -> str:
    """`columns` gives each column's format. One that ends in "@" stands for every k, and one no row has is left out."""
    keys = dict.fromkeys(key for row in rows for key in row if not key.endswith("_se"))
    shown = {
        key: form
        for name, form in columns.items()
        for key in keys
        if key == name or (name.endswith("@") and key.startswith(name))
    }
    cells = [list(shown), *([_cell(row, name, form) for name, form in shown.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in cells]
    footer = textwrap.wrap(" ".join(_pairs(settings)), 120, break_long_words=False, break_on_hyphens=False)
    return "\n".join([*lines, "", *footer])
