"""Chooses the length of a fill for a masked parent, which has no filler to end one with.

One network call tries 1, 2, 3... masks in the gap, as its rows. The width whose tokens the parent is surest of wins.
"""

import itertools
import math
from collections.abc import Callable

import torch

from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.gaps.window import Window
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.batch import Batch
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import TEXT, Canvas

CONTEXT_TOKENS = 128  # what a masked parent with no training reads around a gap
EVERY_WIDTH_UP_TO = 8
# Wider gaps are tried at this ratio, so that the total work is linear in the widest.
GROWTH = 1.25


def widths_to_try(widest: int) -> list[int]:
    widths = list(range(1, min(widest, EVERY_WIDTH_UP_TO) + 1))
    while widths[-1] < widest:
        widths.append(min(widest, math.ceil(widths[-1] * GROWTH)))
    return widths


def top_probabilities(parts: ModelParts, blocks: list[BlockState]) -> list[list[float]]:
    """For each blank of each block, the probability of the likeliest token that may stand there."""
    denoiser = bind(parts, Batch.of([block.canvas for block in blocks], parts.device))
    token_sampler = TokenSampler.of(denoiser, blocks)
    nothing = torch.zeros_like(denoiser.batch.rows)
    tiles = itertools.chain.from_iterable(parts.head.tiles(denoiser.masked_hidden(nothing, nothing.bool())))
    tops = [
        token_sampler.ban(denoiser.logits(head, denoiser.prior).softmax(-1), tile, 0.0).amax(-1) for tile, head in tiles
    ]
    flat = iter(torch.cat(tops).tolist())
    return [list(itertools.islice(flat, block.canvas.count)) for block in blocks]


def sureness(tops: list[float]) -> float:
    return sum(tops) / len(tops)


def surest_width(parts: ModelParts, block: Callable[[int], BlockState], widest: int) -> int:
    if widest == 1:
        return 1
    return len(max(top_probabilities(parts, list(map(block, widths_to_try(widest)))), key=sureness))


def masks_between(parts: ModelParts, window: Window, width: int) -> Canvas:
    """A gap as a masked parent knows its masks."""
    parent = parts.parent
    assert parent is not None and parent.mask_token_id is not None
    closing = [] if parent.close_token_id is None else [parent.close_token_id]
    canvas = Canvas().give(parts.layout.started([]) + window.description + window.before, TEXT)
    return canvas.open([parent.mask_token_id] * width, TEXT).give(window.after + closing, TEXT)
