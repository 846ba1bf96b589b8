"""The pipeline's fast path: close to float32, the same in any batch, and never a change to the model."""

import copy
from functools import partial

import pytest
import torch
from kit import STORIES, tiny_model
from parents import tiny_parent
from peft import LoraConfig, get_peft_model
from peft.helpers import rescale_adapter_scale
from transformers.activations import NewGELUActivation

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.model import fast_path
from hf_klflow.network.cpu.activations import SigmoidGELU
from hf_klflow.network.cpu.float16 import Float16Matrix
from hf_klflow.network.cpu.int8 import Int8Matrix, int8_is_available

pytestmark = [
    pytest.mark.skipif(not int8_is_available(), reason="this processor has no int8 kernels"),
    pytest.mark.filterwarnings("ignore:This converted model"),
]
IDS = torch.arange(5, 25)[None]


@pytest.fixture(autouse=True)
def _tiny_models_are_wide_enough(monkeypatch):
    monkeypatch.setattr(fast_path, "NARROWEST_MODEL", 16)
    monkeypatch.setattr(fast_path, "NARROWEST_LAYER", 8)
    monkeypatch.setattr(fast_path, "SMALLEST_INT8", 0)


def pipe_for(family, tokenizer):
    model = tiny_model() if family == "paper" else KLFlowModel.from_language_model(tiny_parent(family))
    return KLFlowPipeline(model, tokenizer)


@torch.no_grad()
def divergence(pipe, mode=True):
    fast = pipe._writer(pipe.generation_config, mode)(IDS).logits[0].log_softmax(-1)
    exact = pipe.model(IDS).logits[0].log_softmax(-1)
    return (exact.exp() * (exact - fast)).sum(-1).mean().item() if not fast.equal(exact) else None


def packed(pipe, mode=True):
    return pipe._fast_path._packed[mode]


def is_float16(pipe, mode=True):
    [kind] = {isinstance(product, Float16Matrix) for product in packed(pipe, mode).values()}
    return kind


def test_product_survives_huge_channels_and_a_row_does_not_depend_on_its_batch():
    matrix, x = torch.randn(300, 64), torch.randn(48, 64)
    x[:, 0] += 300
    x[:, 1] *= 40
    product, x = Int8Matrix(matrix, x[:32]), x[32:]
    errors = [((product(x, two) - x @ matrix.T).std() / (x @ matrix.T).std(0).mean()) for two in (True, False)]
    assert errors[0] < 0.005 and errors[0] < errors[1] < 0.02
    for each in (partial(product, two_digits=True), partial(product, two_digits=False), Float16Matrix(matrix)):
        torch.testing.assert_close(each(x[:1]), each(torch.cat([x[:1], 1000 * x]))[:1])


@pytest.mark.parametrize("two_digits", [True, False])
def test_row_of_zeros_gives_zeros_as_the_gradient_at_padding_must(two_digits):
    sample = torch.randn(1, 67)
    product = Int8Matrix(torch.randn(30, 67), torch.cat([sample, -sample]))
    assert product(torch.zeros(3, 67), two_digits).equal(torch.zeros(3, 30))


@pytest.mark.parametrize("family", ["paper", "gpt2", "llama", "phi", "gemma2", "granite", "mixtral", "modernbert"])
def test_fast_path_is_taken_stays_close_and_leaves_the_model_as_it_was(family, tokenizer):
    pipe, calls = pipe_for(family, tokenizer), []
    before, modules = copy.deepcopy(pipe.model.state_dict()), list(pipe.model.modules())
    with pipe.model.backbone.register_forward_hook(lambda *_: calls.append(None)):
        pipe("Tom", sampler="jump", num_inference_steps=2, max_new_tokens=4)
    assert len(calls) == 2
    assert divergence(pipe) < 0.03 and not is_float16(pipe) and divergence(pipe, False) is None
    assert divergence(pipe, "float16") < 1e-4
    assert (divergence(pipe, "rough") == divergence(pipe)) == (family == "modernbert")  # one digit is enough for it
    torch.testing.assert_close(pipe.model.state_dict(), before, rtol=0, atol=0)
    assert list(pipe.model.modules()) == modules


