"""The two promises: programs written against a release keep working, and what it stored opens whole."""

import functools
import json
import shutil
from pathlib import Path

import pytest
import record
import torch
from peft import LoraConfig, get_peft_model

from hf_klflow import BUNDLED_FLOW_MODEL, BUNDLED_LANES_MODEL, BUNDLED_MODEL, KLFlowModel, KLFlowTrainingArguments
from hf_klflow.cli import main
from hf_klflow.text.layout import Layout
from hf_klflow.training.loop import muon

V1 = Path(__file__).parent / "version-1"  # written by commit 1657c2c
V2 = V1.with_name("version-2")  # by version 0.2.0, commit 8c19aa6
V3 = V1.with_name("version-3")  # by version 0.3.0, commit 69020b1
releases = pytest.mark.parametrize("release", [V1, V2, V3], ids=lambda folder: folder.name)


def lost(old, new, place=""):
    if not isinstance(old, dict):
        return [] if old in (new, "keyword") else [f"{place} moved"]
    gone = [f"{place} {name}" for name in old if name not in new]
    return gone + [loss for name in old if name in new for loss in lost(old[name], new[name], f"{place} {name}")]


@releases
def test_every_public_name_argument_and_flag_still_exists(release):
    assert lost({"f": {"a": 0, "b": 1}}, {"f": {"b": 0}}) == [" f a", " f b moved"]
    assert lost(json.loads((release / "surface.json").read_text()), record.surface()) == []


def assert_same(found, release, name):
    expected = json.loads((release / "behaviour.json").read_text())[name]
    assert found.pop("texts") == expected.pop("texts")
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@releases
@pytest.mark.parametrize("name", ["model", "adapter", "bundled"])
def test_stored_weights_give_the_same_logits_loss_and_seeded_text(release, name):
    source = BUNDLED_MODEL if name == "bundled" else release / name  # V1's adapter names a package that is gone
    assert_same(record.behaviour(source), release, name)


@pytest.mark.parametrize("release", [V2, V3], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["converted", "converted-adapter", "bundled-lanes"])
def test_stored_conversion_gives_the_same_in_lanes_too(release, name, monkeypatch):
    monkeypatch.chdir(release)  # the adapter names its parent by a relative path
    if name == "bundled-lanes":  # with the settings that it had then
        earlier = {"tokens_per_step": 5, "temperature": 0.75, "repetition_penalty": 1.0}
        monkeypatch.setattr(record, "pipeline", functools.partial(record.pipeline, **earlier))
    assert_same(record.behaviour_in_lanes(BUNDLED_LANES_MODEL if name == "bundled-lanes" else name), release, name)


@pytest.mark.parametrize("name", ["distilled", "distilled-adapter", "bundled-flow"])
def test_stored_distillation_takes_the_same_jumps(name, monkeypatch):
    monkeypatch.chdir(V3)
    assert_same(record.behaviour_in_jumps(BUNDLED_FLOW_MODEL if name == "bundled-flow" else name), V3, name)


def test_stored_adapter_whose_gaps_close_up_gives_the_same_fills(monkeypatch):
    monkeypatch.chdir(V3)
    assert_same(record.behaviour_in_gaps("closing"), V3, "closing")


@pytest.mark.parametrize(
    ("stored", "finished"),
    [(release / "checkpoint-3", "model") for release in (V1, V2, V3)]
    + [(release / "converted-checkpoint-3", "converted") for release in (V2, V3)],
)
def test_stored_checkpoint_resumes_to_the_weights_of_the_unbroken_run(tmp_path, monkeypatch, stored, finished):
    monkeypatch.setattr(muon, "bf16_is_faster", lambda device: stored.parent != V3)  # as each was recorded
    checkpoint = str(shutil.copytree(stored, tmp_path / "checkpoint-3"))
    trainer = record.training(checkpoint, tmp_path, None, tasks="continue=1,spans=1")
    trainer.train(resume_from_checkpoint=True)
    expected = KLFlowModel.from_pretrained(stored.with_name(finished)).state_dict()
    torch.testing.assert_close(trainer.model.state_dict(), expected, atol=2e-3, rtol=0)  # Muon works in bf16


