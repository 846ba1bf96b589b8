"""The lanes sampler: in each step, every lane that is still open draws its next token.

A token goes from blank to certain at once, so this is no point of the paper's geodesic in between, and needs no state.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch

from hf_klflow.flow.noise import fork, host_uniform
from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.pages import Page
from hf_klflow.network.batch import upload
from hf_klflow.network.denoiser import Denoiser, Written


def _draw(
    denoiser: Denoiser, chooser: Chooser, hidden: torch.Tensor, places: list[int], quantiles: list[float], drafts: bool
) -> tuple[list[int], list[float]]:
    """A token for each of the open positions `places`, and with `drafts` its probability."""
    rows, draws = upload(places, hidden.device), upload(quantiles, hidden.device, torch.float32)
    tokens, confidence = [], []
    for tile, head in itertools.chain.from_iterable(denoiser.parts.head.tiles(hidden)):
        logits = chooser.logits(head, denoiser.prior, rows[tile])
        tokens.append(chooser.draw(logits, draws[tile], rows[tile]))
        if drafts:
            confidence += logits.softmax(-1).gather(-1, tokens[-1][:, None])[:, 0].tolist()
    return torch.cat(tokens).tolist(), confidence or [1.0] * len(places)


def follow_lanes(denoiser: Denoiser, chooser: Chooser, pages: Sequence[Page], drafts: bool) -> Iterator[None]:
    """Writes on the pages, and yields after each network call. A page whose output is done is left alone."""
    firsts = list(itertools.accumulate((page.canvas.count for page in pages), initial=0))
    written: list[Written] = []
    for offset in itertools.count():
        live = [
            (row, page, lane, sum(page.widths[:lane]) + offset)
            for row, page in enumerate(pages)
            for lane in page.lanes()
            if not (page.output.done or page.is_closed(lane))
        ]
        if not live:
            return
        wanted = [(row, page.canvas.slots[lane].start + offset) for row, page, lane, _ in live]
        hidden = denoiser.lane_step(offset + 1, written, wanted)
        places = [firsts[row] + rank for row, _, _, rank in live]
        quantiles = [host_uniform(fork(page.seed, rank)) for _, page, _, rank in live]
        tokens, confidence = _draw(denoiser, chooser, hidden, places, quantiles, drafts)
        for (_, page, lane, _), token, probability in zip(live, tokens, confidence, strict=True):
            page.add(lane, token, probability)
        written = [  # a lane after an empty one never was
            Written(row, column, token, page.canvas.roles[column], offset + 1 == page.widths[lane])
            for (row, column), (_, page, lane, _), token in zip(wanted, live, tokens, strict=True)
            if not page.filler or lane in page.lanes()
        ]
        yield
