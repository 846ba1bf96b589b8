"""The KL geodesic from Dirichlet noise to a token, in the form to compute it (derived in `docs/method.md`).

With E_i ~ Exp(1) and the clean token y, the paper's x_t is softmax((1 - t) log z) for the energies
z_i = E_i exp(s [i = y]). The signal level s grows from 0 to infinity as t goes from 0 to 1. States are float32.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hf_klflow.flow.checks import check_points, check_times, check_tokens

MAX_TIME = 1 - 1e-5
# Caps log z inside `exp` and nowhere else: capping s itself would send x_t back to uniform late on the path.
LOG_ENERGY_CAP = 30.0
TIME_SCHEDULES = ("reveal", "signal", "time", "log")


@dataclass(frozen=True)
class Geodesic:
    """The path from noise to a token, for a model's `config.vocab_size` and `config.beta`.

    It converts between the flow time t and the signal level s, gives the points on the way, and what they say.
    """

    vocab_size: int
    beta: float = 0.01

    @property
    def gap(self) -> float:
        """Δ, the logit gap of the smoothed one-hot x_1."""
        return math.log(self.vocab_size / self.beta - self.vocab_size + 1)

    def level(self, time: Tensor | float) -> Tensor:
        """s = t Δ / (1 - t)."""
        time = time if isinstance(time, Tensor) else torch.tensor(time)
        check_times("time", time)
        return signal_level(time, self.gap)

    def time(self, level: Tensor) -> Tensor:
        """t = s / (s + Δ)."""
        return level / (level + self.gap)

    def _at_each_position(self, time: Tensor | float, points: Tensor) -> Tensor:
        """`time` is one number, or has the first dimensions of `points`, such as one for each sequence."""
        time = torch.as_tensor(time, device=points.device)
        check_times("time", time)
        shape = time.shape + (1,) * (points.ndim - time.ndim)
        sizes = (*points.shape[:-1], 1)
        if len(shape) > len(sizes) or any(own not in (1, size) for own, size in zip(shape, sizes, strict=True)):
            raise ValueError(
                f"time must be one number, or have the first dimensions of the positions {list(points.shape[:-1])}, "
                f"but has the shape {list(time.shape)}."
            )
        return time.reshape(shape)

    def interpolate(self, x_0: Tensor, tokens: Tensor, time: Tensor | float) -> Tensor:
        """x_t ∝ x_0^(1 - t) x_1^t, where x_1 is the token smoothed by β. Shapes: x_0 [..., vocab], tokens [...]."""
        check_points("x_0", x_0, self.vocab_size)
        check_tokens("tokens", tokens, self.vocab_size)
        if tokens.shape != x_0.shape[:-1]:
            raise ValueError(f"tokens must have the shape {list(x_0.shape[:-1])}, but have {list(tokens.shape)}.")
        time = self._at_each_position(time, x_0)
        is_token = tokens[..., None] == torch.arange(self.vocab_size, device=x_0.device)
        return (torch.xlogy(1 - time, x_0.clamp(min=0)) + time * self.gap * is_token).softmax(-1)

    def posterior(self, x_t: Tensor, time: Tensor | float, prior: Tensor | None = None) -> Tensor:
        """The exact p(x_1 | x_t) of each position by itself [..., vocab]. `prior` is p(x_1), by default uniform."""
        check_points("x_t", x_t, self.vocab_size)
        time = self._at_each_position(time, x_t)
        scores = simplex_evidence(x_t, time, signal_level(time, self.gap))
        return (scores if prior is None else scores + prior.log()).softmax(-1)

    def time_of_margin(self, margin: float) -> float:
        """The time at which the true token's mean energy is `margin` times log V, about the largest of the others."""
        level = math.log(margin * math.log(self.vocab_size))
        return level / (level + self.gap)

    def margin_at(self, time: float) -> float:
        """The inverse of `time_of_margin`."""
        return math.exp(time * self.gap / (1 - time)) / math.log(self.vocab_size)

    def spread(self, fraction: Tensor, max_time: float, schedule: str) -> Tensor:
        """The levels that lie `fraction` of the way to `max_time`, measured in t ("time"), in -log(1 - t) ("log"),
        in s ("signal"), or in the chance V^-exp(-s) that the true token's energy is above log V, where it begins to
        show ("reveal").
        """
        if schedule == "time":
            return signal_level(fraction * max_time, self.gap)
        end = signal_level(fraction.new_full((), max_time), self.gap)
        if schedule == "log":  # 1 / (1 - t) is 1 + s / Δ
            return torch.minimum(self.gap * torch.expm1(fraction * torch.log1p(end / self.gap)), end)
        if schedule == "signal":
            return fraction * end
        log_size = math.log(self.vocab_size)
        chance = torch.lerp(
            fraction.new_full((), 1 / self.vocab_size), torch.exp(-log_size * torch.exp(-end)), fraction
        )
        return torch.minimum(-torch.log(-chance.log() / log_size), end).clamp(min=0) * (fraction > 0)


def signal_level(time: Tensor, gap: float) -> Tensor:
    """`Geodesic.level` for times that need no check, which would wait for the device."""
    time = time.clamp(max=MAX_TIME)
    return time * gap / (1 - time)


def noisy_state(noise: Tensor, tokens: Tensor, level: Tensor) -> Tensor:
    """log z = log E + s [i = y]. Shapes: noise [n, vocab], tokens [n], level [n, 1] or []."""
    return noise.log().scatter_add_(-1, tokens[:, None], level.expand(len(tokens), 1))


def evidence(log_z: Tensor, level: Tensor) -> Tensor:
    """log p(z | y = i) = (1 - exp(-s)) z_i + const: what a position's own state says about its token."""
    # exp2, because on AMD processors PyTorch's exp takes three times as long.
    return log_z.clamp(max=LOG_ENERGY_CAP).mul_(1 / math.log(2)).exp2_().mul_(-torch.expm1(-level))


def look_ahead(level: Tensor, next_level: Tensor) -> Tensor:
    """The level by which a jump weighs the evidence: one jump beyond its own end, which measured best.

    By the level where it starts, the first jump would see no noise, and every other would react to it too late.
    """
    return 2 * next_level - level


def noisy_evidence(noise: Tensor, tokens: Tensor, level: Tensor) -> Tensor:
    """`evidence(noisy_state(...))` without the round trip through log and exp. Overwrites `noise`."""
    true = evidence(noise.gather(-1, tokens[:, None]).log() + level, level)
    return noise.mul_(-torch.expm1(-level)).scatter_(-1, tokens[:, None], true)


def simplex_evidence(x_t: Tensor, time: Tensor, level: Tensor) -> Tensor:
    """log p(x_t | y = i) = -V log(1 - a z_i / Σz) + const, for a point that has lost the scale of z.

    This is the paper's V×V formula in O(V). Shapes: x_t [n, vocab]; time and level [n, 1].
    """
    share = (x_t.clamp(min=torch.finfo(x_t.dtype).tiny).log() / (1 - time.clamp(max=MAX_TIME))).softmax(-1)
    return -x_t.shape[-1] * torch.log1p(-(-torch.expm1(-level) * share).clamp(max=1 - 2.0**-24))
