"""Trying an idea with public names alone: a sampler, the denoiser, the path, and the two examples."""

import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from kit import JOINT, busy_model, oracle_model, paper_evidence, paper_geodesic, smoothed_one_hot, tiny_model
from parents import converted, lay_out, tiny_parent

from hf_klflow import FreshNoise, Geodesic, KLFlowGenerationConfig, KLFlowPipeline

EXAMPLES = Path(__file__).parents[1] / "examples"
IDS = torch.tensor([[5, 9, 2, 77, 31, 8], [4, 4, 60, 7, 120, 3]])
OPTIONS = {"seed": 0, "num_inference_steps": 4, "max_new_tokens": 8, "top_k": 0}


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("basic", lambda step: step.log_z + (step.next_level - step.level) * step.probs),
        ("sampling", lambda step: FreshNoise(step.draw())),
    ],
)
def test_a_function_writes_what_the_sampler_of_its_formula_writes(tokenizer, name, function):
    pipe, inputs = KLFlowPipeline(busy_model(), tokenizer, **OPTIONS), ["Tom", "Sue <mask> a cat."]
    texts = pipe(inputs, sampler=name)
    assert pipe(inputs, sampler=function) == texts != pipe(inputs)
    assert KLFlowPipeline(pipe.model, tokenizer, sampler=function, **OPTIONS)(inputs) == texts


def test_a_sampler_that_draws_fresh_noise_can_read_the_state():
    seen = []

    def keeps_its_leader(step):
        seen.append((len(step.log_z), len(step.probs)))
        return FreshNoise(step.log_z.argmax(-1))

    busy_model().generate(sampler=keeps_its_leader, **OPTIONS)
    assert set(seen) == {(0, 0), (8, 8)}


@pytest.mark.parametrize("denoiser", ["posterior", "direct"])
def test_a_sampler_that_draws_fresh_noise_reads_its_state_and_changes_nothing_by_that(denoiser):
    states, draws = [], []

    def watching(step):
        if len(step.probs):  # the call for no position does not read the state
            states.append((step.level, step.log_z))
            draws.append(step.draw())
        return FreshNoise(step.draw())

    model, options = busy_model(denoiser=denoiser), OPTIONS | {"suppress_tokens": list(range(150))}
    assert model.generate(sampler=watching, **options).equal(model.generate(sampler="sampling", **options))
    model.generate(sampler=watching, **OPTIONS | {"settled_margin": None, "max_new_tokens": 32})
    level, log_z = states[-1]
    noise = (log_z - level * F.one_hot(draws[-2], 300)).exp()
    assert noise.mean().item() == pytest.approx(1, abs=0.05)
    assert noise.gather(1, draws[-2][:, None]).mean().item() == pytest.approx(1, abs=0.6)


def test_a_sampler_may_change_the_state_in_place():
    def in_place(step):
        step.log_z += (step.next_level - step.level) * step.probs
        return step.log_z

    model = busy_model()
    assert model.generate(sampler=in_place, **OPTIONS).equal(model.generate(sampler="basic", **OPTIONS))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda step: None, "returned NoneType"),
        (lambda step: step.draw(), r"next log_z, as floats \[n, 300\].* For n = 0 it returned torch.int64 \[0\]"),
        (lambda step: step.log_z > 0, "returned torch.bool"),
        (lambda step: FreshNoise(step.probs), r"ids \[n\].* returned FreshNoise\(torch.float32 \[0, 300\]\)"),
        (lambda step: FreshNoise(step.draw().tolist()), r"returned FreshNoise\(list\)"),
        (lambda step: FreshNoise(step.probs.max(-1).values), "must be token ids, but are torch.float32"),
        (lambda step: step.probs if len(step.probs) else FreshNoise(step.draw()), "for all positions of a step"),
    ],
)
def test_a_sampler_that_returns_something_else_is_told_so(function, message):
    with pytest.raises(TypeError, match=message):
        busy_model().generate(sampler=function, **OPTIONS)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda step: FreshNoise(0 * step.draw() + 300), "from 0 to 299, but have 300"),
        (lambda step: step.log_z.log(), "In step 0, .* NaN"),
        (lambda step: step.log_z + (torch.inf if step.index == 2 else 0), "In step 2"),
        (lambda step: step.log_z - torch.inf, "-inf for every token"),
    ],
)
def test_a_sampler_that_returns_impossible_values_is_told_so(function, message):
    with pytest.raises(ValueError, match=message):
        busy_model().generate(sampler=function, **OPTIONS)


def test_a_function_is_never_saved():
    with pytest.raises(ValueError, match="cannot save a function"):
        KLFlowGenerationConfig(sampler=lambda step: step.log_z)


