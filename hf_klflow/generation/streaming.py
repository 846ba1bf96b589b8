"""Tells a streamer of one sequence what is written."""

import torch
from torch import Tensor
from transformers.generation import BaseStreamer

from hf_klflow.generation.outputs import Output
from hf_klflow.generation.pages import Shown


class DraftStreamer(BaseStreamer):
    """A streamer of our own, which gets each step's draft with its confidence and its lanes."""

    def show(self, draft: Shown) -> None:
        raise NotImplementedError


def _as_tensor(tokens: list[int]) -> Tensor:
    return torch.tensor([tokens], dtype=torch.long, device="cpu")


class Stream:
    """A streamer that takes drafts gets text block by block. Any other gets it as soon as it is final."""

    def __init__(self, streamer: BaseStreamer, output: Output) -> None:
        self.streamer, self.output, self.sent = streamer, output, 0
        self.takes_drafts = isinstance(streamer, DraftStreamer) or hasattr(streamer, "put_draft")
        streamer.put(_as_tensor([] if output.has_gaps else output.request.pieces[0]))

    def draft(self, shown: Shown) -> None:
        if isinstance(self.streamer, DraftStreamer):
            self.streamer.show(shown)
        else:
            self.streamer.put_draft(_as_tensor(shown.tokens))

    def send(self, block_ends: bool) -> None:
        output = self.output
        if not output.has_gaps and (block_ends if self.takes_drafts else len(output.parts[0]) > self.sent):
            self.streamer.put(_as_tensor(output.parts[0][self.sent :]))
            self.sent = len(output.parts[0])

    def finish(self) -> None:
        """A text with gaps is sent whole."""
        if self.output.has_gaps:
            self.streamer.put(_as_tensor(self.output.joined(self.output.parts)))
