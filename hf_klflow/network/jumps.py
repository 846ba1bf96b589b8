"""What distillation adds to a model: an input that says from where to where a jump goes."""

import math

import torch
from torch import Tensor, nn

FREQUENCIES = 8


class JumpProjection(nn.Linear):
    """From a jump's two flow times [2] to a vector [width]. As a class of its own it is not quantised."""

    def __init__(self, width: int) -> None:
        super().__init__(4 * FREQUENCIES, width, bias=False)

    def reset_parameters(self) -> None:
        """At zero, the model takes the jumps that it took without this module."""
        nn.init.zeros_(self.weight)

    def forward(self, input: Tensor) -> Tensor:
        frequencies = torch.exp(torch.linspace(0, math.log(60), FREQUENCIES, device=input.device))
        angles = (input.float()[..., None] * frequencies).flatten(-2)
        features = torch.cat([angles.cos(), angles.sin()], -1) / math.sqrt(2 * FREQUENCIES)  # of length 1
        return super().forward(features.to(self.weight.device, self.weight.dtype))
