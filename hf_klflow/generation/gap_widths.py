"""Chooses the length of a fill for a masked parent, which has no filler to end one with.

One network call tries 1, 2, 3... masks in the gap, as its rows. The width whose tokens the parent is surest of wins.
"""

import itertools
import math
from collections.abc import Callable

import torch

from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.batch import Batch
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import Canvas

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


def surest_width(parts: ModelParts, sequence: SequenceState, canvas: Callable[[int], Canvas]) -> int:
    if sequence.budget == 1:
        return 1
    blocks = [BlockState(sequence, canvas(width)) for width in widths_to_try(sequence.budget)]
    return len(max(top_probabilities(parts, blocks), key=sureness))
