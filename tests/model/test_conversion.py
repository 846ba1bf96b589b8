import json

import pytest
import torch
import torch.nn.functional as F
import transformers
from kit import busy_model
from parents import CAUSAL, MASKED, converted, tiny_parent
from transformers import AutoModel, BitsAndBytesConfig

from hf_klflow import KLFlowModel
from hf_klflow.text.canvas import IN_ORDER

FAMILIES = pytest.mark.parametrize("family", [*CAUSAL, *MASKED])
IDS = torch.arange(5, 27).view(2, 11)


@FAMILIES
def test_logits_are_the_parents_with_padding_on_either_side_and_after_a_reload(family, tmp_path):
    parent = tiny_parent(family)
    expected, model = parent(IDS).logits, KLFlowModel.from_language_model(parent)
    model.save_pretrained(tmp_path)
    for each in (model, AutoModel.from_pretrained(tmp_path)):
        torch.testing.assert_close(each(IDS).logits, expected, atol=1e-4, rtol=0)
        mask = torch.tensor([[0, 0] + [1] * 11, [1] * 11 + [0, 0]])
        padded = torch.zeros_like(mask).masked_scatter(mask.bool(), IDS)
        logits = each(padded, mask, role_ids=torch.zeros_like(mask)).logits
        torch.testing.assert_close(logits[mask.bool()].view_as(expected), expected, atol=1e-4, rtol=0)
    assert json.loads((tmp_path / "config.json").read_text())["format_version"] == 4


@pytest.mark.parametrize("family", CAUSAL)
def test_one_lane_has_the_parents_loss_and_gradients(family):
    parent = tiny_parent(family)
    model, labels = KLFlowModel.from_language_model(parent), IDS.masked_fill(torch.arange(11) < 2, -100)
    expected = F.cross_entropy(parent(IDS).logits[:, :-1].mT, labels[:, 1:])
    gradients = torch.autograd.grad(expected, list(parent.parameters()))
    for steps in (IN_ORDER * (labels >= 0), (labels >= 0).cumsum(-1)):  # without a mask, and with ours
        loss = model(IDS, labels=labels, step_ids=steps).loss
        torch.testing.assert_close(loss, expected)
        torch.testing.assert_close(
            torch.autograd.grad(loss, list(parent.parameters())), gradients, atol=1e-4, rtol=1e-3
        )


@pytest.mark.parametrize("family", MASKED)
def test_blank_position_is_the_mask_token_whatever_the_unigram(family):
    parent = tiny_parent(family)
    model, blank = KLFlowModel.from_language_model(parent), (torch.arange(11) % 4 == 1).expand(2, -1)
    model.log_unigram.copy_(torch.randn(300).log_softmax(0))
    labels = IDS.masked_fill(~blank, -100)
    expected = F.cross_entropy(parent(IDS.masked_fill(blank, 2)).logits.mT, labels)
    torch.testing.assert_close(model(IDS, labels=labels, step_ids=blank.long()).loss, expected)
    model.config.max_flow_time = 1e-9  # the flow, where it begins
    loss = model(IDS, labels=labels).loss
    torch.testing.assert_close(loss, expected, atol=1e-4, rtol=0)
    bias = parent.get_output_embeddings().bias
    torch.testing.assert_close(*(torch.autograd.grad(each, bias) for each in (loss, expected)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("family", ["gpt2", "gemma2", "bert"])
def test_denoiser_returns_a_certain_token_and_the_bound_is_finite(family):
    model = converted(family)
    assert model.denoise(F.one_hot(IDS, 300) * 0.99 + 0.01 / 300, 0.9).argmax(-1).equal(IDS)
    assert 0 < model.nll_bound(IDS, num_draws=2, seed=0).min() < torch.inf


def test_head_is_fused_only_where_that_is_exact():
    scales = {family: converted(family).config.parent["logit_scale"] for family in ("gpt2", "granite", "gemma2")}
    assert scales == {"gpt2": 1, "granite": pytest.approx(1 / 3), "gemma2": None}


@pytest.mark.parametrize("family", ["llama", "bert"])
@pytest.mark.parametrize("kind", ["flow", "lanes", "nothing"])
def test_every_batch_gives_every_weight_a_gradient(family, kind):
    model, labels = (
        converted(family).train(),
        IDS.masked_fill(torch.arange(11) < (11 if kind == "nothing" else 3), -100),
    )
    model(IDS, labels=labels, step_ids=(labels >= 0).cumsum(-1) * (kind == "lanes")).loss.backward()
    assert [name for name, parameter in model.named_parameters() if parameter.grad is None] == []


def test_training_mode_has_no_dropout():
    model, seeds = converted("gpt2").train(), torch.arange(2)
    assert model(IDS, labels=IDS, noise_seed=seeds).loss == model(IDS, labels=IDS, noise_seed=seeds).loss


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: tiny_parent("mamba", state_size=2), "recurrent"),
        (lambda: tiny_parent("bloom"), "ignores our attention mask and positions"),
        (lambda: tiny_parent("falcon", alibi=True), "mask"),
        (lambda: tiny_parent("gpt_neo", attention_types=[[["global", "local"], 1]]), "mask|layers"),
        (
            lambda: transformers.T5ForConditionalGeneration(transformers.T5Config(d_model=8, d_ff=8, num_layers=1)),
            "encoder-decoder",
        ),
        (lambda: tiny_parent("gpt2").transformer, "with its head"),
        (
            lambda: transformers.BertForMaskedLM(transformers.BertConfig(hidden_size=12, num_hidden_layers=1)),
            "mask_token_id",
        ),
    ],
)
def test_what_cannot_be_converted_is_refused_with_the_reason(make, reason):
    with pytest.raises(ValueError, match=reason):
        KLFlowModel.from_language_model(make())


