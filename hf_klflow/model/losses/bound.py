"""An upper bound on the negative log-likelihood, for any denoiser p and end level S (derived in `docs/method.md`):

-log p(y) ≤ ∫₀ˢ (1 - e⁻ˢ) E Σ_k Σ_i z_ki ([i = y_k] - p_ki)² ds  +  E Σ_k -log p_k(y_k) at level S
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from hf_klflow.flow.geodesic import evidence, noisy_state, signal_level
from hf_klflow.flow.noise import exponential_rows, fork, uniform
from hf_klflow.network.denoiser import Denoiser

DRAWS_PER_END_DRAW = 8  # the last term is small and varies little, so it gets fewer network calls


def bound_integrand(log_z: Tensor, probs: Tensor, tokens: Tensor, level: Tensor) -> Tensor:
    """(1 - e⁻ˢ) Σ_i z_i ([i = y] - p_i)². Shapes: [n, vocab], [n, vocab], [n], [n, 1] -> [n]."""
    error = probs.scatter(-1, tokens[:, None], probs.gather(-1, tokens[:, None]) - 1)
    return (evidence(log_z, level) * error.square_()).sum(-1)


def _predictions(
    denoiser: Denoiser, targets: Tensor, levels: Tensor, seeds: Tensor
) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
    """Tile by tile: the rows, their level, a state drawn at it, and the denoiser's logits."""
    batch = denoiser.batch
    parts = denoiser.parts
    keys = batch.position_keys(seeds)
    level = levels[batch.rows]
    times = denoiser.flow.path.time(levels)
    scores = denoiser.noisy_scores(targets, level, keys)
    embedded = denoiser.embed(scores)
    hidden = denoiser.hidden(embedded, None, times)
    if denoiser.flow.self_conditioning:  # two passes, so that p is a function of the state alone
        hidden = denoiser.hidden(embedded, denoiser.predicted_embedding(hidden, scores), times)
    for chunk in parts.head.tiles(hidden):
        for tile, head in chunk:
            log_z = noisy_state(exponential_rows(keys[tile], parts.codes), targets[tile], level[tile, None])
            yield tile, level[tile, None], log_z, denoiser.logits(head, denoiser.scores(log_z, level[tile, None]))


def nll_bound(denoiser: Denoiser, targets: Tensor, num_draws: int) -> Tensor:
    """The bound for each sequence [batch], with one draw in each of `num_draws` equal strata of s."""
    flow = denoiser.flow
    seeds = denoiser.batch.keys
    end_time = flow.path.time_of_margin(100)
    if not flow.posterior:  # without the evidence term, a network is of no use past the times it has seen
        end_time = min(end_time, flow.last_time)
    end = signal_level(torch.full(seeds.shape, end_time, device=seeds.device), flow.path.gap)
    nats = torch.zeros(len(targets), device=seeds.device)
    for draw in range(num_draws):
        levels = end * (draw + uniform(fork(fork(seeds, 0), draw))) / num_draws
        for tile, level, log_z, logits in _predictions(denoiser, targets, levels, fork(fork(seeds, 1), draw)):
            nats[tile] += end[0] / num_draws * bound_integrand(log_z, logits.softmax(-1), targets[tile], level)
    end_draws = -(-num_draws // DRAWS_PER_END_DRAW)
    for draw in range(end_draws):
        for tile, _, _, logits in _predictions(denoiser, targets, end, fork(fork(seeds, 2), draw)):
            nats[tile] -= logits.log_softmax(-1).gather(-1, targets[tile, None])[:, 0] / end_draws
    return denoiser.batch.spread(nats).sum(-1)
