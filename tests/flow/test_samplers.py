import math
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kit import JOINT, oracle_model, paper_geodesic, smoothed_one_hot, time_at_level, tiny_model

from hf_klflow.flow.drawing import draw_tokens
from hf_klflow.flow.geodesic import Geodesic, noisy_state
from hf_klflow.flow.noise import exponential_rows, fork, token_codes, uniform
from hf_klflow.flow.samplers import basic, hybrid
from hf_klflow.flow.samplers.ancestral import bridge_step
from hf_klflow.flow.samplers.step import FreshNoise
from hf_klflow.network.batch import Batch
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.vocabulary.states import DrawnState

SIZE, PATH = 12, Geodesic(12, 0.01)
CODES = token_codes(SIZE, torch.device("cpu"))


def levels_at(*times):
    return tuple(PATH.level(torch.tensor(times)))


@given(st.floats(0, 0.8), st.floats(0.001, 0.15))
def test_basic_step_is_algorithm_1(t, h):
    log_z, w = torch.randn(3, SIZE), torch.randn(3, SIZE).softmax(-1)
    l_t = ((1 - t) * log_z.double()).log_softmax(-1)
    mean_l_1 = w * math.log(1 - 0.01 + 0.01 / SIZE) + (1 - w) * math.log(0.01 / SIZE)
    expected = (l_t + h / (1 - t) * (mean_l_1 - l_t)).softmax(-1)
    level, next_level = levels_at(t, t + h)
    ours = ((1 - t - h) * basic(SimpleNamespace(log_z=log_z, probs=w, level=level, next_level=next_level))).softmax(-1)
    torch.testing.assert_close(ours.double(), expected, atol=1e-5, rtol=1e-4)


@given(st.floats(0, 0.8), st.floats(0.001, 0.15))
def test_sampling_step_is_algorithm_2(t, h):
    model, logits, keys = tiny_model(vocab_size=SIZE, denoiser="direct"), torch.randn(3, SIZE), fork(torch.arange(3), 0)
    ids = torch.zeros(1, 3, dtype=torch.long)
    tokens = draw_tokens(logits, torch.rand(3), 1, 1)
    state = DrawnState(Denoiser(model._parts(), Batch.read(ids, ids == 0)), tokens, keys, *levels_at(t + h), None)
    expected = paper_geodesic(exponential_rows(keys, CODES), smoothed_one_hot(logits.argmax(-1), SIZE), t + h)
    torch.testing.assert_close(state.scores(slice(0, 3)).softmax(-1).double(), expected, atol=1e-5, rtol=1e-4)


def test_hybrid_switches_at_its_time():
    state = {"log_z": torch.zeros(1), "probs": torch.ones(1), "level": torch.zeros(()), "next_level": torch.ones(())}
    steps = [SimpleNamespace(time=t, switch_time=0.28, draw=lambda: 3, **state) for t in (0, 0.27, 0.28, 0.9)]
    assert [hybrid(step) for step in steps] == [1, 1, FreshNoise(3), FreshNoise(3)]


def test_new_sampler_needs_only_a_function():
    def reversed_hybrid(step):
        return FreshNoise(step.draw()) if step.index < 20 else basic(step)

    options = {"max_flow_time": time_at_level(9, 4), "num_return_sequences": 4000, "max_new_tokens": 2, "seed": 0}
    ids = oracle_model().generate(sampler=reversed_hybrid, top_k=0, num_inference_steps=64, **options)
    assert (ids[:, 0] == ids[:, 1]).float().mean().item() == pytest.approx(JOINT.trace().item(), abs=0.05)


@pytest.mark.parametrize("levels", [(0.0, 0.5), (1.0, 1.2), (2.0, 6.0), (500.0, 9000.0)])
def test_bridge_lands_on_the_geodesics_marginal(levels):
    level, next_level = torch.tensor(levels)
    tokens, shape = torch.zeros(40_000, dtype=torch.long), (40_000, 2)
    log_z = noisy_state(torch.empty(shape).exponential_(), tokens, level)
    after = bridge_step(log_z, tokens, level, next_level, torch.empty(shape).exponential_(), torch.rand(shape))
    noise = (after - torch.tensor([next_level, 0])).exp()  # Exp(1) again, with the signal taken off
    torch.testing.assert_close(noise.mean(0), torch.ones(2), atol=0.03, rtol=0)
    torch.testing.assert_close((noise > 2).float().mean(0), torch.full((2,), math.exp(-2)), atol=0.01, rtol=0)


@pytest.mark.parametrize("sampler", ["basic", "sampling", "hybrid", "ancestral"])
def test_sampler_recovers_a_known_joint_law(sampler):
    ids = oracle_model().generate(
        sampler=sampler,
        top_k=0,
        num_inference_steps=256,
        max_flow_time=time_at_level(9, 4),
        num_return_sequences=8000,
        max_new_tokens=2,
        seed=0,
    )
    law = torch.bincount(4 * ids[:, 0] + ids[:, 1], minlength=16).view(4, 4) / len(ids)
    assert (law - JOINT).abs().sum() / 2 < 0.03  # independent marginals are 0.478 away


def test_bound_of_the_exact_posterior_is_the_entropy():
    pairs = torch.repeat_interleave(torch.arange(16), (6000 * JOINT).round().long().flatten())
    bound = oracle_model().nll_bound(torch.stack([pairs // 4, pairs % 4], 1), num_draws=32, seed=0)
    assert bound.mean().item() == pytest.approx(-(JOINT * JOINT.log()).sum().item(), abs=0.04)


def test_draws_give_a_50000_way_tail_its_mass():
    probs = torch.cat([torch.tensor([0.5]), torch.full((49_998,), 0.1 / 49_998), torch.tensor([0.4])])
    quantiles = uniform(fork(torch.tensor(0), torch.arange(3000)))
    tokens = torch.cat([draw_tokens(probs.log().expand(100, -1), part, 0, 1) for part in quantiles.split(100)])
    tail = tokens[(tokens > 0) & (tokens < 49_999)]
    assert len(tail) / len(tokens) == pytest.approx(0.1, abs=0.017)
    assert tail.float().mean().item() == pytest.approx(25_000, abs=2500)


@pytest.mark.parametrize(
    ("top_k", "top_p", "kept"), [(1, 1, {2}), (2, 1, {0, 2}), (0, 0.85, {0, 2, 3}), (0, 1, {0, 1, 2, 3})]
)
def test_truncation_keeps_the_right_tokens(top_k, top_p, kept):
    logits = torch.tensor([0.3, 0.05, 0.5, 0.15, 0.0]).log().expand(200, -1)
    assert set(draw_tokens(logits, torch.linspace(2**-24, 1, 200), top_k, top_p).tolist()) == kept
