"""The paper's samplers: all positions of a block move from noise to text together."""

import itertools
import math
from collections.abc import Iterator, Sequence

from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.flow_run import FlowPreview
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser


class FlowDecoder(Decoder):
    starts_from_noise = True

    def steps(self, block: BlockState) -> int:
        rate = self.settings.tokens_per_step
        return math.ceil(block.canvas.count / rate) if rate else self.settings.num_inference_steps

    def previews(
        self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, wanted: bool
    ) -> Iterator[FlowPreview | None]:
        return self.follow(denoiser, token_sampler, steps, wanted)

    def decode(
        self, denoiser: Denoiser, token_sampler: TokenSampler, blocks: Sequence[BlockState], previews: bool
    ) -> Iterator[None]:
        wanted = previews or token_sampler.process is not None  # a logits processor reads the text as it stands
        for preview in self.previews(denoiser, token_sampler, self.steps(blocks[0]), wanted):
            if preview is not None:
                tokens = iter(preview.tokens.tolist())
                confidence = itertools.repeat(1.0) if preview.confidence is None else iter(preview.confidence.tolist())
                for block in blocks:
                    block.overwrite(tokens, confidence)
            yield
