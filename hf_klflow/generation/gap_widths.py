"""Chooses the length of a fill for a masked parent, which has no filler to end one with.

One network call tries 1, 2, 3... masks in the gap, as its rows. The width whose tokens the parent is surest of wins.
"""

import itertools
import math
from collections.abc import Callable

import torch

from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.outputs import Output
from hf_klflow.generation.pages import Page
from hf_klflow.network.batch import Batch
from hf_klflow.network.converted import bind
from hf_klflow.network.parts import Parts
from hf_klflow.text.canvas import Canvas

EVERY_WIDTH_UP_TO = 8
GROWTH = 1.25  # of the wider ones, so that all the widths together grow no faster than the widest


def widths_to_try(widest: int) -> list[int]:
    widths = list(range(1, min(widest, EVERY_WIDTH_UP_TO) + 1))
    while widths[-1] < widest:
        widths.append(min(widest, math.ceil(widths[-1] * GROWTH)))
    return widths


def top_probabilities(parts: Parts, pages: list[Page]) -> list[list[float]]:
    """For each blank of each page, the probability of the likeliest token that may stand there."""
    denoiser = bind(parts, Batch.of([page.canvas for page in pages], parts.device))
    chooser, nothing = Chooser.of(denoiser, pages), torch.zeros_like(denoiser.batch.rows)
    tiles = itertools.chain.from_iterable(parts.head.tiles(denoiser.masked_hidden(nothing, nothing.bool())))
    tops = [chooser.ban(denoiser.logits(head, denoiser.prior).softmax(-1), tile, 0.0).amax(-1) for tile, head in tiles]
    flat = iter(torch.cat(tops).tolist())
    return [list(itertools.islice(flat, page.canvas.count)) for page in pages]


def sureness(tops: list[float]) -> float:
    return sum(tops) / len(tops)


def surest_width(parts: Parts, output: Output, canvas: Callable[[int], Canvas]) -> int:
    if output.budget == 1:
        return 1
    pages = [Page(output, canvas(width)) for width in widths_to_try(output.budget)]
    return len(max(top_probabilities(parts, pages), key=sureness))
