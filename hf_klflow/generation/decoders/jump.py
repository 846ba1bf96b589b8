"""The `jump` sampler: the steps of `basic`, each with a prediction for the whole stretch that it covers."""

import dataclasses
from collections.abc import Iterator

from hf_klflow.flow.geodesic import look_ahead
from hf_klflow.flow.samplers.basic import basic
from hf_klflow.generation.decoders.flow import FlowDecoder
from hf_klflow.generation.flow_run import FlowPreview, FlowRun
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser, Embedded
from hf_klflow.network.vocabulary.states import DenseState


def sharpened(token_sampler: TokenSampler) -> TokenSampler:
    """Looking ahead makes text more varied. Squared, a temperature gives about the entropy that it always does."""
    settings = dataclasses.replace(token_sampler.settings, temperature=token_sampler.settings.temperature**2)
    return dataclasses.replace(token_sampler, settings=settings)


class _JumpRun(FlowRun):
    def embed(self, step: int) -> Embedded:
        assert isinstance(self.state, DenseState)
        level = self.levels[step]
        next_level = self.levels[step + 1]
        self.state.level = look_ahead(level, next_level)
        return self.denoiser.with_jump(self.state.embed(), level, next_level)


class JumpDecoder(FlowDecoder):
    def check(self) -> None:
        self.require_posterior()

    def previews(
        self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, wanted: bool
    ) -> Iterator[FlowPreview | None]:
        return _JumpRun(denoiser, sharpened(token_sampler), steps, basic).run(wanted)
