"""What a sampler is: a function that takes some positions from level s to s′, given the denoiser's prediction."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor


class Step(Protocol):
    """Any n positions at one step. Only what a sampler asks for is computed."""

    time: float
    switch_time: float
    level: Tensor
    next_level: Tensor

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
