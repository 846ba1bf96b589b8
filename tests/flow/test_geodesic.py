import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kit import paper_evidence, paper_geodesic, smoothed_one_hot

from hf_klflow.flow.geodesic import TIME_SCHEDULES, Geodesic, evidence, noisy_evidence, noisy_state, simplex_evidence
from hf_klflow.flow.noise import exponential_rows, fork, token_codes, uniform, uniform_rows
from hf_klflow.model.configuration_klflow import KLFlowConfig, flow_settings_of

CPU = torch.device("cpu")
sizes, seeds = st.integers(2, 60), st.integers(0, 2**62)


def draw(seed, size, rows=5):
    keys = fork(torch.tensor(seed), torch.arange(rows))
    return exponential_rows(keys, token_codes(size, CPU)), keys % size


@given(sizes, st.floats(0, 0.999), st.floats(0.001, 0.5), seeds)
def test_state_is_the_papers_point_on_the_geodesic(size, t, beta, seed):
    noise, tokens = draw(seed, size)
    log_z = noisy_state(noise, tokens, Geodesic(size, beta).level(torch.tensor(t)))
    expected = paper_geodesic(noise / noise.sum(-1, keepdim=True), smoothed_one_hot(tokens, size, beta), t)
    torch.testing.assert_close(((1 - t) * log_z).softmax(-1).double(), expected, atol=1e-5, rtol=1e-3)


@given(sizes, st.floats(0, 0.45), seeds)
def test_evidence_of_a_simplex_point_is_the_papers_matrix_formula(size, t, seed):
    noise, tokens = draw(seed, size)
    x_t = paper_geodesic(noise, smoothed_one_hot(tokens, size), t)
    time = torch.tensor(t, dtype=torch.float64)
    ours = simplex_evidence(x_t, time, Geodesic(size, 0.01).level(time))
    torch.testing.assert_close(ours.log_softmax(-1), paper_evidence(x_t, t).log_softmax(-1), atol=1e-7, rtol=1e-7)


@given(sizes, st.floats(0, 6), seeds)
def test_evidence_of_a_state_is_its_exponential_log_density(size, level, seed):
    noise, tokens = draw(seed, size)
    log_z = noisy_state(noise, tokens, torch.tensor(level))
    rates = torch.exp(-level * torch.eye(size, dtype=torch.float64))  # row i: the rates if the token is i
    expected = torch.distributions.Exponential(rates).log_prob(log_z.double().exp()[:, None]).sum(-1).log_softmax(-1)
    for ours in (evidence(log_z, torch.tensor(level)), noisy_evidence(noise, tokens, torch.tensor(level))):
        torch.testing.assert_close(ours.log_softmax(-1).double(), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("t", [0.7, 0.99, 1.0])
def test_late_states_stay_finite_and_point_at_the_token(t):
    noise, tokens = draw(1, 50257)
    level = Geodesic(50257, 0.01).level(torch.tensor(t))
    log_z = noisy_state(noise, tokens, level)
    assert evidence(log_z, level).softmax(-1).gather(-1, tokens[:, None]).eq(1).all()
    assert ((1 - min(t, 1 - 1e-5)) * log_z).softmax(-1).argmax(-1).equal(tokens)


def test_default_time_range_ends_at_031_for_the_gpt2_vocabulary():
    assert flow_settings_of(KLFlowConfig()).last_time == pytest.approx(0.31, abs=0.005)


def test_schedules_are_even_in_what_they_name():
    path, fractions = Geodesic(2048, 0.01), torch.linspace(0, 1, 5)
    torch.testing.assert_close(path.time(path.spread(fractions, 0.3, "time")), 0.3 * fractions)
    torch.testing.assert_close(path.spread(fractions, 0.3, "signal"), fractions * 0.3 / 0.7 * math.log(2048 * 99 + 1))


def test_reveal_schedule_is_even_in_the_share_of_true_tokens_that_stand_out():
    levels = Geodesic(2048, 0.01).spread(torch.linspace(0, 1, 5), 0.3, "reveal")
    energies = torch.empty(100_000).exponential_() * levels.exp()[:, None]
    shares = (energies > math.log(2048)).float().mean(-1)
    torch.testing.assert_close(shares, torch.linspace(0, shares[-1], 5), atol=0.006, rtol=0)


@given(st.sampled_from(TIME_SCHEDULES), st.integers(2, 300_000), st.floats(0.02, 1), st.integers(1, 1000))
def test_steps_of_every_schedule_start_at_zero_rise_and_stay_in_range(schedule, vocab_size, max_time, steps):
    path = Geodesic(vocab_size, 0.01)
    levels = path.spread(torch.arange(steps + 1) / steps, max_time, schedule)
    assert levels[0] == 0 and (levels.diff() > 0).all() and levels[-1] <= path.level(torch.tensor(max_time))


def test_fork_is_splitmix64():
    # The reference implementation's first outputs for the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [value % 2**64 for value in fork(torch.tensor(1234567), torch.arange(3)).tolist()] == expected


def distance_from_uniform(values):
    """The Kolmogorov-Smirnov statistic, times the root of the count: below 1.95 with probability 0.999."""
    ordered = values.flatten().double().sort().values
    return (ordered - torch.linspace(0, 1, len(ordered))).abs().max() * len(ordered) ** 0.5


def test_noise_is_uniform_and_uncorrelated_along_both_axes():
    keys = fork(torch.tensor(0), torch.arange(20_000))
    wide, tall = uniform_rows(keys[:16], token_codes(50257, CPU)), uniform_rows(keys, token_codes(16, CPU))
    assert max(map(distance_from_uniform, (uniform(keys), *wide[:4], *tall.T[:4]))) < 1.95
    for rows in (wide, tall.T):
        assert (rows.corrcoef() - torch.eye(16)).abs().max() < 4.5 / rows.shape[1] ** 0.5


def test_largest_noise_has_the_law_of_a_maximum_of_exponentials():
    noise = exponential_rows(fork(torch.tensor(3), torch.arange(1500)), token_codes(8192, CPU))
    assert distance_from_uniform((1 - torch.exp(-noise.amax(-1).double())) ** 8192) < 1.95
    assert noise.min() > 0
    assert len(token_codes(262_144, CPU).unique()) == 262_144
