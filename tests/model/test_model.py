import json
import subprocess
import sys

import pytest
import safetensors.torch
import torch
from kit import JOINT, busy_model, oracle_model, paper_evidence, paper_geodesic, smoothed_one_hot, tiny_model
from transformers import AutoModel

from hf_klflow import KLFlowConfig, KLFlowModel
from hf_klflow.network import transformer as backbone

VARIANTS = [
    {},
    {"denoiser": "direct"},
    {"self_conditioning": True},
    {"time_conditioning": "token"},
    {"time_conditioning": "add", "denoiser": "direct", "self_conditioning": True},
]
variants = pytest.mark.parametrize("changes", VARIANTS, ids=str)
IDS = torch.tensor([[5, 9, 2, 77, 31, 8, 120]])


def simplex_points(length=6):
    return paper_geodesic(torch.rand(1, length, 300), smoothed_one_hot(torch.arange(length)[None], 300), 0.2).float()


def gradients(model, **inputs):
    model.zero_grad()
    model(**inputs).loss.backward()
    return {name: parameter.grad for name, parameter in model.named_parameters()}


@variants
def test_denoiser_knows_the_order_of_positions(changes):
    model, x_t, order = busy_model(**changes), simplex_points(), torch.tensor([3, 0, 5, 1, 4, 2])
    assert not torch.allclose(model.denoise(x_t, 0.2)[:, order], model.denoise(x_t[:, order], 0.2), atol=0.05)


@pytest.mark.parametrize("way", ["adaln", "token", "add"])
def test_network_is_told_the_time(way):
    model, x_t = busy_model(denoiser="direct", time_conditioning=way), simplex_points()
    assert not torch.allclose(model.denoise(x_t, 0.05), model.denoise(x_t, 0.25), atol=0.05)


