"""Half precision that a processor emulates is never the default."""

import pytest
import torch
from datasets import Dataset
from peft import LoraConfig
from transformers import AutoTokenizer, LlamaConfig, LlamaForCausalLM, pipeline

from hf_klflow import BUNDLED_MODEL, KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.common import hardware
from hf_klflow.evaluation.figures import causal_lm
from hf_klflow.training.loop import muon


@pytest.fixture(scope="module")
def stored_in_bf16(tmp_path_factory):
    folder, tokenizer = tmp_path_factory.mktemp("bf16"), AutoTokenizer.from_pretrained(BUNDLED_MODEL)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    parent = LlamaForCausalLM(LlamaConfig(vocab_size=len(tokenizer), **shape)).bfloat16()
    for name, model in (("parent", parent), ("converted", KLFlowModel.from_language_model(parent))):
        model.save_pretrained(folder / name)
        tokenizer.save_pretrained(folder / name)
    return folder


def adapted(source, folder):
    rows, args = Dataset.from_list([{"text": "Tom had a cat."}]), KLFlowTrainingArguments(str(folder))
    return KLFlowTrainer(source, args, train_dataset=rows, peft_config=LoraConfig(r=1)).model


@pytest.mark.parametrize(("in_hardware", "expected"), [(False, torch.float32), (True, torch.bfloat16)])
def test_stored_bf16_is_kept_only_where_it_is_fast(stored_in_bf16, tmp_path, monkeypatch, in_hardware, expected):
    monkeypatch.setattr(hardware, "bf16_is_faster", lambda device: in_hardware)
    parent, converted = str(stored_in_bf16 / "parent"), str(stored_in_bf16 / "converted")
    models = [
        KLFlowModel.from_language_model(parent),
        KLFlowModel.from_pretrained(converted),
        pipeline("kl-flow-generation", model=parent).model,
        pipeline("text-generation", model=converted).model,
        adapted(parent, tmp_path),
        causal_lm(parent)[0],
    ]
    assert [model.get_input_embeddings().weight.dtype for model in models] == [expected] * len(models)


@pytest.mark.parametrize("name", ["parent", "converted"])
def test_a_named_dtype_is_kept(stored_in_bf16, monkeypatch, name):
    monkeypatch.setattr(hardware, "bf16_is_faster", lambda device: False)
    pipe = pipeline("kl-flow-generation", model=str(stored_in_bf16 / name), dtype=torch.bfloat16)
    assert pipe.model.get_input_embeddings().weight.dtype == torch.bfloat16


@pytest.mark.parametrize(("in_hardware", "tolerance"), [(True, 1e-6), (False, 2e-3)])
@pytest.mark.parametrize("shape", [(8, 24), (24, 8)])
def test_muon_steps_as_pytorchs_does_in_the_fast_precision(monkeypatch, shape, in_hardware, tolerance):
    monkeypatch.setattr(muon, "bf16_is_faster", lambda device: in_hardware)
    seen, orthogonalize = [], muon.orthogonalize
    monkeypatch.setattr(muon, "orthogonalize", lambda x, group: seen.append(x.dtype) or orthogonalize(x, group))
    torch.manual_seed(0)
    theirs = torch.randn(shape, requires_grad=True)
    ours, optimizer, state = theirs.detach().clone(), torch.optim.Muon([theirs], lr=0.02), {}
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(shape)
        optimizer.step()
        muon.muon_step(ours, state, optimizer.param_groups[0])
    torch.testing.assert_close(ours, theirs.detach(), atol=tolerance, rtol=0)
    assert set(seen) == {torch.bfloat16 if in_hardware else torch.float32}
