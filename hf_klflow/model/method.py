"""What makes a model KL-Flow. The baselines in `examples/` are other methods, on the same canvases and trainer."""

from collections.abc import Iterator
from typing import Protocol

from torch import Tensor

from hf_klflow.generation.flow_run import FlowPreview, follow_flow
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.model.losses.bound import nll_bound
from hf_klflow.model.losses.objective import denoising_loss
from hf_klflow.network.denoiser import Denoiser


class Method(Protocol):
    """`targets` is the token at each open position of the denoiser's batch [count]."""

    def loss(self, denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The sum to train on, and each position's part [count]."""

    def bound(self, denoiser: Denoiser, targets: Tensor, num_draws: int) -> Tensor:
        """An upper bound on each sequence's negative log-likelihood [batch]."""

    def follow(
        self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, previews: bool
    ) -> Iterator[FlowPreview | None]:
        """Writes the open positions. Yields after each network call, and must give tokens after the last."""


class KLFlow:
    loss = staticmethod(denoising_loss)
    bound = staticmethod(nll_bound)
    follow = staticmethod(follow_flow)