def test_denoise_gives_the_exact_posterior_with_an_exact_context():
    x_t = paper_geodesic(torch.rand(7, 2, 4), smoothed_one_hot(torch.randint(4, (7, 2)), 4), 0.15)
    likelihood = paper_evidence(x_t, 0.15).softmax(-1)
    joint = JOINT * likelihood[:, 0, :, None] * likelihood[:, 1, None, :]
    expected = torch.stack([joint.sum(2), joint.sum(1)], 1) / joint.sum((1, 2))[:, None, None]
    ours = oracle_model().denoise(x_t.float(), torch.full((7,), 0.15)).softmax(-1)
    torch.testing.assert_close(ours.double(), expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("schedule", ["time", "signal", "reveal", "log"])
def test_training_and_sampling_hand_the_network_the_same_time(schedule):
    model, seen = tiny_model(max_flow_time=0.25, time_schedule=schedule), []
    model.backbone.register_forward_pre_hook(lambda _, args: seen.append(args[2]))
    model(IDS[:, :1].expand(4000, -1), labels=IDS[:, :1].expand(4000, -1))
    trained = seen.pop()
    model.generate(max_new_tokens=2, num_inference_steps=8)
    shares = (trained < torch.cat(seen)[:, None]).float().mean(-1)
    torch.testing.assert_close(shares, torch.arange(8) / 8, atol=0.025, rtol=0)
    assert 0.249 < trained.max() <= 0.25


@variants
def test_padding_on_either_side_changes_neither_logits_nor_loss(changes):
    model, seed = busy_model(**changes), torch.tensor([4])
    labels = IDS.masked_fill(torch.arange(7) < 2, -100)
    for sides in ((3, 0), (0, 3)):
        ids, mask = (torch.nn.functional.pad(tensor, sides) for tensor in (IDS, torch.ones_like(IDS)))
        torch.testing.assert_close(model(ids, mask).logits[mask.bool()], model(IDS).logits[0], atol=1e-4, rtol=1e-4)
        padded = model(ids, mask, torch.nn.functional.pad(labels, sides, value=-100), noise_seed=seed)
        torch.testing.assert_close(padded.loss, model(IDS, labels=labels, noise_seed=seed).loss)


@variants
def test_loss_of_an_example_does_not_depend_on_its_batch_mates(changes):
    model, ids = busy_model(**changes), torch.randint(300, (6, 12))
    mask = torch.arange(12) < torch.tensor([3, 12, 7, 1, 9, 5])[:, None]
    together = model(ids, mask, ids.masked_fill(~mask, -100), noise_seed=torch.arange(6)).token_losses
    for row in range(6):
        alone = ids[row][mask[row]][None]
        losses = model(alone, labels=alone, noise_seed=torch.tensor([row])).token_losses
        torch.testing.assert_close(together[row][mask[row]], losses[0], atol=1e-4, rtol=1e-4)


def test_input_at_open_positions_is_not_read():
    model, seed = busy_model(), torch.tensor([1])
    assert model(IDS, labels=IDS, noise_seed=seed).loss == model(IDS * 0, labels=IDS, noise_seed=seed).loss


def test_batch_without_labels_has_a_zero_loss_that_backpropagates():
    loss = tiny_model()(IDS, labels=torch.full_like(IDS, -100)).loss
    loss.backward()
    assert loss == 0


@variants
@pytest.mark.parametrize("autocast", [False, True])
def test_every_parameter_learns(changes, autocast):
    ids = torch.randint(300, (8, 6))
    with torch.autocast("cpu", enabled=autocast):
        grads = gradients(busy_model(**changes).train(), input_ids=ids, labels=ids, role_ids=ids % 4)
    assert [name for name, grad in grads.items() if grad is None or not grad.any()] == []


@variants
def test_gradient_checkpointing_keeps_the_gradients(changes):
    model, inputs = busy_model(**changes).train(), {"input_ids": IDS, "labels": IDS, "noise_seed": torch.tensor([3])}
    plain, calls = gradients(model, **inputs), []
    model.activation_checkpointing_enable()
    model.backbone.layers[0].q_proj.register_forward_hook(lambda *_: calls.append(1))
    torch.testing.assert_close(gradients(model, **inputs), plain)
    assert len(calls) == 2 + model.config.self_conditioning


@variants
def test_bf16_weights_stay_finite_up_to_time_one_without_float64(changes):
    class NoFloat64(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            assert getattr(result, "dtype", None) != torch.float64
            return result

    model, x_t = busy_model(max_flow_time=1.0, time_schedule="time", **changes).bfloat16(), simplex_points()
    inputs = []
    model.backbone.register_forward_pre_hook(lambda _, args: inputs.append(args[0]))
    with NoFloat64():
        outputs = [
            model.denoise(x_t, 1.0),
            model(IDS.expand(64, -1), labels=IDS.expand(64, -1)).loss,
            model.nll_bound(IDS),
        ]
        for sampler in ("basic", "hybrid", "ancestral"):
            model.generate(sampler=sampler, num_inference_steps=12, max_new_tokens=8)
    assert all(embeddings.isfinite().all() for embeddings in inputs)
    assert all(output.dtype == torch.float32 and output.isfinite().all() for output in outputs)


def test_logits_are_equal_after_a_reload_in_a_new_process(tmp_path):
    model = busy_model(self_conditioning=True)
    model.save_pretrained(tmp_path)
    code = (
        "import sys, torch, hf_klflow, transformers; model = transformers.AutoModel.from_pretrained(sys.argv[1]); "
        f"torch.save(model(torch.tensor({IDS.tolist()})).logits, sys.argv[1] + '/logits.pt')"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path], check=True)
    torch.testing.assert_close(torch.load(tmp_path / "logits.pt"), model(IDS).logits)
    assert (tmp_path / "model.safetensors").exists()


@variants
def test_reload_keeps_every_weight(changes, tmp_path):
    model = busy_model(**changes)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(AutoModel.from_pretrained(tmp_path).state_dict(), model.state_dict(), atol=0, rtol=0)


def test_missing_weight_is_an_error(tmp_path):
    tiny_model().save_pretrained(tmp_path)
    weights = safetensors.torch.load_file(tmp_path / "model.safetensors")
    del weights["lm_head.weight"]
    safetensors.torch.save_file(weights, tmp_path / "model.safetensors", {"format": "pt"})
    with pytest.raises(OSError, match=r"lacks 1 .*lm_head"):
        AutoModel.from_pretrained(tmp_path)


def test_newer_format_is_an_error(tmp_path):
    tiny_model().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps({**config, "format_version": config["format_version"] + 1}))
    with pytest.raises(ValueError, match="Upgrade hf_klflow"):
        AutoModel.from_pretrained(tmp_path)


