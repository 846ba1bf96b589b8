"""The baselines on problems with known answers, and the comparison command on a tiny input."""

import json
import math

import analysis
import compare
import few_steps
import pytest
import torch
from autoregressive import Autoregressive
from dfm import DFM
from geodesics import FisherRao, Linear
from kit import JOINT, STORIES, busy_model, make_trainer, tiny_model
from parents import tiny_parent
from sedd import SEDD
from transformers import LlamaConfig, LlamaForCausalLM

from hf_klflow import KLFlowPipeline
from hf_klflow.evaluation.continuations import ContinuationScorer, split_story

PAIRS = torch.repeat_interleave(torch.arange(16), (600 * JOINT).round().long().flatten())
ROWS = torch.stack([PAIRS // 4, PAIRS % 4], 1)


def as_baseline(kind, model):
    baseline = kind(model.config).eval()
    baseline.load_state_dict(model.state_dict())
    return baseline


def distance_from_the_law(model, **settings):
    """In total variation. Independent marginals are 0.478 away."""
    ids = model.generate(top_k=0, num_return_sequences=2000, seed=0, **settings)
    return (torch.bincount(4 * ids[:, 0] + ids[:, 1], minlength=16).view(4, 4) / len(ids) - JOINT).abs().sum() / 2


@pytest.mark.parametrize("kind", [Autoregressive, DFM, SEDD])
def test_baseline_learns_a_known_joint_law_and_its_entropy(kind, tmp_path):
    model = as_baseline(
        kind, tiny_model(vocab_size=4, max_position_embeddings=2, num_hidden_layers=1, max_flow_time=1.0)
    )
    rows = [{"input_ids": row} for row in ROWS.tolist()]
    make_trainer(model, tmp_path, rows, max_steps=200, per_device_train_batch_size=100, learning_rate=0.002).train()
    for corrector in (0, 2) if kind is DFM else (0,):
        model.method.corrector = corrector
        assert distance_from_the_law(model, num_inference_steps=48) < 0.08
    entropy = -(JOINT * JOINT.log()).sum().item()
    assert model.nll_bound(ROWS, num_draws=64, seed=0).mean().item() == pytest.approx(entropy, abs=0.1)


class ExactPosterior(torch.nn.Module):
    """From the density of x_t given its token, by change of variables from the uniform x_0."""

    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def forward(self, x_t, mask, t):
        x_t, t = x_t / x_t.sum(-1, keepdim=True), t[:, None, None]
        angle = x_t.sqrt().clamp(max=1 - 1e-6).acos()
        start = (angle / (1 - t)).clamp(max=math.pi / 2)
        on_sphere = start.cos().clamp(min=0) / angle.cos() * (start.sin() / angle.sin()) ** 5
        own = ((x_t >= t).float() if self.kind is Linear else on_sphere) + 1e-9 * x_t
        return (own * (own.flip(1) @ JOINT)).log()


@pytest.mark.parametrize("kind", [Linear, FisherRao])
def test_path_recovers_a_known_joint_law_with_its_exact_posterior(kind):
    model = as_baseline(
        kind,
        tiny_model(
            vocab_size=4,
            hidden_size=4,
            num_attention_heads=1,
            max_position_embeddings=2,
            denoiser="direct",
            max_flow_time=0.7,
        ),
    )
    model.backbone = ExactPosterior(kind)
    model.embed_tokens.weight.data = model.lm_head.weight.data = torch.eye(4)
    assert distance_from_the_law(model, sampler="basic", num_inference_steps=256) < 0.05
    rows = ROWS.repeat(10, 1)
    exact = model(rows, labels=rows).loss
    model.backbone = ExactPosterior(FisherRao if kind is Linear else Linear)
    assert exact < 0.9 * model(rows, labels=rows).loss  # training draws its states from this very path


def test_autoregressive_model_sees_both_sides_of_a_gap_but_not_its_future():
    model, ids = as_baseline(Autoregressive, busy_model()), torch.tensor([[5, 6, 7, 8, 9, 10, 11]])
    is_open = torch.tensor([0, 1, 1, 0, 1, 1, 0]).bool()

    def changed_losses(position):
        other = ids.index_fill(1, torch.tensor(position), 99)
        losses = [model(row, labels=row.masked_fill(~is_open, -100)).token_losses[0] for row in (ids, other)]
        return (~torch.isclose(*losses)).nonzero().flatten().tolist()

    assert changed_losses(6) == changed_losses(0) == [1, 2, 4, 5]
    assert (changed_losses(2), changed_losses(5)) == ([2, 4, 5], [5])


@pytest.mark.parametrize("kind", [Autoregressive, DFM, SEDD])
def test_baseline_fills_gaps_through_the_pipeline(kind, tokenizer):
    model = as_baseline(kind, busy_model(canvas_layout={"start_token_id": 0, "end_token_id": 0, "gap_tokens": 3}))
    (record,) = KLFlowPipeline(model, tokenizer)("a<mask>b<mask>", num_inference_steps=3, seed=0)
    assert all(record["fills"]) and record["generated_text"] == "a{}b{}".format(*record["fills"])


@pytest.mark.parametrize("kind", [Linear, FisherRao])
def test_step_towards_a_certain_token_stays_on_the_path(kind):
    x_0, tokens, t = torch.rand(5, 9).softmax(-1), torch.arange(5), torch.full((5, 1), 0.3)
    moved = kind.method.advance(kind.method.point(x_0, tokens, t), torch.eye(9)[:5], 0.2 / 0.7)
    torch.testing.assert_close(moved, kind.method.point(x_0, tokens, t + 0.2))
    torch.testing.assert_close(kind.method.point(x_0, tokens, t / 0.3), torch.eye(9)[:5])


def test_analysis_curves_start_and_end_where_they_must():
    for path in analysis.PATHS:
        start, end = analysis.divergence_along(path, 10, torch.tensor([0.0, 1.0]), draws=20_000)
        assert start == pytest.approx(sum(1 / k for k in range(1, 10)), abs=0.04) and end < 0.011
    start, end = analysis.posterior_against_evidence(torch.eye(100)[0], torch.tensor([0.0, 0.7]))
    assert start == pytest.approx(math.log(100)) and end < 0.01


def test_opening_follows_a_sentence_end_and_loses_no_text(tokenizer):
    story = "One day. Tim ran far away from home. He was lost for a very long time."
    for size in range(4, 12):
        opening, rest = split_story(story, tokenizer, size, words=True)
        assert opening + rest == story[9:] or opening + rest == story[37:]
        assert rest[0] == " " and 0 < len(tokenizer.encode(opening)) <= size


def test_scorer_scores_only_what_follows_each_opening(tokenizer, tmp_path):
    model = tiny_parent("llama").eval()
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path)
    openings, texts, nats = ["Tim", "One day a big dog"], [" ran home and hid in bed.", " sat."], []
    for opening, text in zip(openings, texts, strict=True):
        context, rest = [tokenizer.eos_token_id, *tokenizer.encode(opening)], tokenizer.encode(text)[:6]
        labels = torch.tensor([[-100] * len(context) + rest])
        nats += [model(torch.tensor([context + rest]), labels=labels).loss.item()] * len(rest)
    expected = math.exp(sum(nats) / len(nats))
    assert ContinuationScorer(str(tmp_path), 6)(openings, texts)["perplexity"] == pytest.approx(expected, rel=1e-4)


def test_perplexity_is_read_between_two_entropies_with_the_error_of_both():
    def point(entropy, nats, spread):
        entropies = [entropy + spread * (-1) ** index for index in range(100)]
        return {"entropies": entropies, "scored": [0, 1, 2, 3] * 5, "nats": [10 * nats] * 20, "tokens": [10] * 20}

    assert few_steps.at_entropy([point(3, 4, 0), point(3.2, 6, 0)], 3.05) == pytest.approx((math.exp(4.5), 0), abs=1e-6)
    value, error = few_steps.at_entropy([point(3, 4, 0.1), point(3.2, 6, 0.1)], 3.05)
    assert error / value == pytest.approx(10 * 0.1 / math.sqrt(100), rel=0.2)  # the slope times the entropy's error


@pytest.mark.parametrize(
    ("comparison", "methods", "expected"),
    [
        ("stories", ["klflow", "lanes", "linear"], "linear path"),
        ("jumps", ["klflow", "dfm"], "DFM, trained further"),
        ("taught", ["masked"], "guidance_scale"),
        ("ablations", ["time_add"], "time by add"),
        ("pairs", ["sedd", "lanes"], "corrector 4"),
        ("code", ["autoregressive"], "every gap"),
    ],
)
def test_comparison_writes_its_tables_and_does_no_work_twice(
    comparison, methods, expected, tmp_path, tokenizer, monkeypatch
):
    rows = [
        {"prompt": text[:6], "completion": text[6:20]} if comparison in ("pairs", "taught") else {"text": text}
        for text in STORIES
    ]
    (tmp_path / "data").mkdir()
    for split, part in (("train", rows[6:]), ("validation", rows[:3]), ("test", rows[3:6])):
        (tmp_path / "data" / f"{split}.json").write_text(json.dumps(part))
    problem = {"text": "One.", "code": "def f():\n  x = 0\n  return 1", "test_list": ["assert f() == 1"]}
    (tmp_path / "mbpp").write_text("".join(json.dumps({**problem, "task_id": n}) + "\n" for n in (11, 601)))
    shape = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    for part in (LlamaForCausalLM(LlamaConfig(vocab_size=300, **shape)), tokenizer):
        part.save_pretrained(tmp_path / "scorer")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compare.measures, "TRIES", 2)
    monkeypatch.setattr(compare.few_steps, "TUNING_TRIES", 1)
    command = (
        f"{comparison} --data data --output-dir out --scorer scorer --mbpp mbpp --allow-code-execution --samples 2"
    )
    command = [*command.split(), "--vocab-size=280", "--length=24", "--batch=2", "--max-steps=2", "--only", *methods]
    compare.main(command)
    tables = (tmp_path / "out" / comparison / "tables.md").read_text()
    assert expected in tables
    monkeypatch.setattr(compare.Run, "pipe", property(lambda run: pytest.fail("The model was used again.")))
    compare.main(command)
    assert (tmp_path / "out" / comparison / "tables.md").read_text() == tables
    with pytest.raises(SystemExit, match="another --output-dir"):
        compare.main([*command, "--max-steps=3"])