def assert_same_adapter(folder, expected):
    found, wanted = (KLFlowModel.from_pretrained(each) for each in (folder, expected))
    torch.testing.assert_close(found.state_dict(), wanted.state_dict(), atol=1e-5, rtol=0)
    assert (Layout.of(found.config), found.generation_config) == (Layout.of(wanted.config), wanted.generation_config)


@pytest.fixture
def replaced(tmp_path, monkeypatch):
    """The name of the adapter that a stored run began from, which now holds another shape, layout and prior."""
    monkeypatch.chdir(V3)
    model = get_peft_model(KLFlowModel.from_pretrained("masked-parent"), LoraConfig(r=3, target_modules=["Wo"]))
    model.config.canvas_layout |= {"trained": True, "gap_tokens": 5, "masked_share": 0.9}
    model.generation_config.update(top_k=7)
    model.log_unigram.normal_()
    model.save_pretrained(tmp_path / "closing")
    return str(tmp_path / "closing")


def test_run_from_an_adapter_resumes_although_its_name_now_holds_another(tmp_path, replaced):
    trainer = record.training(replaced, tmp_path / "run", None, tasks="lines", max_gap_tokens=12, lanes="flow")
    trainer.train(resume_from_checkpoint="closing-checkpoint-3")
    trainer.save_model()
    assert_same_adapter(tmp_path / "run", "closing-tuned")


def test_command_resumes_such_a_run_too(tmp_path, replaced):
    shutil.copytree("closing-checkpoint-3", tmp_path / "run/checkpoint-3")
    (tmp_path / "texts.json").write_text(json.dumps([{"text": text} for text in record.TEXTS]))
    places = [f"--model={replaced}", f"--data={tmp_path}/texts.json", f"--output-dir={tmp_path}/run"]
    flags = "--tasks=lines --max-gap-tokens=12 --lanes=flow --per-device-train-batch-size=2 --validation-size=0"
    assert main(["train", *places, *flags.split(), "--max-steps=6", "--bf16=false", "--resume"]) == 0
    assert_same_adapter(tmp_path / "run", "closing-tuned")


def test_stored_distillation_resumes_only_as_one_and_with_its_teacher(tmp_path, monkeypatch):
    monkeypatch.chdir(V3)
    monkeypatch.setattr(muon, "bf16_is_faster", lambda device: False)
    checkpoint = "distilled-checkpoint-2"
    with pytest.raises(ValueError, match="is from a distillation"):
        record.training(checkpoint, tmp_path, None).train(checkpoint)
    with pytest.raises(ValueError, match="would become the teacher"):
        record.distillation(checkpoint, tmp_path).train(checkpoint)
    (trainer := record.distillation("model", tmp_path)).train(checkpoint)
    expected = KLFlowModel.from_pretrained("distilled").state_dict()
    torch.testing.assert_close(trainer.model.state_dict(), expected, atol=2e-3, rtol=0)


def test_ordinary_run_from_a_distilled_model_is_not_taken_for_a_distillation(tmp_path):
    record.training(str(V3 / "distilled"), tmp_path, None).train()
    config = tmp_path / "checkpoint-3/config.json"
    config.write_text(json.dumps(json.loads(config.read_text()) | {"format_version": 3}))
    assert record.training(str(V3 / "distilled"), tmp_path, None).train(str(config.parent)).global_step == 6


def test_pickled_training_arguments_open():
    args = torch.load(V1 / "checkpoint-3/training_args.bin", weights_only=False)
    assert type(args) is KLFlowTrainingArguments
    assert args.to_dict()["tasks"] == {"continue": 1, "spans": 1}