@pytest.mark.parametrize("size", [200, 320])
def test_resized_model_keeps_old_logits_and_still_trains_saves_and_generates(size, tmp_path):
    model = busy_model()
    before = model(IDS).logits
    model.resize_token_embeddings(size)
    model.save_pretrained(tmp_path)
    model = AutoModel.from_pretrained(tmp_path)
    torch.testing.assert_close(model(IDS).logits[..., :200], before[..., :200])
    assert model(IDS, labels=torch.full_like(IDS, size - 1)).loss.isfinite()
    assert model.generate(IDS, max_new_tokens=4).max() < size


@pytest.mark.parametrize(("name", "low", "high"), [("tiny", 1e6, 2e6), ("150m", 150e6, 170e6), ("1.5b", 1.5e9, 1.75e9)])
def test_presets_have_their_size(name, low, high):
    with torch.device("meta"):
        assert low < KLFlowModel(KLFlowConfig.from_preset(name)).num_parameters() < high


def test_presets_train_with_blanks_only_where_the_denoiser_can_tell_them():
    assert KLFlowConfig.from_preset("tiny").blank_share > 0
    assert KLFlowConfig.from_preset("tiny", denoiser="direct").blank_share == 0
    with pytest.raises(ValueError, match="blank_share needs"):
        KLFlowConfig(denoiser="direct", blank_share=0.25)


@pytest.mark.parametrize(
    "bad",
    [
        {"denoiser": "x"},
        {"time_conditioning": "x"},
        {"beta": 0},
        {"max_flow_time": 2},
        {"hidden_size": 30},
        {"vocab_size": 1},
    ],
)
def test_bad_configuration_names_the_field(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        tiny_model(**bad)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"input_ids": IDS + 290}, "id 410"),
        ({"input_ids": IDS.repeat(1, 5)}, "35 tokens and this model holds 32"),
        ({"input_ids": IDS, "labels": IDS[:, 1:]}, "labels has shape"),
        ({"input_ids": IDS[0]}, "batch, length"),
    ],
)
def test_bad_batch_names_the_cause(inputs, message):
    with pytest.raises(ValueError, match=message):
        tiny_model()(**inputs)


def test_new_model_for_a_long_canvas_attends_to_its_neighbours(monkeypatch):
    seen, attend = [], backbone.attend
    monkeypatch.setattr(backbone, "attend", lambda q, k, *rest: seen.append(q @ k.mT) or attend(q, k, *rest))
    model = tiny_model(hidden_size=128, num_attention_heads=4, max_position_embeddings=256)
    model.backbone(torch.randn(8, 256, 128), None, torch.zeros(8))
    offsets = torch.tensor([*range(-20, 0), *range(1, 21)])  # a position also matches its own content
    by_offset = torch.stack([seen[0].diagonal(int(offset), 2, 3).mean((0, 2)) for offset in offsets])
    assert offsets[by_offset.argmax(0)].tolist() == [-1, 1, -2, 2]


def test_loading_keeps_the_weights_that_a_long_canvas_initialises(tmp_path):
    model = busy_model(max_position_embeddings=256)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(KLFlowModel.from_pretrained(tmp_path).state_dict(), model.state_dict(), rtol=0, atol=0)