def test_folder_is_refused_by_its_config_alone(tmp_path):
    transformers.MambaConfig().save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="recurrent"):
        KLFlowModel.from_language_model(tmp_path)


def test_resized_model_reloads(tmp_path):
    model = converted("gpt2")
    model.resize_token_embeddings(310)
    model.save_pretrained(tmp_path)
    torch.testing.assert_close(KLFlowModel.from_pretrained(tmp_path)(IDS + 280).logits, model(IDS + 280).logits)


@pytest.mark.filterwarnings("ignore:This .*model (was|is) not trained")
def test_parent_with_per_layer_embeddings_writes_its_own_text_and_trains_on_every_clock():
    parent = tiny_parent("gemma4_text")
    expected = parent.generate(IDS, max_new_tokens=5, do_sample=False)
    assert KLFlowModel.from_language_model(parent).generate(IDS, max_new_tokens=5, do_sample=False).equal(expected)
    model, labels = converted("gemma4_text"), IDS.masked_fill(torch.arange(11) < 5, -100)
    for sampler in ("lanes", "hybrid", "confident"):
        options = {"sampler": sampler, "tokens_per_step": 2, "max_new_tokens": 6, "seed": 0}
        assert model.generate(IDS, **options).equal(model.generate(IDS, use_cache=False, **options))
    other = IDS.masked_fill(labels >= 0, 99)  # what is to be written must not show through its per-layer embedding
    losses = [model(ids, labels=labels, noise_seed=torch.arange(2)).loss for ids in (IDS, other)]
    assert losses[0] == losses[1]
    steps = torch.tensor([0] * 5 + [1, 2, 3] * 2).expand(2, -1)
    changed = IDS.masked_fill(torch.arange(11) == 7, 99)  # the first lane's last token, which the second cannot see
    losses = [
        model(ids, labels=ids.masked_fill(steps == 0, -100), step_ids=steps).token_losses for ids in (IDS, changed)
    ]
    torch.testing.assert_close(losses[0][:, 8:], losses[1][:, 8:])


@pytest.mark.parametrize(("family", "kernel"), [("llama", "sdpa"), ("gemma2", "eager")])
def test_flash_attention_gives_way_to_a_kernel_that_the_parent_has(family, kernel):
    parent = tiny_parent(family)
    expected = parent(IDS).logits
    parent.config._attn_implementation = "flash_attention_2"  # as loading sets it on a GPU
    torch.testing.assert_close(KLFlowModel.from_language_model(parent)(IDS).logits, expected, atol=1e-4, rtol=0)
    assert parent.config._attn_implementation == kernel


def test_trust_remote_code_is_obeyed_without_a_question(tmp_path, monkeypatch):
    monkeypatch.setattr("builtins.input", lambda _: pytest.fail("The user was asked."))
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "modules"))
    monkeypatch.syspath_prepend(tmp_path / "modules")
    (tmp_path / "own.py").write_text("from transformers import GPT2Config\nclass Own(GPT2Config): model_type = 'own'")
    (tmp_path / "config.json").write_text(json.dumps({"model_type": "own", "auto_map": {"AutoConfig": "own.Own"}}))
    for trust, reason in [(False, "trust_remote_code=True"), (True, "its repository's own code")]:
        with pytest.raises(ValueError, match=reason):
            KLFlowModel.from_pretrained(tmp_path, trust_remote_code=trust)


def in_4_bits(folder, **options):
    quantization = BitsAndBytesConfig(load_in_4bit=True, **options)
    return KLFlowModel.from_pretrained(folder, quantization_config=quantization, device_map="cpu")


@pytest.mark.parametrize("make", [tiny_parent, converted])
def test_modules_that_quantisation_skips_stay_whole_after_a_reload(tmp_path, make):
    pytest.importorskip("bitsandbytes")
    make().save_pretrained(tmp_path / "whole")
    model = in_4_bits(tmp_path / "whole", llm_int8_skip_modules=["lm_head", "model.layers.0"])
    model.save_pretrained(tmp_path / "quantised")
    reloaded = AutoModel.from_pretrained(tmp_path / "quantised")
    for each in (model, reloaded):
        assert [type(layer.mlp.up_proj).__name__ for layer in each.backbone.parent.model.layers] == [
            "Linear",
            "Linear4bit",
        ]
    torch.testing.assert_close(reloaded(IDS).logits, model(IDS).logits)


@pytest.mark.parametrize("make", [tiny_parent, lambda: busy_model(hidden_size=12)], ids=["parent", "own"])
def test_narrow_layers_run_in_4_bits_on_a_processor_that_repacks_weights(tmp_path, monkeypatch, make):
    """The reference is in 4 bits too, since how close that is to float32 depends on the processor."""
    modules = pytest.importorskip("bitsandbytes").nn.modules
    make().save_pretrained(tmp_path)
    with torch.no_grad():
        monkeypatch.setattr(modules, "has_avx512bf16", lambda: False)
        expected = in_4_bits(tmp_path)(IDS).logits
        monkeypatch.setattr(modules, "has_avx512bf16", lambda: True)
        torch.testing.assert_close(in_4_bits(tmp_path)(IDS).logits, expected)
