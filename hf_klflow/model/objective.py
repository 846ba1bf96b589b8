"""The training objective: the paper's denoising NLL at a random time on the geodesic."""

import torch
from torch import Tensor

from hf_klflow.flow.noise import fork, heads, uniform
from hf_klflow.network.batch import first_true, upload
from hf_klflow.network.denoiser import Denoiser, Embedded


@torch.compiler.disable
@torch.no_grad()
def _first_prediction(denoiser: Denoiser, embedded: Embedded, noisy: tuple[Tensor, ...], times: Tensor) -> Tensor:
    """Self-conditioning's input: p @ W for half of the sequences, and zeros for the others."""
    batch = denoiser.batch
    conditioned = [heads(fork(seed, 2)) for seed in batch.seeds]
    # The pass always runs, because sharded processes must all enter the backbone the same number of times.
    first = next(row for row, count in enumerate(batch.counts) if count)
    runs = [chosen or row == first for row, chosen in enumerate(conditioned)]
    rows = [row for row, chosen in enumerate(runs) if chosen]
    part = type(denoiser)(denoiser.parts, batch.select(rows))
    inside = first_true(upload(runs, batch.device, torch.bool)[batch.rows], part.batch.count)
    hidden = part.hidden((embedded[0][inside], embedded[1][inside]), None, times[upload(rows, batch.device)])
    predicted = part.predicted_embedding(hidden, part.noisy_scores(*(tensor[inside] for tensor in noisy)))
    torch.clear_autocast_cache()  # casts cached during this pass carry no gradient
    previous = predicted.new_zeros(embedded[0].shape).index_copy_(0, inside, predicted)
    return previous * upload(conditioned, batch.device, torch.bool)[batch.rows, None]


def denoising_loss(denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The summed NLL of `targets` [count], and each token's. A sequence's seed fixes its time and noise."""
    recipe, batch, parts = denoiser.recipe, denoiser.batch, denoiser.parts
    levels = recipe.path.spread(uniform(fork(batch.keys, 0)), recipe.last_time, recipe.time_schedule)
    times = recipe.path.time(levels)
    blank = uniform(batch.position_keys(fork(batch.keys, 3))) <= recipe.blank_share
    noisy = (targets, levels[batch.rows].masked_fill(blank, 0), batch.position_keys(fork(batch.keys, 1)))
    scores = denoiser.noisy_scores(*noisy)
    embedded = denoiser.embed(scores)
    head = parts.head  # read out here, where it gets a gradient
    previous = _first_prediction(denoiser, embedded, noisy, times) if recipe.self_conditioning else None
    hidden = denoiser.hidden(embedded, previous, times)
    return head.loss(hidden, targets, scores if recipe.posterior else None, parts.fuse)
