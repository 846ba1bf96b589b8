"""What the block loop needs of a way of decoding.

lay out a block (`lay_out`)  ->  one network call at a time (`decode`)  ->  close the block (`Page.settle`)
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.controls import Controls
from hf_klflow.generation.flow_run import Follow
from hf_klflow.generation.gaps import gap_canvas
from hf_klflow.generation.outputs import Output
from hf_klflow.generation.pages import Page
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parts import Parts
from hf_klflow.text.layout import Layout


@dataclass
class Decoder(ABC):
    """One way of decoding, for the length of one call. `follow` is the sampling loop of the model's method."""

    parts: Parts
    settings: KLFlowGenerationConfig
    controls: Controls
    follow: Follow
    has_static_steps: ClassVar[bool] = False  # whether it can run on a static cache

    def check(self) -> None:  # noqa: B027
        """Refuses a model that cannot decode in this way."""

    def warn_if_new(self) -> None:  # noqa: B027
        """Warns of a trained model that has not learnt to decode in this way."""

    @classmethod
    def reads_sentences(cls, layout: Layout, settings: KLFlowGenerationConfig) -> bool:
        """Whether it writes worse text without the tokenizer."""
        return False

    def lay_out(self, output: Output) -> Page:
        """The next block of an output. By default it is one slot, or one for each gap, that is final all at once."""
        if output.has_gaps:
            return Page(output, gap_canvas(self.parts, output))
        layout, written = self.parts.layout, output.request.begun + output.parts[0]
        if layout.answer_tokens:
            return Page(output, layout.answer(output.context[0], written))
        return Page(output, layout.continuation(output.context[0] + written, output.wanted))

    def steps(self, page: Page) -> int | None:
        """The network calls that a block takes, or `None` if its text decides. It is equal within a batch."""
        return None

    def rows_of_logits(self, page: Page) -> int:
        """How many positions of a block a step may keep vocabulary-sized tensors for."""
        return page.canvas.count

    @abstractmethod
    def decode(self, denoiser: Denoiser, chooser: Chooser, pages: Sequence[Page], drafts: bool) -> Iterator[None]:
        """Writes on the pages of one batch, and yields after each network call.

        With `drafts`, the pages must hold the most likely text and its probabilities after every call.
        """

    def require_posterior(self) -> None:
        if not self.parts.recipe.posterior:
            raise ValueError(
                f"sampler={self.settings.sampler!r} needs denoiser='posterior', and this model has the direct "
                "denoiser. Use sampler='hybrid'."
            )
