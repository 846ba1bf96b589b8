import json
import shutil
from pathlib import Path

import pytest
import torch
from kit import busy_model
from parents import tiny_parent
from peft import LoraConfig, PeftModel, get_peft_model
from transformers import AutoModel, AutoModelForCausalLM, pipeline

from hf_klflow import BUNDLED_MODEL, KLFlowModel, KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.model import bundled

TASK, IDS = "kl-flow-generation", torch.arange(5, 17).view(2, 6)
INPUTS = ["Tom found ", "", "A <mask> b", [{"role": "user", "content": "Sue"}]]
QUICK = {"seed": 0, "max_new_tokens": 4, "max_gap_tokens": 2}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def loss_of(model):
    return model(input_ids=IDS, labels=IDS, noise_seed=torch.arange(2)).loss


def adapted(base, grow=False, **options):
    """An adapter in which every weight and setting differs from a new one's."""
    model = KLFlowModel.from_pretrained(base)
    if grow:
        model.resize_token_embeddings(model.config.vocab_size + 1)
    model = get_peft_model(model, LoraConfig(modules_to_save=["embed_roles"], **options))
    with torch.no_grad():
        for parameter in filter(lambda parameter: parameter.requires_grad, model.parameters()):
            parameter.add_(0.2 * torch.randn_like(parameter))
        if model.config.parent:
            model.log_unigram.copy_(torch.randn_like(model.log_unigram).log_softmax(0))
    model.config.canvas_layout = {**(model.config.canvas_layout or {}), "answer_tokens": 4, "trained": True}
    model.config.max_flow_time = 0.15
    model.generation_config.update(temperature=0.5, num_inference_steps=2)
    return model.eval()


def save_base(family, folder, tokenizer):
    for part in (busy_model() if family == "klflow" else tiny_parent(family), tokenizer):
        part.save_pretrained(folder)
    return str(folder)


def test_text_generation_writes_what_our_pipeline_writes(tmp_path, tokenizer):
    folder = save_base("klflow", tmp_path, tokenizer)
    model, ours = AutoModelForCausalLM.from_pretrained(folder), pipeline(TASK, model=folder, num_inference_steps=2)
    assert type(model) is KLFlowModel and f"{ours.task}" == TASK
    for pipe in (pipeline("text-generation", model=folder), pipeline("text-generation", model, tokenizer=tokenizer)):
        assert pipe(INPUTS, num_inference_steps=2, **QUICK) == ours(INPUTS, **QUICK)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gpt2", {"task_type": "CAUSAL_LM"}),
        ("gpt2", {"grow": True}),
        ("bert", {"grow": True}),
        ("llama", {"use_dora": True}),
        ("klflow", {"use_dora": True}),
        ("klflow", {"grow": True}),
        ("klflow", {"grow": True, "target_modules": ["embed_tokens", "lm_head"]}),
    ],
    ids=str,
)
def test_adapter_comes_back_whole_by_every_route(family, options, tmp_path, tokenizer):
    base, folder = save_base(family, tmp_path / "base", tokenizer), tmp_path / "adapter"
    model = adapted(base, **options)
    model.save_pretrained(folder)
    if options.get("grow"):  # the others have no tokenizer of their own
        tokenizer.add_special_tokens({"pad_token": "[PAD]"})
        tokenizer.save_pretrained(folder)
    pipes = [pipeline(task, model=folder) for task in (TASK, "text-generation")]
    for pipe in pipes:
        assert pipe.tokenizer.pad_token == tokenizer.pad_token
        assert pipe("Tom", **QUICK) == KLFlowPipeline(model, tokenizer)("Tom", **QUICK)
    pipes[0].save_pretrained(tmp_path / "again")
    wrapped = PeftModel.from_pretrained(KLFlowModel.from_pretrained(base), folder)
    for other in (AutoModel.from_pretrained(folder), AutoModelForCausalLM.from_pretrained(tmp_path / "again"), wrapped):
        torch.testing.assert_close(loss_of(other), loss_of(model))
        assert other.config.canvas_layout == model.config.canvas_layout and other.generation_config.temperature == 0.5


@pytest.mark.parametrize("family", ["llama", "klflow"])
def test_callers_options_win_over_the_adapters(family, tmp_path, tokenizer):
    adapted(save_base(family, tmp_path / "base", tokenizer)).save_pretrained(tmp_path / "adapter")
    for kind in (AutoModel, KLFlowModel):
        model = kind.from_pretrained(tmp_path / "adapter", blank_share=0.5, dtype=torch.bfloat16)
        assert (model.config.blank_share, model.config.max_flow_time, model.dtype) == (0.5, 0.15, torch.bfloat16)


def test_adapter_without_the_embeddings_of_its_new_tokens_is_refused(tmp_path, tokenizer):
    model = adapted(save_base("klflow", tmp_path / "base", tokenizer), grow=True)
    model.save_pretrained(tmp_path / "adapter", save_embedding_layers=False)
    with pytest.raises(OSError, match="301 tokens, and holds no embeddings"):
        AutoModel.from_pretrained(tmp_path / "adapter")


def test_adapter_on_a_bundled_model_holds_no_path_and_follows_the_package(tmp_path, tokenizer, monkeypatch, capsys):
    first, second = tmp_path / "first/hf_klflow/assets", tmp_path / "second/hf_klflow/assets"
    model = adapted(save_base("klflow", first / "lanes", tokenizer))
    model.save_pretrained(tmp_path / "adapter")
    shutil.move(tmp_path / "first", tmp_path / "second")
    monkeypatch.setattr(bundled, "ASSETS", second)
    loaded = AutoModel.from_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(loss_of(loaded), loss_of(model))
    loaded.save_pretrained(tmp_path / "again")
    files = [path for name in ("adapter", "again") for path in (tmp_path / name).rglob("*.*")]
    assert files and not [path for path in files if str(tmp_path).encode() in path.read_bytes()]
    assert main(["generate", "Tom", f"--model={tmp_path / 'again'}", "--seed=0", "--max-new-tokens=4", "--json"]) == 0
    expected = KLFlowPipeline(model, tokenizer)("Tom", return_full_text=False, **QUICK)[0]["generated_text"]
    assert json.loads(capsys.readouterr().out)["generated_text"] == expected
    shutil.rmtree(second / "lanes")
    with pytest.raises(FileNotFoundError, match="bundled model hf_klflow/assets/lanes"):
        AutoModel.from_pretrained(tmp_path / "adapter")


def test_path_from_another_system_leads_to_the_bundled_model():
    assert Path(bundled.relocated(r"C:\venv\Lib\site-packages\hf_klflow\assets\stories")) == Path(BUNDLED_MODEL)
    assert bundled.relocated("my_hf_klflow/assets/stories") == "my_hf_klflow/assets/stories"
