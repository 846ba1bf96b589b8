"""The fast path's fused decoder layers compute what transformers' own do, and hide no hook."""

import pytest
import torch
from parents import tiny_parent
from transformers import AttentionInterface, DynamicCache

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.model import fast_path
from hf_klflow.network.cpu.float16 import float16_is_available
from hf_klflow.text.codec import TextCodec

pytestmark = pytest.mark.skipif(not float16_is_available(), reason="this processor has no float16 kernels")
SHAPE = {"intermediate_size": 32, "num_attention_heads": 4, "num_key_value_heads": 2, "head_dim": 8}
YARN = {"rope_type": "yarn", "rope_theta": 100.0, "factor": 4.0, "original_max_position_embeddings": 16}
WINDOW = {"use_sliding_window": True, "sliding_window": 4, "max_window_layers": 1}
VARIANTS = [
    ("llama", {}),
    ("llama", {"attention_bias": True, "mlp_bias": True, "rms_norm_eps": 0.1}),
    ("llama", {"rope_parameters": YARN, "num_key_value_heads": 4}),
    ("mistral", {}),
    ("qwen2", WINDOW),
    ("qwen3", {"rms_norm_eps": 0.1}),
]
IDS = torch.arange(5, 41).view(2, 18)


@pytest.fixture(autouse=True)
def _tiny_models_are_wide_enough(monkeypatch):
    monkeypatch.setattr(fast_path, "NARROWEST_MODEL", 16)
    monkeypatch.setattr(fast_path, "NARROWEST_LAYER", 16)


def model_of(family="llama", **changes):
    """Its weights fit 16 bits, so that the float16 copies are exact."""
    return KLFlowModel.from_language_model(tiny_parent(family, **SHAPE | changes).bfloat16().float())


def fast_parent(model, tokenizer):
    return fast_path.FastPath().view(model, TextCodec(tokenizer), True).backbone.parent


def is_fused(parent):
    return all("forward" in vars(layer) for layer in parent.model.layers)


@torch.no_grad()
def in_pieces(parent, mask):
    cache = DynamicCache()
    pieces = [(0, 9), (9, 10), (10, 15), (15, 16), (16, 18)]
    return torch.cat([parent(IDS[:, a:b], mask[:, :b], cache=cache).logits for a, b in pieces], 1)


@pytest.mark.parametrize(("family", "changes"), VARIANTS)
@pytest.mark.parametrize("padding", [0, 3])
def test_cached_calls_of_any_length_give_the_parents_logits(tokenizer, family, changes, padding):
    model = model_of(family, **changes)
    fast = fast_parent(model, tokenizer)
    mask = torch.ones_like(IDS)
    mask[0, :padding] = 0
    exact = model.backbone.parent(IDS, mask).logits
    assert is_fused(fast)
    torch.testing.assert_close(in_pieces(fast, mask)[mask == 1], exact[mask == 1], atol=1e-4, rtol=1e-4)


def test_bf16_parent_computes_in_float32_and_answers_in_bf16(tokenizer):
    model = model_of().bfloat16()
    fast = fast_parent(model, tokenizer)
    found = in_pieces(fast, torch.ones_like(IDS))
    KLFlowPipeline(model, tokenizer)("Tom", sampler="lanes", tokens_per_step=2, max_new_tokens=6)
    assert is_fused(fast) and found.dtype == torch.bfloat16
    torch.testing.assert_close(found.float(), model.float().backbone.parent(IDS).logits, atol=0.05, rtol=0.02)


@pytest.mark.parametrize("sampler", ["lanes", "jump"])
def test_pipeline_writes_the_same_text_with_and_without_them(tokenizer, sampler):
    pipe = KLFlowPipeline(model_of(), tokenizer)
    settings = {"sampler": sampler, "tokens_per_step": 2, "max_new_tokens": 8, "seed": 0, "batch_size": 2}
    fast, plain = (pipe(["Tom", "Once upon a time"], fast_path=mode, **settings) for mode in (True, False))
    assert fast == plain and pipe._fast_path._packed[True]


@pytest.mark.parametrize("path", ["", "mlp", "mlp.act_fn", "input_layernorm", "self_attn.k_proj"])
def test_hook_on_a_layer_or_inside_it_still_acts(tokenizer, path):
    model = model_of()
    parent = model.backbone.parent
    parent.model.layers[0].get_submodule(path).register_forward_hook(lambda module, inputs, output: -output)
    fast = fast_parent(model, tokenizer)
    assert is_fused(fast) == (path == "")
    torch.testing.assert_close(fast(IDS).logits, parent(IDS).logits, atol=1e-4, rtol=1e-4)


def test_other_activations_attention_and_modules_are_not_fused(tokenizer):
    eager, changed = model_of(), model_of()
    eager.backbone.parent.set_attn_implementation("eager")
    changed.backbone.parent.model.layers[1].input_layernorm = torch.nn.LayerNorm(16)
    for model in (model_of(hidden_act="gelu"), model_of("granite"), eager, changed):
        fast = fast_parent(model, tokenizer)
        assert fast is not model.backbone.parent and not is_fused(fast)


def test_attention_that_is_set_on_the_view_is_used(tokenizer):
    def no_attention(module, query, *args, **kwargs):
        return query.transpose(1, 2) * 0, None

    AttentionInterface.register("none", no_attention)
    model = model_of()
    fast = fast_parent(model, tokenizer)
    fast.set_attn_implementation("none")
    torch.testing.assert_close(fast(IDS).logits, model.backbone.parent(IDS).logits, atol=1e-4, rtol=1e-4)
