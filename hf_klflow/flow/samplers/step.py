"""What a sampler is: a function that takes some positions from level s to s′, given the denoiser's prediction."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor


class SamplerStep(Protocol):
    """What a sampler is given: any n open positions of a batch at one step. Only what it asks for is computed.

    A sampler returns the next `log_z`, or `FreshNoise`, and keeps no state. In one step it is called for each tile of
    positions, and with n = 0 to learn which of the two it returns, which must not change within the step. The last step
    calls no sampler: it takes the most likely tokens.
    """

    index: int  # the number of this step, from 0 in each block
    time: float  # the flow time t at its start
    next_time: float  # the flow time at its end
    switch_time: float  # the setting of that name
    level: Tensor  # the signal level s at `time`, as a scalar
    next_level: Tensor  # the level s′ at which the step ends

    @property
    def log_z(self) -> Tensor:
        """The state [n, vocab]. The paper's x_t is softmax((1 - t) log z), and pure noise has a mean z of 1."""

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


Sampler = Callable[[SamplerStep], Tensor | FreshNoise]  # returns the next log z
