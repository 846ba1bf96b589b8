"""The perplexity-entropy frontier: the settings that no other beats on both. Models are compared at equal entropy.

A point is any mapping with "entropy" and "perplexity", as the generation metric returns.
"""

import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hf_klflow.evaluation.figures import require

Point = Mapping[str, Any]


def _scored(points: Sequence[Point]) -> list[tuple[float, float]]:
    return [(point["entropy"], point["perplexity"]) for point in points if point["perplexity"] is not None]


def _frontier(points: Sequence[Point]) -> list[tuple[float, float]]:
    """(entropy, perplexity), both rising."""
    best: list[tuple[float, float]] = []
    for entropy, perplexity in sorted(_scored(points), key=lambda pair: (-pair[0], pair[1])):
        if not best or perplexity < best[-1][1]:
            best.append((entropy, perplexity))
    return best[::-1]


def perplexity_at_entropy(points: Sequence[Point], entropy: float) -> float | None:
    """The frontier's perplexity at `entropy`, linear in log perplexity. `None` outside the entropies measured."""
    measured = [value for value, _ in _scored(points)]
    if not measured or not min(measured) <= entropy <= max(measured):
        return None
    entropies, perplexities = zip(*_frontier(points), strict=True)
    return math.exp(np.interp(entropy, entropies, np.log(perplexities)))


def draw_frontiers(
    frontiers: Mapping[str, Sequence[Point]],
    path: str | os.PathLike[str],
    *,
    real_text: Point | None = None,
    title: str = "",
) -> None:
    """Saves a picture with each label's points and the line of their frontier. The suffix of `path` is the format."""
    figure = require("matplotlib.figure").Figure(figsize=(6.4, 4.4), layout="constrained")  # no pyplot: no global state
    ticker = require("matplotlib.ticker")
    axes = figure.subplots()
    for label, points in frontiers.items():
        if scored := [point for point in points if point["perplexity"] is not None]:
            [line] = axes.plot(*zip(*_frontier(scored), strict=True), marker="o", markersize=4, label=label)
            errors = ([point.get(name) or 0 for point in scored] for name in ("perplexity_se", "entropy_se"))
            axes.errorbar(*zip(*_scored(scored), strict=True), *errors, fmt=".", color=line.get_color(), alpha=0.35)
    if not axes.lines:
        raise ValueError("There is nothing to draw: no point has a perplexity.")
    if real_text is not None:
        axes.plot(real_text["entropy"], real_text["perplexity"], "k*", markersize=12, label="real text")
    axes.set(xlabel="entropy (nats)", ylabel="generative perplexity", yscale="log", title=title)
    axes.yaxis.set_major_formatter(ticker.LogFormatter())
    axes.yaxis.set_minor_formatter(ticker.LogFormatter(minor_thresholds=(2, 0.5)))
    axes.grid(alpha=0.2, which="both")
    figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    figure.savefig(path, dpi=150)
