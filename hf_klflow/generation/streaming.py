"""Tells a streamer of one sequence what is written."""

import torch
from torch import Tensor
from transformers.generation import BaseStreamer

from hf_klflow.generation.block_state import Preview
from hf_klflow.generation.sequence_state import SequenceState


class PreviewStreamer(BaseStreamer):
    """A streamer of our own, which gets each step's preview with its confidence and its lanes."""

    def show(self, preview: Preview) -> None:
        raise NotImplementedError


DraftStreamer = PreviewStreamer  # its name up to version 0.3


def _as_tensor(tokens: list[int]) -> Tensor:
    return torch.tensor([tokens], dtype=torch.long, device="cpu")


class Stream:
    """A streamer that takes previews gets text block by block. Any other gets it as soon as it is final."""

    def __init__(self, streamer: BaseStreamer, sequence: SequenceState) -> None:
        self.streamer = streamer
        self.sequence = sequence
        self.sent = 0
        self.takes_previews = isinstance(streamer, PreviewStreamer) or hasattr(streamer, "put_draft")
        streamer.put(_as_tensor(sequence.streamed_prompt()))

    def preview(self, preview: Preview) -> None:
        if isinstance(self.streamer, PreviewStreamer):
            self.streamer.show(preview)
        else:
            self.streamer.put_draft(_as_tensor(preview.tokens))

    def send(self, block_ends: bool) -> None:
        text = self.sequence.streamed_text()
        if text is not None and (block_ends if self.takes_previews else len(text) > self.sent):
            self.streamer.put(_as_tensor(text[self.sent :]))
            self.sent = len(text)

    def finish(self) -> None:
        """A sequence that ran out of time is not done, and may have text that was held back."""
        if not self.sequence.done:
            self.sequence.done = True
            self.send(block_ends=len(self.sequence.streamed_text() or ()) > self.sent)
