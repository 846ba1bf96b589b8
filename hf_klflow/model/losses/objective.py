"""The training objective: the paper's denoising NLL at a random time on the geodesic."""

import torch
from torch import Tensor

from hf_klflow.flow.noise import fork, host_uniform, uniform
from hf_klflow.network.batch import first_true, upload
from hf_klflow.network.denoiser import Denoiser, Embedded
from hf_klflow.network.vocabulary.tiles import Rows


@torch.compiler.disable
@torch.no_grad()
def _first_prediction(denoiser: Denoiser, embedded: Embedded, noisy: tuple[Tensor, ...], times: Tensor) -> Tensor:
    """Self-conditioning's input: p @ W for half of the sequences, and zeros for the others."""
    batch = denoiser.batch
    conditioned = [row.open > 0 and host_uniform(fork(row.seed, 2)) <= 0.5 for row in batch.row_info]
    # The pass always runs, because sharded processes must all enter the backbone the same number of times.
    first = next(index for index, row in enumerate(batch.row_info) if row.open)
    runs = [chosen or row == first for row, chosen in enumerate(conditioned)]
    rows = [row for row, chosen in enumerate(runs) if chosen]
    part = type(denoiser)(denoiser.parts, batch.select(rows))
    inside = first_true(upload(runs, batch.device, torch.bool)[batch.rows], part.batch.count)
    hidden = part.hidden((embedded[0][inside], embedded[1][inside]), None, times[upload(rows, batch.device)])
    predicted = part.predicted_embedding(hidden, part.noisy_scores(*(tensor[inside] for tensor in noisy)))
    torch.clear_autocast_cache()  # casts cached during this pass carry no gradient
    previous = predicted.new_zeros(embedded[0].shape).index_copy_(0, inside, predicted)
    return previous * upload(conditioned, batch.device, torch.bool)[batch.rows, None]


@torch.compiler.disable
@torch.no_grad()
def _idle_pass(denoiser: Denoiser, times: Tensor) -> None:
    Denoiser(denoiser.parts, denoiser.batch.select([0])).hidden(None, None, times[:1])
    torch.clear_autocast_cache()


def touch(denoiser: Denoiser, hidden: Tensor) -> Tensor:
    """Zero, as a function of every weight that this batch may leave out. All processes need all gradients."""
    parts = denoiser.parts
    head = denoiser.parts.head
    used = [
        hidden[:0],
        parts.embed_roles(denoiser.batch.input_ids[0, :0]),
        *([] if len(hidden) else [head.weight, head.bias]),
    ]
    for module, width in ((parts.unknown_proj, 1), (parts.previous_proj, hidden.shape[-1]), (parts.jump_proj, 2)):
        used.append(None if module is None else module(hidden.new_zeros(1, width, dtype=parts.dtype)))
    return torch.stack([0 * tensor[:1].sum().float().to(hidden.device) for tensor in used if tensor is not None]).sum()


def noisy_pass(denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Rows | None]:
    """Hidden states at the open positions and then at the scored ones, and the scores of the noise around `targets`.

    A sequence's seed fixes its time and noise. A position in a lane is at time 0 until its step, and then certain.
    """
    flow = denoiser.flow
    batch = denoiser.batch
    parts = denoiser.parts
    levels = flow.path.spread(uniform(fork(batch.keys, 0)), flow.last_time, flow.time_schedule)
    times = flow.path.time(levels) * batch.is_open.any(-1)
    parts.read_out()
    embedded = None
    previous = None
    scores = None
    if batch.count:
        blank = uniform(batch.position_keys(fork(batch.keys, 3))) <= flow.blank_share
        noisy = (targets, levels[batch.rows].masked_fill(blank, 0), batch.position_keys(fork(batch.keys, 1)))
        scores = denoiser.noisy_scores(*noisy)
        embedded = denoiser.embed(scores)
        previous = _first_prediction(denoiser, embedded, noisy, times) if flow.self_conditioning else None
    elif flow.self_conditioning:  # sharded processes must all enter the backbone the same number of times
        _idle_pass(denoiser, times)
    rows, columns = (torch.cat(pair) for pair in zip(batch.where, batch.scored, strict=True))
    return denoiser.hidden(embedded, previous, times, (rows, columns)), scores


def denoising_loss(denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The summed NLL of `targets` [count] and of any scored positions, and each token's, in that order."""
    batch = denoiser.batch
    parts = denoiser.parts
    hidden, scores = noisy_pass(denoiser, targets)
    results = [(touch(denoiser, hidden), torch.zeros(0, device=batch.device))]
    if batch.count:
        offset = scores if denoiser.flow.posterior else None
        results.append(parts.head.loss(hidden[: batch.count], targets, offset, parts.fuse))
    if len(hidden) > batch.count:
        results.append(denoiser.blank_loss(hidden[batch.count :]))
    return torch.stack([total for total, _ in results]).sum(), torch.cat([each for _, each in results])
