"""Runs a sampler from noise to tokens at the open positions of one batch, a tile of positions at a time."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from hf_klflow.flow.noise import exponential_rows, fork, uniform, uniform_rows
from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.flow.samplers.checks import check_move
from hf_klflow.flow.samplers.step import FreshNoise, Sampler
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser, Embedded
from hf_klflow.network.parts import FlowSettings
from hf_klflow.network.vocabulary.states import DenseState, DrawnState


class FlowPreview(NamedTuple):
    """The most likely token at each open position [count] and, if previews were asked for, its probability."""

    tokens: Tensor
    confidence: Tensor | None = None


Draft = FlowPreview  # its name up to version 0.3
Follow = Callable[[Denoiser, TokenSampler, int, bool], Iterator[FlowPreview | None]]  # as `follow_flow`


def step_levels(flow: FlowSettings, settings: CallSettings, steps: int) -> Tensor:
    """The signal level before each step, and after the last. Shape: [steps + 1], on the CPU."""
    end = settings.max_flow_time or flow.last_time
    schedule = settings.time_schedule or flow.time_schedule
    return flow.path.spread(torch.arange(steps + 1, device="cpu") / steps, end, schedule)


class _Tile:
    """A sampler's `SamplerStep` for the open positions `rows`."""

    def __init__(self, run: "FlowRun", step: int, rows: Tensor, logits: Tensor, log_z: Callable[[], Tensor]) -> None:
        self.run = run
        self.index = step
        self.rows = rows
        self.logits = logits
        self._log_z = log_z
        self.time = run.times[step]
        self.next_time = run.times[step + 1]
        self.switch_time = run.settings.switch_time
        self.level = run.levels[step]
        self.next_level = run.levels[step + 1]

    @cached_property
    def log_z(self) -> Tensor:
        return self._log_z()

    @cached_property
    def probs(self) -> Tensor:
        return self.logits.softmax(-1)

    def draw(self) -> Tensor:
        return self.run.token_sampler.draw(self.logits, self.run.quantiles[self.rows], self.rows)

    def noise(self) -> tuple[Tensor, Tensor]:
        (first, second) = self.run.noise_keys[:, self.rows]
        codes = self.run.denoiser.parts.codes
        return exponential_rows(first, codes), uniform_rows(second, codes)

    def fuse(self, kernel: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return self.run.denoiser.parts.fuse(kernel) if len(self.rows) else kernel


class FlowRun:
    def __init__(self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, sampler: Sampler) -> None:
        self.denoiser = denoiser
        self.token_sampler = token_sampler
        self.settings = token_sampler.settings
        flow = denoiser.flow
        settings = self.settings
        batch = denoiser.batch
        levels = step_levels(flow, settings, steps)
        self.times = flow.path.time(levels).tolist()
        self.levels = levels.to(batch.device)
        self.sampler = sampler
        self.keys = batch.position_keys(batch.keys)
        self.previous: Tensor | None = None
        self._seed(0)
        self.state = self._fresh(torch.zeros_like(self.keys), self.keys, 0)  # at level 0 the tokens make no difference

    def _seed(self, step: int) -> None:
        keys = fork(fork(self.keys, step), torch.arange(3, device=self.keys.device)[:, None])
        self.quantiles = uniform(keys[0])
        self.noise_keys = keys[1:]

    def _move(self, at: _Tile) -> Tensor | FreshNoise:
        moved = self.sampler(at)
        if callable(self.settings.sampler):
            check_move(moved, at, *at.logits.shape)
        return moved

    def _fresh(self, tokens: Tensor, keys: Tensor, step: int) -> DenseState | DrawnState:
        """Noise around `tokens`. It is stored only if the sampler moves it, which a trial on no position shows."""
        nothing = self.levels.new_empty(0, len(self.denoiser.parts.codes))
        trial = _Tile(self, step, keys[:0], nothing, lambda: nothing)
        if not isinstance(self._move(trial), Tensor):
            # A low temperature scales the network's logits up, so the margin grows with them.
            margin = self.settings.settled_margin
            margin = margin / min(1, self.settings.temperature) if margin and step else None
            return DrawnState(self.denoiser, tokens, keys, self.levels[step], margin)
        state = DenseState(self.denoiser, tokens, keys, self.levels[step])
        self.token_sampler.ban(state.log_z, slice(None), 0.0)
        return state

    def embed(self, step: int) -> Embedded:
        """What the network reads of the state."""
        return self.state.embed()

    def _predict(self, step: int) -> Iterator[Iterator[tuple[slice, _Tile]]]:
        """One network call, as chunks of tiles."""
        denoiser = self.denoiser
        state = self.state
        batch = self.denoiser.batch
        times = torch.full(batch.input_ids.shape[:1], self.times[step], device=batch.device)
        hidden = denoiser.hidden(self.embed(step), self.previous, times)

        def at(tile: slice, head: Tensor) -> _Tile:
            rows = state.live[tile]
            scores = state.scores(tile) if denoiser.flow.posterior else None
            logits = self.token_sampler.logits(head, scores, rows)
            return _Tile(self, step, rows, logits, partial(state.log_z_at, tile))

        for chunk in denoiser.parts.head.tiles(hidden[state.live]):
            yield ((tile, at(tile, head)) for tile, head in chunk)

    def step(self, step: int, last: bool, previews: bool) -> FlowPreview | None:
        state = self.state
        soft_embedding = self.denoiser.parts.soft_embedding
        conditioning = self.denoiser.flow.self_conditioning
        best = []
        confidence = []
        drawn = []
        predictions = []
        self._seed(step)
        for chunk in self._predict(step):
            reduced = []
            for tile, at in chunk:
                if last or previews:
                    best.append(self.token_sampler.most_likely(at.logits, at.rows))
                if previews:
                    confidence.append(at.probs.gather(-1, best[-1][:, None])[:, 0])
                if last:
                    continue
                if conditioning:
                    reduced.append(soft_embedding.reduce(at.probs))
                if not isinstance(moved := self._move(at), Tensor):
                    drawn.append(moved.tokens.long())
                elif isinstance(state, DenseState):
                    state.log_z[tile] = self.token_sampler.ban(moved, tile, 0.0)
            if reduced:
                predictions.append(soft_embedding.finish(reduced)[0])
        if not last:
            self.previous = state.complete(predictions, as_embeddings=True) if conditioning else None
            if isinstance(state, DenseState) and not drawn:
                state.level = self.levels[step + 1]
            elif sum(map(len, drawn)) != len(state.live):
                raise TypeError(
                    "A sampler must return FreshNoise for all positions of a step, also for none, or never."
                )
            else:
                self.state = self._fresh(state.complete(drawn), self.noise_keys[0], step + 1)
        if not previews:
            return FlowPreview(state.complete(best)) if last else None
        sure = torch.ones_like(self.quantiles)  # a settled position is certain
        return FlowPreview(state.complete(best), sure.index_copy_(0, state.live, torch.cat([sure[:0], *confidence])))

    def run(self, previews: bool) -> Iterator[FlowPreview | None]:
        steps = len(self.times) - 1
        return (self.step(step, step == steps - 1, previews) for step in range(steps))


def follow_flow(
    denoiser: Denoiser, token_sampler: TokenSampler, steps: int, previews: bool
) -> Iterator[FlowPreview | None]:
    """Yields once for each network call: the most likely tokens after the last, and earlier with `previews`."""
    sampler = token_sampler.settings.sampler
    return FlowRun(denoiser, token_sampler, steps, sampler if callable(sampler) else SAMPLERS[sampler]).run(previews)