@pytest.mark.parametrize("family", ["paper", "gpt2", "llama", "modernbert"])
@pytest.mark.parametrize("with_lora", [False, True])
def test_bf16_weights_are_packed_too_and_stay_close_to_float32(family, with_lora, tokenizer):
    model = pipe_for(family, tokenizer).model.bfloat16()
    if with_lora:
        model = get_peft_model(model, LoraConfig(r=2, init_lora_weights=False)).eval()
    pipe = KLFlowPipeline(model, tokenizer)
    pipe("Tom", sampler="jump", num_inference_steps=2, max_new_tokens=4)
    assert packed(pipe) and pipe.model.dtype == torch.bfloat16
    with torch.no_grad():
        fast = pipe._writer(pipe.generation_config, True)(IDS).logits[0].float().log_softmax(-1)
        exact = model.float()(IDS).logits[0].log_softmax(-1)
    assert (exact.exp() * (exact - fast)).sum(-1).mean() < 0.03


def through_data_with_a_refresh(weight):
    weight.data[5, 3] = 9
    torch.autograd.graph.increment_version(weight)


EDITS = {
    "one element": lambda weight: weight[5, 3].fill_(9),
    "one element through .data, with a refresh": through_data_with_a_refresh,
    "a row through .data": lambda weight: weight.data[7].mul_(-3),
    "a column through .data": lambda weight: weight.data[:, 7].mul_(-3),
    "a block through .data": lambda weight: weight.data[1:, 1:].neg_(),
    "new data": lambda weight: setattr(weight, "data", weight.index_put((torch.tensor(5),) * 2, torch.tensor(9.0))),
}


@pytest.mark.parametrize("edit", EDITS)
def test_weights_are_packed_once_and_again_when_they_change(tokenizer, edit):
    pipe = pipe_for("llama", tokenizer)
    divergence(pipe, "float16")
    before = packed(pipe, "float16")
    assert divergence(pipe) < 0.03 and divergence(pipe, "float16") < 1e-4 and packed(pipe, "float16") is before
    with torch.no_grad():
        EDITS[edit](pipe.model.backbone.parent.model.layers[0].mlp.up_proj.weight)
    assert divergence(pipe, "float16") < 1e-4 and packed(pipe, "float16") is not before
    assert divergence(copy.deepcopy(pipe)) == divergence(pipe) < 0.03


def test_norms_and_biases_are_read_anew_in_each_call(tokenizer):
    pipe = KLFlowPipeline(KLFlowModel.from_language_model(tiny_parent(attention_bias=True)), tokenizer)
    divergence(pipe, "float16")
    for weight in pipe.model.backbone.parameters():
        if weight.ndim == 1:
            weight.data[3] += 2
    assert divergence(pipe, "float16") < 1e-4


def test_model_that_was_made_under_inference_mode_is_packed(tokenizer):
    with torch.inference_mode():
        pipe = pipe_for("llama", tokenizer)
        assert divergence(pipe) < 0.03


@pytest.mark.parametrize(
    ("family", "options", "merged"),
    [
        ("llama", {}, True),
        ("llama", {"use_rslora": True}, True),
        ("gpt2", {"target_modules": ["c_attn"], "fan_in_fan_out": True}, True),
        ("llama", {"use_dora": True}, False),
        ("llama", {"lora_bias": True}, False),
        ("llama", {"target_modules": ["lm_head"]}, False),
    ],
)
def test_adapter_is_followed_when_it_changes_or_is_switched_off(tokenizer, family, options, merged):
    base = KLFlowModel.from_language_model(tiny_parent(family))
    plain = base(IDS).logits
    model = get_peft_model(base, LoraConfig(r=2, lora_alpha=16, init_lora_weights=False, **options)).eval()
    pipe = KLFlowPipeline(model, tokenizer)
    assert (model(IDS).logits - plain).abs().max() > 0.5 and divergence(pipe) < 0.03
    assert any(hasattr(layer, "lora_A") for stack in packed(pipe) for layer in stack.layers) == merged
    for name, weight in model.named_parameters():
        if "lora_A" in name:
            weight.data.neg_()
    assert divergence(pipe) < 0.03
    with rescale_adapter_scale(model, -1.0):
        assert divergence(pipe) < 0.03
    with model.disable_adapter():
        assert divergence(pipe) < 0.03


