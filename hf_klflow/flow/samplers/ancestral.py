"""Draw x_1 from the prediction, then take the exact bridge towards it (derived in `docs/method.md`)."""

import math

import torch
from torch import Tensor

from hf_klflow.flow.samplers.step import SamplerStep


def ancestral(step: SamplerStep) -> Tensor:
    return step.fuse(bridge_step)(step.log_z, step.draw(), step.level, step.next_level, *step.noise())


def bridge_step(
    log_z: Tensor, tokens: Tensor, level: Tensor, next_level: Tensor, noise: Tensor, turn: Tensor
) -> Tensor:
    """A draw from p(z′ | z, y): z′ = |g sqrt(ρ z) + sqrt(g (1 - ρ) E) exp(2πi u)|², for s′ > s.

    ρ = (e^s - 1) / (e^s′ - 1) and g = exp((s′ - s) [i = y]). `noise` is E ~ Exp(1) and `turn` is u ~ U(0, 1), which
    together make a complex Gaussian. The larger radius is factored out, so nothing overflows as t nears 1.
    """
    log_rho = level - next_level + torch.log(torch.expm1(-level) / torch.expm1(-next_level))
    log_gain = torch.zeros_like(log_z).scatter_(-1, tokens[:, None], (next_level - level).expand(len(tokens), 1))
    log_kept = 2 * log_gain + log_rho + log_z
    log_fresh = log_gain + torch.log(-torch.expm1(log_rho) * noise)
    ratio = torch.exp(-0.5 * (log_kept - log_fresh).abs())
    modulus = (1 - ratio) ** 2 + 4 * ratio * torch.cos(math.pi * turn) ** 2
    return torch.maximum(log_kept, log_fresh) + modulus.clamp(min=1e-30).log()
