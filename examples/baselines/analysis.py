"""The paper's two analysis plots, which need no training: python analysis.py FOLDER"""

import sys
from pathlib import Path

import torch
from geodesics import FisherRao, Linear
from matplotlib.figure import Figure
from torch import Tensor

from hf_klflow.flow.geodesic import MAX_TIME, Geodesic, noisy_state, simplex_evidence

BETA = 0.01


def kl_point(x_0: Tensor, tokens: Tensor, t: Tensor) -> Tensor:
    return ((1 - t.clamp(max=MAX_TIME)) * noisy_state(x_0, tokens, Geodesic(x_0.shape[-1], BETA).level(t))).softmax(-1)


PATHS = {"linear": Linear.method.point, "Fisher-Rao": FisherRao.method.point, "KL": kl_point}


def _noise(draws: int, size: int) -> Tensor:
    return torch.nn.functional.normalize(torch.empty(draws, size).exponential_().clamp(min=1e-12), p=1)


def divergence_along(path: str, size: int, times: Tensor, draws: int = 200) -> list[float]:
    """The mean of KL(x_1 ‖ x_t) = -log x_t[y], for the one-hot x_1."""
    x_0, tokens = _noise(draws, size), torch.zeros(draws, dtype=torch.long)
    return [-PATHS[path](x_0, tokens, t.expand(draws, 1))[:, 0].log().mean().item() for t in times]


def posterior_against_evidence(prior: Tensor, times: Tensor, draws: int = 400) -> list[float]:
    """The mean of KL(exact posterior ‖ its evidence term alone), for tokens drawn from `prior`."""
    x_0, tokens, values = _noise(draws, len(prior)), torch.multinomial(prior, draws, replacement=True), []
    for t in times:
        evidence = simplex_evidence(kl_point(x_0, tokens, t), t, Geodesic(len(prior), BETA).level(t)).log_softmax(-1)
        posterior = (evidence + prior.log()).softmax(-1)
        values.append((torch.xlogy(posterior, posterior) - posterior * evidence).sum(-1).mean().item())
    return values


def main(folder: Path) -> None:
    torch.manual_seed(0)
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    *panels, last = figure.subplots(1, 3)
    times = torch.linspace(0, 1, 101)
    for axes, size in zip(panels, (10, 10_000), strict=True):
        for path in PATHS:
            axes.plot(times, values := divergence_along(path, size, times), label=path)
            print(f"V = {size}, {path}: KL(x_1 ‖ x_t) is {values[0]:.2f} at t = 0 and {values[10]:.2f} at t = 0.1")
        axes.set(xlabel="t", ylabel="KL(x₁ ‖ xₜ)", title=f"V = {size:,}")
        axes.legend()
    size, times = 50_257, torch.linspace(0, 0.4, 11)
    ranks = torch.arange(1.0, size + 1)
    for name, weights in {"point mass": (ranks == 1).float(), "Zipf": 1 / ranks, "uniform": torch.ones(size)}.items():
        last.plot(times, values := posterior_against_evidence(weights / weights.sum(), times), label=name)
        print(f"{name} prior: the divergence is {values[0]:.2f} at t = 0 and {values[7]:.2f} at t = 0.28")
    last.axvline(0.28, color="grey", linestyle=":")
    last.set(xlabel="t", ylabel="KL(posterior ‖ evidence alone)", title=f"V = {size:,}")
    last.legend(title="prior")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "analysis.png", dpi=110)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
