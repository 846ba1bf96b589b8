"""What the block loop needs of a way of decoding.

lay out a block (`lay_out`)  ->  one network call at a time (`decode`)  ->  close the block (`BlockState.settle`)
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

from hf_klflow.generation.block_state import BlockState, TextBlock
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.flow_run import Follow
from hf_klflow.generation.gaps.slots import GapBlock, GapSlots
from hf_klflow.generation.sequence_state import Continuation
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.layout import Layout


@dataclass
class Decoder(ABC):
    """One way of decoding, for the length of one call. `follow` is the sampling loop of the model's method."""

    parts: ModelParts
    settings: CallSettings
    call_options: CallOptions
    follow: Follow
    starts_from_noise: ClassVar[bool] = False  # whether its texts differ even when it takes the most likely tokens
    has_static_steps: ClassVar[bool] = False  # whether it can run on a static cache

    def check(self) -> None:  # noqa: B027
        """Refuses a model that cannot decode in this way."""

    def warn_if_not_trained_for(self) -> None:  # noqa: B027
        """Warns of a trained model that has not learnt to decode in this way."""

    @classmethod
    def reads_sentences(cls, layout: Layout, settings: CallSettings) -> bool:
        """Whether it writes worse text without the tokenizer."""
        return False

    def lay_out(self, sequence: Continuation) -> BlockState:
        """The next block of a continuation. By default it is one slot, which is final all at once."""
        layout = self.parts.layout
        written = sequence.request.begun + sequence.generated[0]
        if layout.answer_tokens:
            return TextBlock(sequence, layout.answer(sequence.context, written))
        return TextBlock(sequence, layout.continuation(sequence.context + written, sequence.wanted))

    def lay_out_gaps(self, sequence: GapSlots) -> BlockState:
        return GapBlock(sequence, sequence.next_canvas())

    def steps(self, block: BlockState) -> int | None:
        """The network calls that a block takes, or `None` if its text decides. It is equal within a batch.

        The decoder itself must honour `num_inference_steps` and `tokens_per_step`, or refuse them in `check`.
        """
        return None

    def can_resume(self, block: BlockState) -> bool:
        """Whether `decode` may be left now, and be called again with this block among others."""
        return False

    def rows_of_logits(self, block: BlockState) -> int:
        """How many positions of a block a step may keep vocabulary-sized tensors for."""
        return block.canvas.count

    @abstractmethod
    def decode(
        self, denoiser: Denoiser, token_sampler: TokenSampler, blocks: Sequence[BlockState], previews: bool
    ) -> Iterator[None]:
        """Writes the blocks of one batch, and yields after each network call.

        A step calls the network through the denoiser, as with `masked_hidden`. `parts.head.tiles` then gives logits,
        `token_sampler.logits` and `draw` choose tokens, and `block.overwrite` takes them. `confident.py` is an example.
        With `previews`, the blocks must hold the most likely text and its probabilities after every call.
        """

    def require_posterior(self) -> None:
        if not self.parts.flow.posterior:
            raise ValueError(
                f"sampler={self.settings.sampler!r} needs denoiser='posterior', and this model has the direct "
                "denoiser. Use sampler='hybrid'."
            )
