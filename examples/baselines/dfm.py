"""Discrete Flow Matching with the mask source and a linear schedule (Gat et al., 2024).

At time t each token is revealed with probability t. The network predicts the masked ones, and the sampler reveals a
masked token with probability h / (1 - t) in a step of size h. The corrector also masks revealed tokens again, and
reveals that many more, which keeps the marginals and lets the model revise.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from common import cross_entropy, model_class
from torch import Tensor

from hf_klflow.flow.noise import fork, uniform
from hf_klflow.generation.flow_run import FlowPreview
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser

LAST_TIME = 0.999
ORDER_NOISE = 4.5


def hidden_states(denoiser: Denoiser, tokens: Tensor, revealed: Tensor, times: Tensor) -> Tensor:
    """A masked position gets the model's learned "unknown" vector and nothing else, or a parent's mask token."""
    parts = denoiser.parts
    if parts.parent is not None:
        mean, peak = parts.prior_embedding
        mixed = torch.where(revealed[:, None], F.embedding(tokens, parts.table), mean)
        return denoiser.hidden((mixed, torch.where(revealed, 1.0, peak)), None, times)
    return denoiser.hidden(
        (F.embedding(tokens, denoiser.parts.table) * revealed[:, None], revealed.float()), None, times
    )


def _ranks(denoiser: Denoiser, values: Tensor, among: Tensor) -> Tensor:
    """For each open position, the share of its row's positions `among` these that have a higher value."""
    batch = denoiser.batch
    higher = (batch.spread(values)[batch.rows] > values[:, None]) & (others := batch.spread(among)[batch.rows])
    return (higher.sum(-1) + 0.5) / others.sum(-1)


class DFMMethod:
    corrector = 0.0  # the rate at which revealed tokens are masked again
    surest_first = False  # whether a step reveals the likeliest of its draws, as MaskGIT does, or a random few

    @staticmethod
    def _masked_loss(denoiser: Denoiser, hidden: Tensor, targets: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The sum to train on, and the integrand of the bound for each masked token."""
        total, nll = cross_entropy(denoiser, hidden, targets)
        return total, nll / (1 - times)

    @staticmethod
    def _mass(logits: Tensor) -> Tensor | float:
        """The total rate out of the mask, relative to the schedule's."""
        return 1.0

    def _at(self, denoiser: Denoiser, targets: Tensor, times: Tensor, seeds: Tensor) -> tuple[Tensor, Tensor]:
        masked = uniform(denoiser.batch.position_keys(seeds)) > times[denoiser.batch.rows]
        hidden = hidden_states(denoiser, targets, ~masked, times)
        total, each = self._masked_loss(denoiser, hidden[masked], targets[masked], times[denoiser.batch.rows][masked])
        return total, each.new_zeros(denoiser.batch.count).masked_scatter_(masked, each.detach())

    def loss(self, denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
        seeds = denoiser.batch.keys
        return self._at(denoiser, targets, LAST_TIME * uniform(fork(seeds, 0)), fork(seeds, 1))

    def bound(self, denoiser: Denoiser, targets: Tensor, num_draws: int) -> Tensor:
        """The evidence lower bound, with one draw in each of `num_draws` equal strata of t."""
        nats, seeds = 0, denoiser.batch.keys
        for index in range(num_draws):
            times = LAST_TIME * (index + uniform(fork(fork(seeds, 0), index))) / num_draws
            nats = nats + self._at(denoiser, targets, times, fork(fork(seeds, 1), index))[1] / num_draws
        return denoiser.batch.spread(nats).sum(-1)

    def follow(
        self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, previews: bool
    ) -> Iterator[FlowPreview]:
        seeds, everywhere = denoiser.batch.keys, slice(None)
        keys = denoiser.batch.position_keys(seeds)
        tokens, revealed = torch.zeros_like(keys), torch.zeros_like(keys, dtype=torch.bool)
        for step in range(steps):
            t, last = step / steps, step == steps - 1
            hidden = hidden_states(denoiser, tokens, revealed, torch.full_like(seeds, t, dtype=torch.float32))
            head = denoiser.parts.head(hidden)
            logits = token_sampler.logits(head, denoiser.prior, everywhere)
            # The share of revealed tokens to mask again; no more than the masked ones can make up for.
            again = 0.0 if last or not step else min(self.corrector / steps, (1 - t - 1 / steps) / t)
            chance = (
                1.0
                if last
                else (1 / steps + again * t)
                / (1 - t)
                * self._mass(token_sampler.ban(head + denoiser.prior, everywhere))
            )
            coin = uniform(fork(fork(keys, step), 0))
            drawn = token_sampler.draw(logits, uniform(fork(fork(keys, step), 1)), everywhere)
            if self.surest_first and not last:  # MaskGIT's noise on the order falls with time
                noise = (1 - t) * ORDER_NOISE * -(-coin.log()).log()
                sureness = logits.log_softmax(-1).gather(-1, drawn[:, None])[:, 0] + noise
                coin = torch.where(revealed, coin, _ranks(denoiser, sureness, ~revealed))
            tokens = torch.where(revealed, tokens, drawn)
            revealed = torch.where(revealed, coin > again, coin <= chance)
            yield FlowPreview(tokens)


DFM = model_class(DFMMethod())
