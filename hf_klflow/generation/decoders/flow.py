"""The paper's samplers: all positions of a block share one clock, and move from noise to text together."""

import itertools
import math
from collections.abc import Iterator, Sequence

from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.flow_run import Draft
from hf_klflow.generation.pages import Page
from hf_klflow.network.denoiser import Denoiser


class FlowDecoder(Decoder):
    def steps(self, page: Page) -> int:
        rate = self.settings.tokens_per_step
        return math.ceil(page.canvas.count / rate) if rate else self.settings.num_inference_steps

    def drafts(self, denoiser: Denoiser, chooser: Chooser, steps: int, wanted: bool) -> Iterator[Draft | None]:
        return self.follow(denoiser, chooser, steps, wanted)

    def decode(self, denoiser: Denoiser, chooser: Chooser, pages: Sequence[Page], drafts: bool) -> Iterator[None]:
        wanted = drafts or chooser.process is not None  # a logits processor reads the text as it stands
        for draft in self.drafts(denoiser, chooser, self.steps(pages[0]), wanted):
            if draft is not None:
                tokens = iter(draft.tokens.tolist())
                confidence = itertools.repeat(1.0) if draft.confidence is None else iter(draft.confidence.tolist())
                for page in pages:
                    page.overwrite(tokens, confidence)
            yield
