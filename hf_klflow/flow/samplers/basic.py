"""The paper's Algorithm 1: an Euler step of the KL flow, in log-energy form."""

import torch
from torch import Tensor

from hf_klflow.flow.samplers.step import SamplerStep


def basic(step: SamplerStep) -> Tensor:
    """log z′ = log z + (s′ - s) p."""
    return torch.addcmul(step.log_z, step.probs, step.next_level - step.level)
