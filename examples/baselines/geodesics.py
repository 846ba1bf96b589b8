"""The paper's two other paths from Dirichlet noise to a token: the straight line and the Fisher-Rao geodesic.

Both use the paper's direct denoiser and loss, and its samplers: an Euler step along the expected velocity ("basic"),
or a drawn token and fresh noise ("sampling"). Times are even in t, up to `max_flow_time`.
"""

from collections.abc import Iterator

import torch
from common import model_class
from torch import Tensor

from hf_klflow.flow.noise import exponential_rows, fork, uniform
from hf_klflow.flow.samplers.hybrid import before_switch
from hf_klflow.generation.flow_run import FlowPreview
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser


def dirichlet(keys: Tensor, codes: Tensor) -> Tensor:
    noise = exponential_rows(keys, codes)
    return noise.div_(noise.sum(-1, keepdim=True))


class LinearMethod:
    @staticmethod
    def point(x_0: Tensor, tokens: Tensor, t: Tensor) -> Tensor:
        """x_t = (1 - t) x_0 + t δ_y. Shapes: [n, vocab], [n], [n, 1]."""
        return ((1 - t) * x_0).scatter_add_(-1, tokens[:, None], t)

    @staticmethod
    def advance(x_t: Tensor, probs: Tensor, share: float) -> Tensor:
        """Moves `share` of the remaining way, along the mean over y ~ probs of the paths to δ_y."""
        return x_t.lerp(probs, share)

    def loss(self, denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
        seeds = denoiser.batch.keys
        times = denoiser.flow.last_time * uniform(fork(seeds, 0))
        keys, t = denoiser.batch.position_keys(fork(seeds, 1)), times[denoiser.batch.rows, None]
        embedded = denoiser.parts.soft_embedding(
            lambda i: self.point(dirichlet(keys[i], denoiser.parts.codes), targets[i], t[i]), len(t)
        )
        return denoiser.parts.head.loss(denoiser.hidden(embedded, None, times), targets, None, denoiser.parts.fuse)

    def bound(self, denoiser: Denoiser, targets: Tensor, num_draws: int) -> Tensor:
        raise ValueError("This baseline has no likelihood.")

    def follow(
        self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, previews: bool
    ) -> Iterator[FlowPreview]:
        seeds, settings = denoiser.batch.keys, token_sampler.settings
        switch_time = {"basic": 1.0, "hybrid": settings.switch_time}.get(settings.sampler, 0.0)
        keys, h = denoiser.batch.position_keys(seeds), denoiser.flow.last_time / steps
        x_t = dirichlet(keys, denoiser.parts.codes)
        for step in range(steps):
            t, times = step * h, torch.full_like(seeds, step * h, dtype=torch.float32)
            hidden = denoiser.hidden(denoiser.parts.soft_embedding(x_t.__getitem__, len(x_t)), None, times)
            logits = token_sampler.logits(denoiser.parts.head(hidden), None, slice(None))
            yield FlowPreview(logits.max(-1).indices)
            if before_switch(t, switch_time):
                x_t = self.advance(x_t, logits.softmax(-1), h / (1 - t))
            else:
                tokens = token_sampler.draw(logits, uniform(fork(fork(keys, step), 0)), slice(None))
                x_t = self.point(
                    dirichlet(fork(fork(keys, step), 1), denoiser.parts.codes),
                    tokens,
                    times[denoiser.batch.rows, None] + h,
                )


class FisherRaoMethod(LinearMethod):
    """Under the Fisher-Rao metric the simplex is a sphere: sqrt(x) moves along a great circle."""

    @staticmethod
    def point(x_0: Tensor, tokens: Tensor, t: Tensor) -> Tensor:
        root = x_0.sqrt()
        angle = root.gather(-1, tokens[:, None]).clamp(max=1 - 1e-6).acos()
        root = (torch.sin((1 - t) * angle) / angle.sin() * root).scatter_add_(
            -1, tokens[:, None], torch.sin(t * angle) / angle.sin()
        )
        return root.square_()

    @staticmethod
    def advance(x_t: Tensor, probs: Tensor, share: float) -> Tensor:
        root = x_t.sqrt().clamp(max=1 - 1e-6)
        pull = (
            probs * root.acos() * (1 - root.square()).rsqrt()
        )  # the logarithm map to δ_i is θ / sin θ (δ_i - cos θ root)
        velocity = share * (pull - (pull * root).sum(-1, keepdim=True) * root)
        speed = velocity.norm(dim=-1, keepdim=True)
        moved = (speed.cos() * root + torch.sinc(speed / torch.pi) * velocity).square()
        return moved / moved.sum(-1, keepdim=True)


Linear = model_class(LinearMethod())
FisherRao = model_class(FisherRaoMethod())