@pytest.mark.parametrize("time", [0.0, 0.12, torch.tensor([0.05, 0.3]), 1.0])
def test_the_path_is_the_papers(time):
    path, x_0, times = Geodesic(300, 0.01), torch.rand(2, 6, 300).softmax(-1), torch.as_tensor(time).expand(2)
    expected = paper_geodesic(x_0, smoothed_one_hot(IDS, 300), times[:, None, None].double())
    torch.testing.assert_close(path.interpolate(x_0, IDS, time).double(), expected, atol=1e-6, rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path, x: path.interpolate(x[:1], IDS[:1], torch.zeros(6)), r"positions \[1, 6\], but has .* \[6\]"),
        (lambda path, x: path.interpolate(x, IDS[0], 0.1), r"tokens must have the shape \[2, 6\]"),
        (lambda path, x: path.interpolate(x, IDS * 0 - 100, 0.1), "but have -100"),
        (lambda path, x: path.interpolate(x - 1, IDS, 0.1), "x_0 must hold probabilities"),
        (lambda path, x: path.interpolate(x, IDS, 1.5), "time must be from 0 to 1, but has 1.5"),
        (lambda path, x: path.posterior(x.log(), 0.1), "x_t must hold probabilities"),
        (lambda path, x: path.posterior(x * torch.nan, 0.1), "but has nan"),
        (lambda path, x: path.posterior(x[..., :9], 0.1), r"shape \[..., 300\]"),
        (lambda path, x: path.level(-0.1), "but has -0.1"),
        (lambda path, x: tiny_model().denoise(x.log(), 0.1), "x_t must hold probabilities"),
        (lambda path, x: tiny_model().denoise(x, 2.0), "flow_time must be from 0 to 1"),
        (lambda path, x: tiny_model().denoise(x, torch.zeros(2, 6)), "one for each of the 2 sequences"),
    ],
)
def test_the_path_and_the_denoiser_name_what_is_wrong_with_their_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(Geodesic(300), torch.rand(2, 6, 300).softmax(-1))


def test_the_posterior_is_bayes_rule_on_the_papers_evidence():
    path, prior = Geodesic(4), JOINT.sum(0)
    x_t = paper_geodesic(torch.rand(7, 4), smoothed_one_hot(torch.randint(4, (7,)), 4), 0.15)
    torch.testing.assert_close(
        path.posterior(x_t, 0.15, prior), (paper_evidence(x_t, 0.15) + prior.log()).softmax(-1), atol=1e-5, rtol=1e-4
    )
    assert path.level(0.5).item() == pytest.approx(torch.tensor(4 / 0.01 - 3).log().item())


def test_a_given_token_conditions_the_other_exactly():
    x_t = torch.stack([torch.eye(4), torch.rand(4, 4).softmax(-1)], 1)
    probs = oracle_model().denoise(x_t, 0.0, given=torch.tensor([[True, False]] * 4)).softmax(-1)
    torch.testing.assert_close(probs[:, 1], JOINT / JOINT.sum(1, keepdim=True))
    torch.testing.assert_close(probs[:, 0], smoothed_one_hot(torch.arange(4), 4).float())


@pytest.mark.parametrize("kind", ["own", "llama", "bert"])
@pytest.mark.parametrize("answers", [None, 4])
def test_denoise_reads_a_prompt_as_training_does(kind, answers):
    """At time 0 the noise says nothing, so the loss needs none of training's."""
    model = lay_out(busy_model(canvas_layout={}) if kind == "own" else converted(kind), answer_tokens=answers)
    model.config.max_flow_time = 1e-9
    mask, given = torch.tensor([[0, 1, 1, 1, 1, 1], [1] * 6]), torch.arange(6) < torch.tensor([[3], [2]])
    labels = IDS.masked_fill(given, -100)
    x_t = torch.where(given[..., None], F.one_hot(IDS, 300), 1 / 300)
    logits = model.denoise(x_t, 0.0, mask, given=given)
    losses = F.cross_entropy(logits.transpose(1, 2), labels, reduction="none")
    torch.testing.assert_close(losses, model(IDS, mask, labels).token_losses, atol=1e-3, rtol=1e-3)


def test_denoise_refuses_a_mask_of_another_shape_and_takes_one_that_gives_all():
    model, x_t = tiny_model(), F.one_hot(IDS, 300).float()
    assert model.denoise(x_t, 0.1, given=IDS > 0).argmax(-1).equal(IDS)
    with pytest.raises(ValueError, match="given"):
        model.denoise(x_t, 0.1, given=IDS[:, :2] > 0)


def run_example(name, monkeypatch, *flags):
    source = (EXAMPLES / f"research/{name}.py").read_text()
    assert source.count("\n") < 60
    assert set(re.findall(r"from (hf_klflow\S*) import", source)) <= {
        "hf_klflow",
        "hf_klflow.data",
        "hf_klflow.evaluation",
    }
    monkeypatch.setattr(sys, "argv", [name, *map(str, flags)])
    return runpy.run_path(str(EXAMPLES / f"research/{name}.py"), run_name="__main__")


def test_the_example_of_a_sampler_compares_it_with_hybrid(tokenizer, tmp_path, monkeypatch, capsys):
    for part in (tiny_parent(max_position_embeddings=256, bos_token_id=0), tokenizer):
        part.save_pretrained(tmp_path)
    run_example("own_sampler", monkeypatch, "--scorer", tmp_path, "--steps", 3, "--samples", 2)
    rows = dict(re.findall(r"^(\w+):  perplexity ([\d.]+)", capsys.readouterr().out, re.MULTILINE))
    assert list(rows) == ["hybrid", "towards_a_draw"] and len(set(rows.values())) == 2


def test_the_example_of_a_path_trains_on_it_and_its_sampler_follows_it(tmp_path, monkeypatch, capsys):
    data = EXAMPLES / "data/stories.txt"
    names = run_example("own_path", monkeypatch, "--data", data, "--output-dir", tmp_path, "--max-steps", 2)
    assert "Once upon a time" in capsys.readouterr().out and names["trainer"].state.global_step == 2

    points = []

    def watched(step):
        if len(step.probs):
            points.append((step.time, ((1 - step.time) * step.log_z).softmax(-1), step.probs))
        return names["along_the_line"](step)

    busy_model(denoiser="direct").generate(sampler=watched, **OPTIONS)
    (_, x_0, probs), (time, x_t, _), _ = points
    torch.testing.assert_close(x_t, (1 - time) * x_0 + time * probs)
