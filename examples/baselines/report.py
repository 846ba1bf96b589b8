"""Tables and plots from the figures that compare.py has saved so far."""

import json
from pathlib import Path
from typing import Any

import few_steps
from matplotlib.figure import Figure
from measures import HIDDEN
from methods import PLOTTED_RATES, RATES

from hf_klflow.evaluation import draw_frontiers, perplexity_at_entropy

WAY_NAMES = ("sampler", "num_inference_steps", "tokens_per_step", "confidence_threshold", "guidance_scale")
WAY_NAMES += ("top_k", "temperature", "corrector")
Results = list[dict[str, Any]]


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _cell(row: dict[str, Any] | None, name: str, digits: int) -> str:
    if not row or row.get(name) is None:
        return ""
    error = row.get(f"{name}_se")
    return f"{row[name]:.{digits}f}" + ("" if error is None else f" ± {error:.{digits}f}")


def _way(row: dict[str, Any], names: tuple[str, ...]) -> str:
    return ", ".join(f"`{row[name]}`" if name == "sampler" else f"{name} {row[name]}" for name in names if name in row)


def _at_entropy(points: Results, entropy: float) -> str:
    """The frontier's perplexity, with the relative error of the nearest point. Out of reach: that point itself."""
    points = [point for point in points if point["perplexity"]]
    if not points:
        return ""
    nearest, value = min(points, key=lambda p: abs(p["entropy"] - entropy)), perplexity_at_entropy(points, entropy)
    if value is None:
        return f"({nearest['perplexity']:.1f} at {nearest['entropy']:.2f})"
    return f"{value:.1f} ± {value * (nearest['perplexity_se'] or 0) / nearest['perplexity']:.1f}"


def _at_rate(points: Results, entropy: float) -> str:
    """With the tokens that a call really wrote, where filler made them fewer."""
    written = sum(point["tokens_a_call"] for point in points) / len(points) if points else 0
    fewer = points and written < 0.95 * points[0]["tokens_per_step"]
    return _at_entropy(points, entropy) + (f" [{written:.1f} a call]" if fewer else "")


def stories(results: Results, folder: Path) -> str:
    real, entropy = results[0]["real"], results[0]["entropy"]
    rows = [
        [
            run["label"],
            *(_at_rate(run.get(f"rate_{rate}", []), entropy) for rate in RATES),
            _cell(run.get("likelihood"), "nats_per_token", 2),
            _cell(run, "training_minutes", 1),
        ]
        for run in results
    ]
    for rate in PLOTTED_RATES:
        frontiers = {run["label"]: run.get(f"rate_{rate}", []) for run in results}
        if any(point["perplexity"] for points in frontiers.values() for point in points):
            draw_frontiers(frontiers, folder / f"frontier-{rate}.png", real_text=real, title=f"{rate} tokens a call")

    def figures(row: dict[str, Any]) -> list[str]:
        return [_cell(row, "perplexity", 1), _cell(row, "entropy", 2), _cell(row, "repetition", 3)]

    samplers = [["real text", *figures(real), ""]] + [
        [_way(points[0], ("sampler", "top_k")), *figures(points[0]), _at_entropy(points, entropy)]
        for run in results
        for points in run.get("samplers", [])
    ]
    return "\n\n".join(
        [
            f"Generative perplexity at an entropy of {entropy:.2f} nats:",
            _table(["method", *(f"{rate} tokens a call" for rate in RATES), "nats per token", "minutes"], rows),
            _table(["sampler", "perplexity", "entropy", "repeated trigrams", f"perplexity at {entropy:.2f}"], samplers),
        ]
    )


def jumps(results: Results, folder: Path) -> str:
    curves = few_steps.curves(results)
    rows = [[label, *(f"{value:.1f} ± {error:.1f}" for value, error in curve)] for label, curve in curves.items()]
    costs = [
        [
            run["label"],
            *(_cell(run.get(f"{stage}_likelihood"), "nats_per_token", 2) for stage in ("first", "further")),
            *(_cell(run, f"{stage}_minutes", 1) for stage in ("training", "further")),
        ]
        for run in results
    ]
    few_steps.draw(results, folder / "few-steps.png")
    return "\n\n".join(
        [
            f"Generative perplexity at an entropy of {results[0]['entropy']:.2f} nats:",
            _table(["method", *(f"{rate} tokens a call" for rate in few_steps.RATES)], rows),
            _table(["method", "nats per token", "afterwards", "minutes", "further minutes"], costs),
        ]
    )


def ablations(results: Results, folder: Path) -> str:
    rows = [
        [run["label"], _cell(run.get("likelihood"), "nats_per_token", 3), _cell(run, "training_minutes", 1)]
        for run in results
    ]
    return _table(["variant", "nats per token", "minutes"], rows)


def pairs(results: Results, folder: Path) -> str:
    rows = [
        [
            run["label"],
            _way(row, WAY_NAMES),
            _cell(row, "corpus_bleu", 1),
            _cell(row, "rouge_l_mean", 1),
            _cell(row, "tokens_a_call", 1),
            _cell(run, "training_minutes", 1),
        ]
        for run in results
        for row in run.get("answers", [])
    ]
    return _table(["method", "sampling", "corpus BLEU", "ROUGE-L", "tokens a call", "minutes"], rows)


def code(results: Results, folder: Path) -> str:
    curves = {"every gap `pass`": [results[0].get(f"pass_{share}") for share in HIDDEN]}
    curves |= {run["label"]: [run.get(f"hidden_{share}") for share in HIDDEN] for run in results}
    figure, names = Figure(figsize=(9, 3.6), layout="constrained"), ("pass@1", "compiles@1")
    for axes, name in zip(figure.subplots(1, 2), names, strict=True):
        for label, curve in curves.items():
            axes.plot(
                [row["hidden"] for row in curve if row], [row[name] for row in curve if row], marker="o", label=label
            )
        axes.set(xlabel="share of lines hidden", ylabel=f"{name} (%)")
    axes.legend()
    figure.savefig(folder / "infilling.png", dpi=120)
    rows = [[label, name, *(_cell(row, name, 1) for row in curve)] for label, curve in curves.items() for name in names]
    return _table(["method", "measure", *(f"{share:.0%} hidden" for share in HIDDEN)], rows)


def write(comparison: str, folder: Path, names: list[str]) -> str:
    files = [folder / f"{name}.json" for name in names]
    results = [json.loads(file.read_text()) for file in files if file.exists()]
    writers = {work.__name__: work for work in (stories, jumps, ablations, pairs, code)} | {"taught": pairs}
    text = writers[comparison](results, folder)
    (folder / "tables.md").write_text(text + "\n", encoding="utf-8")
    return text
