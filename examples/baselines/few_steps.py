"""The comparison at few network calls: perplexity at one entropy, with an error that includes the entropy's.

Perplexity rises by about 8% for each 0.01 nats of entropy, so the entropy must be known well. It needs no scorer, so
it is counted on all the openings, and perplexity on the first few.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from measures import Openings, next_temperature
from methods import Settings

from hf_klflow import KLFlowPipeline
from hf_klflow.evaluation.continuations import ContinuationScorer
from hf_klflow.evaluation.generation import repeated_trigrams, unigram_entropy

RATES = (16, 8, 4)  # tokens a step
TUNING_TEXTS, TUNING_TRIES, FIRST_TEMPERATURE = 64, 3, 0.68
RESAMPLES = 1000
Point = dict[str, Any]


def entropies(openings: Openings, texts: Sequence[str]) -> list[float]:
    return [unigram_entropy(openings.scorer.tokens_of(text)) for text in texts]


def tune(
    pipe: KLFlowPipeline, ways: list[Settings], entropy: float, openings: Openings, scorer: ContinuationScorer
) -> list[Point]:
    """For each way of sampling, the temperature that comes closest to `entropy`, and the perplexity there."""
    tuned = []
    for way in ways:
        points, temperature = [], FIRST_TEMPERATURE
        for _ in range(TUNING_TRIES):
            texts = openings.write(pipe, {**way, "temperature": temperature})
            points.append({"temperature": temperature, "entropy": np.mean(entropies(openings, texts)), "texts": texts})
            temperature = next_temperature(points, entropy, overshoot=0)
        best = min(points, key=lambda point: abs(point["entropy"] - entropy))
        perplexity = scorer(openings.openings, best.pop("texts"))["perplexity"]
        tuned.append({"way": way, **best, "perplexity": perplexity})
    return tuned


def measure(pipe: KLFlowPipeline, tuned: list[Point], entropy: float, openings: Openings, scored: int) -> list[Point]:
    """The best way at two temperatures, on either side of `entropy`. Each is scored on openings of its own."""
    best = min(tuned, key=lambda point: math.log(point["perplexity"]) + 8 * (entropy - point["entropy"]))
    points, temperature = [], best["temperature"]
    for seed in range(2):
        texts = openings.write(pipe, {**best["way"], "temperature": temperature}, seed)
        part = slice(seed * scored, (seed + 1) * scored) if 2 * scored <= len(texts) else slice(scored)
        nats, tokens = openings.scorer.each(openings.openings[part], texts[part])
        found = entropies(openings, texts)
        points.append(
            {
                **best["way"],
                "temperature": temperature,
                "entropy": np.mean(found),
                "repetition": np.mean([repeated_trigrams(row) for row in tokens if len(row) > 2]),
                "entropies": np.round(found, 3).tolist(),
                "scored": list(range(len(texts))[part]),
                "nats": np.round(nats, 2).tolist(),
                "tokens": [len(row) for row in tokens],
                "first_texts": [opening + text for opening, text in zip(openings.openings[:3], texts, strict=False)],
            }
        )
        temperature = next_temperature(points, entropy, overshoot=0.03)
    return points


def _interpolated(points: list[Point], entropy: float, counts: np.ndarray) -> np.ndarray:
    """Log perplexity at `entropy`, when each opening counts so many times. Shapes: [..., openings] -> [...]."""
    low, high = (counts @ point["entropies"] / counts.sum(-1) for point in points)
    first, second = (counts[..., p["scored"]] @ p["nats"] / (counts[..., p["scored"]] @ p["tokens"]) for p in points)
    return first + (second - first) * (entropy - low) / (high - low)


def at_entropy(points: list[Point], entropy: float) -> tuple[float, float]:
    """The perplexity, and its standard error from resampling the openings."""
    size = len(points[0]["entropies"])
    resampled = np.random.default_rng(0).multinomial(size, np.full(size, 1 / size), RESAMPLES)
    with np.errstate(all="ignore"):  # a handful of openings can leave nothing to interpolate between
        value = np.exp(_interpolated(points, entropy, np.ones(size)))
        low, high = np.nanpercentile(_interpolated(points, entropy, resampled), [15.87, 84.13])
        return float(value), float(value * (high - low) / 2)


def curves(results: list[Point]) -> dict[str, list[tuple[float, float]]]:
    return {
        run["label"] + suffix: [at_entropy(run[f"{stage}_{rate}"], run["entropy"]) for rate in RATES]
        for run in results
        for stage, suffix in (("first", ""), ("further", ", distilled" if "distilled" in run else ", trained further"))
        if all(f"{stage}_{rate}" in run for rate in RATES)
    }


def draw(results: list[Point], path: Path) -> None:
    figure = Figure(figsize=(6.8, 4.2), layout="constrained")
    axes, calls = figure.subplots(), [math.ceil(results[0]["new_tokens"] / rate) for rate in RATES]
    colours = {run["label"]: f"C{index}" for index, run in enumerate(results)}
    for label, curve in curves(results).items():
        method, _, further = label.partition(", ")
        style = {"color": colours[method], "linestyle": "-" if further else ":", "marker": "o", "markersize": 4}
        axes.errorbar(calls, *zip(*curve, strict=True), label=label, capsize=2, **style)
    axes.axhline(results[0]["real"]["perplexity"], color="grey", linewidth=1, label="real text")
    axes.set(xscale="log", yscale="log", ylabel="perplexity at equal entropy (lower is better)")
    axes.set(xlabel=f"network calls for {results[0]['new_tokens']} tokens (fewer is faster)")
    axes.minorticks_off()
    axes.set_xticks(calls, map(str, calls))
    ticks = [tick for tick in (10, 20, 50, 100, 200, 500) if axes.get_ylim()[0] < tick < axes.get_ylim()[1]]
    axes.set_yticks(ticks, map(str, ticks))
    axes.grid(alpha=0.2)
    figure.legend(loc="outside right center", fontsize="small", frameon=False)
    figure.savefig(path, dpi=140)
