"""Fails when a private part of transformers that we rely on changes, or when another creeps in."""

import ast
from pathlib import Path

import pytest
import transformers
from kit import tiny_model
from peft import LoraConfig, get_peft_model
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
    monkeypatch.setattr(KLFlowModel, "from_pretrained", lambda name, adapter_kwargs, **_: (name, adapter_kwargs))
    name, adapter_kwargs = transformers.AutoModel.from_pretrained(tmp_path / "adapter")
    assert (Path(name), upstream.named_adapter(adapter_kwargs)) == (tmp_path / "base", tmp_path / "adapter")


def test_no_other_module_overrides_or_calls_a_private_method():
    bases = (transformers.PreTrainedModel, transformers.PreTrainedConfig, transformers.Trainer, transformers.Pipeline)
    private = {name for base in bases for name in dir(base) if name[0] == "_" and name[1] != "_"} - DOCUMENTED
    assert "_save" in private
    for path in set(Path(hf_klflow.__file__).parent.rglob("*.py")) - {Path(upstream.__file__)}:
        nodes = list(ast.walk(ast.parse(path.read_text())))
        names = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        names |= {getattr(item, "name", None) for node in nodes if isinstance(node, ast.ClassDef) for item in node.body}
        assert not names & private, path
