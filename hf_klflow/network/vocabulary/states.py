"""The two forms of the state at the open positions. Each gives the rows that need work, and their scores."""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.flow.geodesic import evidence, noisy_state
from hf_klflow.flow.noise import exponential_rows
from hf_klflow.network.denoiser import Denoiser, Embedded
from hf_klflow.network.vocabulary.tiles import Rows, chunks, tiles

KEPT_SCORES = 2**21  # elements. A step reads its scores twice, and so few are not worth making twice.


def _kept(rows: Rows) -> Rows:
    made = functools.cache(lambda start, stop: rows(slice(start, stop)))
    return lambda tile: made(tile.start, tile.stop)


class DenseState:
    """log z itself [count, vocab], for the steps that move it. It starts as fresh noise around `tokens`."""

    def __init__(self, denoiser: Denoiser, tokens: Tensor, keys: Tensor, level: Tensor) -> None:
        self.denoiser = denoiser
        self.level = level
        codes = denoiser.parts.codes
        self.live = torch.arange(len(keys), device=keys.device)
        self.log_z = torch.empty(len(keys), len(codes), dtype=torch.float32, device=keys.device)
        for chunk in chunks(len(keys), len(codes), keys.device):
            for tile, _ in tiles(chunk, len(codes), keys.device):
                self.log_z[tile] = noisy_state(exponential_rows(keys[tile], codes), tokens[tile], level)

    def log_z_at(self, tile: slice) -> Tensor:
        return self.log_z[tile]

    def scores(self, tile: slice) -> Tensor:
        return self.denoiser.scores(self.log_z[tile], self.level)

    def embed(self) -> Embedded:
        return self.denoiser.embed(self.scores)

    def complete(self, pieces: list[Tensor], as_embeddings: bool = False) -> Tensor:
        return torch.cat(pieces)


class DrawnState:
    """Fresh noise around `tokens`, as a `sampling` step leaves it. It is made from `keys` on demand, not stored.

    A position is settled when its token's own score leads the largest noise by `margin` nats. The network is taken
    not to overturn that, so the position keeps its token through the step, and costs no vocabulary-sized work.
    """

    def __init__(self, denoiser: Denoiser, tokens: Tensor, keys: Tensor, level: Tensor, margin: float | None) -> None:
        self.parts = denoiser.parts
        self.tokens = tokens
        self.keys = keys
        self.level = level
        codes = denoiser.parts.codes
        prior = denoiser.prior
        self.live = torch.arange(len(keys), device=keys.device)
        if margin is not None and prior is not None:
            own = evidence(exponential_rows(keys, codes[tokens, None])[:, 0].log() + level, level)
            self.live = (own + prior[tokens] - prior.max() - math.log(len(codes)) < margin).nonzero()[:, 0]
        self.scores = denoiser.noisy_scores(tokens[self.live], level.expand(len(self.live)), keys[self.live])
        if len(self.live) * len(codes) <= KEPT_SCORES:
            self.scores = _kept(self.scores)

    def log_z_at(self, tile: slice) -> Tensor:
        rows = self.live[tile]
        return noisy_state(exponential_rows(self.keys[rows], self.parts.codes), self.tokens[rows], self.level)

    def embed(self) -> Embedded:
        mixed = F.embedding(self.tokens, self.parts.table)
        peak = torch.ones(len(mixed), device=mixed.device)
        if len(self.live):
            live_mixed, peak[self.live] = self.parts.soft_embedding(
                lambda tile: self.scores(tile).softmax(-1), len(self.live)
            )
            mixed[self.live] = live_mixed.to(mixed.dtype)
        return mixed, peak

    def complete(self, pieces: list[Tensor], as_embeddings: bool = False) -> Tensor:
        """Tokens, or their embeddings, for all rows: `pieces` for the live ones, and what they hold for the settled."""
        whole = F.embedding(self.tokens, self.parts.table) if as_embeddings else self.tokens.clone()
        return whole.index_copy_(0, self.live, torch.cat(pieces).to(whole.dtype)) if pieces else whole
