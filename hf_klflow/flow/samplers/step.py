"""What a sampler is: a function that takes some positions from level s to s′, given the denoiser's prediction.

A sampler must keep no state. In one step it is called for each tile of positions, and with n = 0 to learn its return
type, which must be the same throughout the step. The last step calls no sampler: it takes the most likely tokens.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor


class Step(Protocol):
    """Any n positions at one step. Only what a sampler asks for is computed."""

    index: int  # the number of this step, from 0 in each block
    time: float  # the flow time t at its start
    switch_time: float  # the setting of that name
    level: Tensor  # the signal level s at `time`, as a scalar
    next_level: Tensor  # the level s′ at which the step ends

    @property
    def log_z(self) -> Tensor:
        """The state [n, vocab]."""

    @property
    def probs(self) -> Tensor:
        """The prediction p(x_1 | x_t) [n, vocab]."""

    def draw(self) -> Tensor:
        """A token [n] from the prediction, within top-k and top-p."""

    def noise(self) -> tuple[Tensor, Tensor]:
        """Independent draws from Exp(1) and from U(0, 1). Shapes: [n, vocab]."""

    def fuse(self, kernel: Callable[..., Tensor]) -> Callable[..., Tensor]:
        """A function of tensors, compiled if the model is."""


class FreshNoise(NamedTuple):
    """The state log E + s′ [i = token] with new noise E. It is made again on demand, so it takes no memory."""

    tokens: Tensor


Sampler = Callable[[Step], Tensor | FreshNoise]  # returns the next log z
