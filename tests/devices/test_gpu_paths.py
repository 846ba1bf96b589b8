"""What only a GPU does for speed gives the results of the plain way."""

import pytest
import torch
from kit import busy_model
from pretend import pretend

from hf_klflow.network.transformer import rms_norm
from hf_klflow.network.vocabulary import tiles
from hf_klflow.training.loop import muon
from hf_klflow.training.loop.optimizer import MuonWithAdamW

IDS = torch.arange(5, 19).view(2, 7)


@pytest.mark.parametrize("denoiser", ["direct", "posterior"])
def test_padded_vocabulary_in_several_chunks_gives_the_gradients_of_the_cpu(denoiser, monkeypatch):
    def gradients(device):
        model, ids = busy_model(vocab_size=301, denoiser=denoiser).to(device), IDS.to(device)
        model(ids, labels=ids, noise_seed=torch.arange(2)).loss.backward()
        return [weight.grad.cpu() for weight in model.parameters()], len(tiles.aligned(model.lm_head.weight))

    monkeypatch.setattr(tiles, "ACCELERATOR_CHUNK", 4 * 301)
    expected, rows = gradients("cpu")
    with pretend("cuda"):
        found, padded_rows = gradients("cuda")
    assert (rows, padded_rows) == (301, 320)
    torch.testing.assert_close(found, expected)


def test_stacked_matrices_take_the_steps_that_each_takes_alone(monkeypatch):
    def stepped(device):
        torch.manual_seed(0)
        weights = [torch.randn(shape).to(device) for shape in [(8, 4), (4, 8), (8, 4), (8, 4), (4, 8)]]
        optimizer = MuonWithAdamW([{"params": weights, "muon": True, "lr": 0.1}], (0.9, 0.95))
        for _ in range(2):
            for scale, weight in enumerate(weights[:-1], 1):
                weight.grad = (scale**3 * torch.randn(weight.shape)).to(device)
            optimizer.step()
        return [weight.cpu() for weight in weights]

    monkeypatch.setattr(muon, "bf16_is_faster", lambda device: False)
    monkeypatch.setattr(muon, "GPU_STACK", 64)
    expected = stepped("cpu")
    with pretend("cuda"):
        found = stepped("cuda")
    torch.testing.assert_close(found, expected)


def test_norm_stays_in_bf16_under_cudas_autocast():
    with pretend("cuda"), torch.autocast("cuda", torch.bfloat16):
        x = torch.ones(2, 4, dtype=torch.bfloat16, device="cuda")
        assert torch.nn.functional.rms_norm(x, [4]).dtype == torch.float32
        assert rms_norm(x).dtype == torch.bfloat16