def test_switching_between_two_adapters_packs_nothing_again(tokenizer):
    config = LoraConfig(r=2, lora_alpha=16, init_lora_weights=False)
    model = get_peft_model(KLFlowModel.from_language_model(tiny_parent()), config)
    model.add_adapter("other", copy.deepcopy(config))
    pipe = KLFlowPipeline(model.eval(), tokenizer)
    assert divergence(pipe) < 0.03
    before = packed(pipe)
    model.set_adapter("other")
    assert divergence(pipe) < 0.03 and packed(pipe) is before


def test_small_matrices_get_float16_unless_rough_is_asked_for(tokenizer, monkeypatch):
    monkeypatch.setattr(fast_path, "SMALLEST_INT8", 10_000)
    pipe = pipe_for("llama", tokenizer)
    assert divergence(pipe) < 1e-4 < divergence(pipe, "rough")


def test_model_that_int8_would_harm_gets_float16_or_stays_exact(tokenizer, monkeypatch):
    monkeypatch.setattr(fast_path, "LARGEST_KL", 1e-5)
    pipe = pipe_for("llama", tokenizer)
    assert divergence(pipe) < 1e-5 and is_float16(pipe)
    monkeypatch.setattr(fast_path, "LARGEST_KL", -1.0)
    assert divergence(pipe_for("llama", tokenizer)) is None


def refuse(*args):
    raise RuntimeError("unknown architecture")


@pytest.mark.parametrize("lack", ["ARM", "another engine", "kernels that fail"])
def test_processor_without_the_kernels_gets_the_plain_path(tokenizer, monkeypatch, lack):
    if lack == "ARM":
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "SVE256")
    elif lack == "another engine":
        monkeypatch.setattr(torch.backends.quantized, "engine", "qnnpack")
    else:
        monkeypatch.setattr(torch.ops.quantized, "linear_prepack", refuse)
        monkeypatch.setattr(torch.ops.quantized, "linear_prepack_fp16", refuse)
    assert not int8_is_available() and divergence(pipe_for("llama", tokenizer)) is None


@pytest.mark.parametrize("mode", [True, "rough"])
def test_torch_without_quantised_tensors_gets_float16(tokenizer, monkeypatch, mode):
    monkeypatch.delattr(torch, "_make_per_channel_quantized_tensor")
    pipe = pipe_for("llama", tokenizer)
    assert divergence(pipe, mode) < 1e-4 and is_float16(pipe, mode)


def test_one_setting_turns_it_off_and_a_bad_one_is_refused(tokenizer):
    pipe = KLFlowPipeline(tiny_model(), tokenizer, fast_path=False)
    pipe(STORIES[0][:9], num_inference_steps=2)
    assert not pipe._fast_path._packed
    with pytest.raises(ValueError, match="True, False, 'rough' or 'float16'"):
        pipe("Tom", fast_path="int4")


def test_masked_parent_gets_a_second_digit_only_if_it_needs_one(tokenizer, monkeypatch):
    pipe = pipe_for("modernbert", tokenizer)
    ids = fast_path._sample_ids(pipe.model, pipe._codec)
    with torch.no_grad():
        models = pipe.model, pipe._writer(pipe.generation_config, True)
        exact, rough = (model(ids).logits[ids == 2].log_softmax(-1) for model in models)
    monkeypatch.setattr(fast_path, "LARGEST_KL", 1.9 * (exact.exp() * (exact - rough)).sum(-1).mean().item())
    pipe = pipe_for("modernbert", tokenizer)
    assert divergence(pipe) not in (None, divergence(pipe, "rough"))


def test_the_faster_gelu_is_gpt2s():
    x = torch.linspace(-30, 30, 601)
    torch.testing.assert_close(SigmoidGELU()(x), NewGELUActivation()(x))
