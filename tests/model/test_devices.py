"""Mistakes about devices, caught without a GPU; and the tests that need one."""

import pytest
import torch
from datasets import Dataset
from kit import STORIES, busy_model, make_trainer
from parents import converted
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoModel

pytestmark = pytest.mark.filterwarnings("ignore:This model was not trained")
IDS = torch.arange(5, 19).view(2, 7)
LABELS = IDS.masked_fill(torch.arange(7) < 2, -100)


def work(model, device):
    ids, labels = IDS.to(device), LABELS.to(device)
    loss = model(ids, labels=labels, noise_seed=torch.arange(2, device=device)).loss
    options = {"max_new_tokens": 5, "min_new_tokens": 2, "num_inference_steps": 4, "seed": 0, "eos_token_id": 0}
    texts = [model.generate(ids, sampler=sampler, **options) for sampler in ("hybrid", "ancestral")]
    if model.config.denoiser == "posterior":
        texts += [model.generate(ids, sampler="lanes", tokens_per_step=2, **options), model.nll(ids, tokens_per_step=2)]
    x_t = torch.arange(600.0, device=device).view(1, 2, 300).sin().softmax(-1)
    return loss, model(ids).logits, model.denoise(x_t, 0.1), model.nll_bound(ids, num_draws=2, seed=0), *texts


@pytest.mark.parametrize(
    "kind", [{"self_conditioning": True, "input_top_k": 8}, {"denoiser": "direct"}, "llama", "bert"], ids=str
)
def test_no_tensor_is_made_on_the_default_device(kind):
    """With meta as the default, a tensor that is made without naming the model's device has no values to give."""

    class NoMeta(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            assert not any(leaf.is_meta for leaf in tree_leaves(result) if torch.is_tensor(leaf)), func
            return result

    model = converted(kind) if isinstance(kind, str) else busy_model(**kind)
    expected = work(model, "cpu")
    with torch.device("meta"), NoMeta():
        results = work(model, "cpu")
        results[0].backward()
    torch.testing.assert_close(results, expected)


@pytest.mark.parametrize("way", ["adaln", "token", "add"])
def test_backbone_runs_on_the_meta_device(way):
    backbone = busy_model(time_conditioning=way).backbone.to("meta")
    inputs = torch.empty(2, 5, 32), torch.empty(2, 5, dtype=torch.bool), torch.empty(2)
    assert backbone(*(tensor.to("meta") for tensor in inputs)).shape == (2, 5, 32)


@pytest.mark.filterwarnings("ignore:The following device_map keys")  # Accelerate, of a buffer at the top level
def test_device_map_loads_and_offloaded_modules_give_the_same_results(tmp_path):
    model = busy_model(self_conditioning=True)
    model.save_pretrained(tmp_path / "model")
    expected = work(model, "cpu")
    automatic = AutoModel.from_pretrained(tmp_path / "model", device_map="auto")
    torch.testing.assert_close(work(automatic, automatic.device), expected, check_device=False, atol=1e-3, rtol=1e-3)
    places = {name: "disk" for name, _ in model.named_children()} | {"log_unigram": "cpu", "embed_roles": "cpu"}
    offloaded = AutoModel.from_pretrained(tmp_path / "model", device_map=places, offload_folder=tmp_path / "disk")
    assert offloaded.lm_head.weight.is_meta
    torch.testing.assert_close(work(offloaded, "cpu"), expected, atol=1e-4, rtol=1e-4)


needs_gpu = pytest.mark.skipif(not torch.accelerator.is_available(), reason="needs a GPU")


@needs_gpu
@pytest.mark.parametrize("top_k", [None, 8])
def test_gpu_gives_the_results_of_the_cpu(top_k):
    model, device = busy_model(self_conditioning=True, input_top_k=top_k), torch.accelerator.current_accelerator()
    expected = work(model, "cpu")
    torch.testing.assert_close(work(model.to(device), device), expected, check_device=False, atol=1e-3, rtol=1e-3)


@needs_gpu
@pytest.mark.parametrize(("family", "attention"), [("llama", "sdpa"), ("llama", "flex_attention"), ("bert", "sdpa")])
def test_gpu_gives_a_converted_model_the_results_of_the_cpu(family, attention):
    model, device = converted(family, hidden_size=32, head_dim=16), torch.accelerator.current_accelerator()
    expected = work(model, "cpu")
    model.backbone.parent.set_attn_implementation(attention)
    torch.testing.assert_close(work(model.to(device), device), expected, check_device=False, atol=1e-3, rtol=1e-3)


@needs_gpu
@pytest.mark.parametrize("compiled", [False, True])
def test_gpu_trains_in_bf16(tmp_path, tokenizer, compiled):
    dataset, options = Dataset.from_dict({"text": STORIES}), {"bf16": True, "use_cpu": False, "torch_compile": compiled}
    trainer = make_trainer(busy_model(self_conditioning=True), tmp_path, dataset, tokenizer, max_steps=60, **options)
    before = trainer.evaluate(dataset)["eval_loss"]
    trainer.train()
    assert trainer.evaluate(dataset)["eval_loss"] < 0.7 * before
