"""Score Entropy Discrete Diffusion with the absorbing state and log-linear noise (Lou et al., 2024).

It has the forward process of `dfm.py`. The network gives concrete scores, ratios of probabilities that nothing
normalises. As in SEDD they are scaled by the known factor t / (1 - t), so that with u = exp(logits) the
diffusion-weighted score entropy of a masked token y is (Σ u - log u_y - 1) / (1 - t). That is the loss and the bound.
With this noise, the Euler and the Tweedie sampler take the same step.
"""

import torch
from common import model_class
from dfm import DFMMethod
from torch import Tensor

from hf_klflow.network.denoiser import Denoiser


class SEDDMethod(DFMMethod):
    @staticmethod
    def _masked_loss(denoiser: Denoiser, hidden: Tensor, targets: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        logits = denoiser.parts.head(hidden) + denoiser.prior
        entropy = (logits.exp().sum(-1) - logits.gather(-1, targets[:, None])[:, 0] - 1) / (1 - times)
        return entropy.sum(), entropy

    @staticmethod
    def _mass(logits: Tensor) -> Tensor:
        return torch.exp(logits.logsumexp(-1))


SEDD = model_class(SEDDMethod())
