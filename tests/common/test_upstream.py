"""Fails when a private part of transformers that we rely on changes, or when another creeps in."""

import ast
import copy
import shutil
from pathlib import Path

import pytest
import transformers
from kit import tiny_model
from parents import tiny_parent
from peft import LoraConfig, PeftModel, get_peft_model
from transformers.models.auto import auto_factory
from transformers.pipelines import PIPELINE_REGISTRY

import hf_klflow
from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.common import upstream

DOCUMENTED = {
    "_init_weights",
    "_no_split_modules",
    "_supports_sdpa",
    "_sanitize_parameters",
    "_forward",
    "_load_tokenizer",
}


def test_missing_file_is_none(tmp_path):
    (tmp_path / "there").touch()
    assert [upstream.optional_file(tmp_path, name) for name in ("there", "absent")] == [str(tmp_path / "there"), None]


def test_registering_a_pipeline_still_marks_its_class(monkeypatch):
    monkeypatch.setattr(PIPELINE_REGISTRY, "supported_tasks", {})
    kind = type("Other", (KLFlowPipeline,), {})
    PIPELINE_REGISTRY.register_pipeline("other", kind, KLFlowModel)
    upstream.forget_registration(kind)
    with pytest.raises(AttributeError):
        upstream.forget_registration(kind)


def test_auto_class_still_names_the_adapter_beside_its_base(tmp_path, monkeypatch):
    tiny_model().save_pretrained(tmp_path / "base")
    get_peft_model(KLFlowModel.from_pretrained(tmp_path / "base"), LoraConfig()).save_pretrained(tmp_path / "adapter")
    shutil.rmtree(tmp_path / "adapter/klflow")  # as peft alone saves it
    monkeypatch.setattr(KLFlowModel, "from_pretrained", lambda name, adapter_kwargs, **_: (name, adapter_kwargs))
    name, adapter_kwargs = transformers.AutoModel.from_pretrained(tmp_path / "adapter")
    assert (Path(name), upstream.named_adapter(adapter_kwargs)) == (tmp_path / "base", tmp_path / "adapter")


def test_upstream_alone_still_takes_an_adapter_for_its_parent(tmp_path, tokenizer, monkeypatch):
    for part in (tiny_parent("gpt2"), tokenizer):
        part.save_pretrained(tmp_path / "parent")
    adapted = get_peft_model(KLFlowModel.from_pretrained(tmp_path / "parent"), LoraConfig(fan_in_fan_out=True))
    adapted.save_pretrained(tmp_path / "adapter")
    assert type(transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "adapter")) is KLFlowModel
    monkeypatch.setattr(auto_factory, "find_adapter_config_file", auto_factory.find_adapter_config_file.__wrapped__)
    assert type(transformers.AutoModelForCausalLM.from_pretrained(tmp_path / "adapter")) is transformers.GPT2LMHeadModel


def test_patches_leave_other_models_and_their_adapters_alone(tmp_path, tokenizer):
    for part in (tiny_parent(), tokenizer):
        part.save_pretrained(tmp_path / "base")
    load = transformers.AutoModelForCausalLM.from_pretrained
    get_peft_model(load(tmp_path / "base"), LoraConfig()).save_pretrained(tmp_path / "adapter")
    assert not (tmp_path / "adapter/klflow").exists()
    assert type(PeftModel.from_pretrained(model=load(tmp_path / "base"), model_id=tmp_path / "adapter")) is PeftModel
    pipe = transformers.pipeline("text-generation", model=tmp_path / "adapter")
    assert (type(pipe), type(pipe.model)) == (transformers.TextGenerationPipeline, transformers.LlamaForCausalLM)
    assert pipe.model.active_adapters() == ["default"] and pipe.tokenizer.name_or_path == str(tmp_path / "base")
    with pytest.raises(ValueError, match="model_type"):
        transformers.AutoConfig.from_pretrained(tmp_path / "adapter")


@pytest.mark.parametrize("make", [tiny_parent, tiny_model])
def test_subclass_of_the_registered_text_generation_class_keeps_its_methods(make, tokenizer):
    class Counting(PIPELINE_REGISTRY.supported_tasks["text-generation"]["impl"]):
        def postprocess(self, outputs, **options):
            return outputs["generated_sequence"].shape[-1]

    pipe = transformers.pipeline("text-generation", make(), tokenizer=tokenizer, pipeline_class=Counting)
    assert copy.copy(pipe)("~~", max_new_tokens=3, min_new_tokens=3) == 2 + 3


def test_variables_of_a_template_are_found_among_transformers_own_tags():
    template = "{% generation %}{% set a = 1 %}{{ a }}{{ mood }}{% endgeneration %}"
    assert upstream.template_variables(template) == {"mood"}


def test_only_our_default_model_goes_without_a_warning(monkeypatch, tmp_path, tokenizer, caplog):
    monkeypatch.setattr(transformers.utils.logging.get_logger(), "propagate", True)
    transformers.pipeline("kl-flow-generation")
    assert "No model was supplied" not in caplog.text
    KLFlowPipeline(tiny_model(), tokenizer).save_pretrained(tmp_path)
    task = PIPELINE_REGISTRY.supported_tasks["kl-flow-generation"]
    monkeypatch.setitem(task, "default", {"model": (str(tmp_path), "main")})
    transformers.pipeline("kl-flow-generation")
    assert "No model was supplied" in caplog.text


def test_no_other_module_overrides_or_calls_a_private_method():
    bases = (transformers.PreTrainedModel, transformers.PreTrainedConfig, transformers.Trainer, transformers.Pipeline)
    private = {name for base in bases for name in dir(base) if name[0] == "_" and name[1] != "_"} - DOCUMENTED
    assert "_save" in private
    for path in set(Path(hf_klflow.__file__).parent.rglob("*.py")) - {Path(upstream.__file__)}:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        names |= {getattr(item, "name", None) for node in nodes if isinstance(node, ast.ClassDef) for item in node.body}
        assert not names & private, path
