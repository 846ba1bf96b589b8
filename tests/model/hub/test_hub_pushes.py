import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import safetensors.torch
import torch
from datasets import Dataset
from huggingface_hub import HfApi
from huggingface_hub.errors import HfHubHTTPError
from kit import STORIES, busy_model, make_trainer
from parents import converted
from peft import LoraConfig, get_peft_model
from stand_in_hub import TOKEN
from transformers import AutoModel, pipeline

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.cli import main

TASK, NAME = "kl-flow-generation", "owner/model"
TEXTS = Dataset.from_dict({"text": STORIES})
PAIRS = Dataset.from_dict({"prompt": [text[:15] for text in STORIES], "completion": [text[15:30] for text in STORIES]})
EVERY_SAVE = {"push_to_hub": True, "save_strategy": "steps", "save_steps": 2, "hub_always_push": True}


def written(pipe):
    return pipe(["Tom found", ""], seed=0)


def assert_same_weights(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), atol=0, rtol=0)


def train_command(tmp_path, *flags):
    TEXTS.to_json(tmp_path / "stories.jsonl")
    shape = ["--hidden-size=32", "--num-hidden-layers=1", "--vocab-size=300", "--max-length=32", "--max-steps=2"]
    places = [f"--data={tmp_path / 'stories.jsonl'}", f"--output-dir={tmp_path / 'model'}"]
    return ["train", *shape, *places, "--push-to-hub", *flags]


@pytest.mark.parametrize("way", ["model", "shards", "pipeline", "model.save_pretrained", "pipeline.save_pretrained"])
def test_pushed_model_comes_back_the_same(hub, pipe, tmp_path, way):
    owner = pipe if way.startswith("pipeline") else pipe.model
    if way.endswith("save_pretrained"):
        owner.save_pretrained(tmp_path / "model", push_to_hub=True)
    else:
        owner.push_to_hub("model", max_shard_size="50KB" if way == "shards" else "1GB")
    if owner is pipe.model:
        pipe.tokenizer.push_to_hub("model")
    assert ("model.safetensors.index.json" in hub.files(NAME)) == (way == "shards")
    assert_same_weights(AutoModel.from_pretrained(NAME), pipe.model)
    assert written(pipeline(TASK, model=NAME)) == written(pipe)


def test_installed_package_neither_asks_nor_fetches_code(hub, pipe, monkeypatch):
    pipe.push_to_hub(NAME)
    monkeypatch.setattr("builtins.input", lambda question: pytest.fail(question))
    loaded = pipeline(TASK, model=NAME)
    assert (type(loaded), type(loaded.model), type(AutoModel.from_pretrained(NAME))) == (
        KLFlowPipeline,
        KLFlowModel,
        KLFlowModel,
    )
    assert "modeling_klflow.py" in hub.files(NAME)
    assert not [path for _, path in hub.requests if path.endswith(".py")]


def test_token_and_revision_reach_every_file_of_a_private_model(hub, pipe, monkeypatch):
    first, expected = pipe.push_to_hub(NAME, private=True).oid, written(pipe)
    pipe.model.generation_config.max_new_tokens = 2
    pipe.push_to_hub(NAME)
    monkeypatch.delenv("HF_TOKEN")
    with pytest.raises(OSError, match="private repository"):
        KLFlowModel.from_pretrained(NAME)
    assert written(pipeline(TASK, model=NAME, token=TOKEN, revision=first)) == expected
    assert AutoModel.from_pretrained(NAME, token=TOKEN).generation_config.max_new_tokens == 2


def test_trainer_pushes_a_usable_model_during_training_and_after(hub, tmp_path, tokenizer):
    trainer = make_trainer(busy_model(), tmp_path / "model", TEXTS, tokenizer, **EVERY_SAVE, max_steps=3)
    trainer.train()
    trainer.push_to_hub()
    during = next(commit for commit in hub.repos[NAME].commits if commit.message == "Training in progress, step 2")
    assert {"pipeline_klflow.py", "flow_geodesic.py", "tokenizer.json", "generation_config.json"} <= during.files.keys()
    assert pipeline(TASK, model=NAME, revision=during.sha)("Tom", max_new_tokens=4)[0]["generated_text"][:3] == "Tom"
    assert written(pipeline(TASK, model=NAME)) == written(pipeline(TASK, model=trainer.model, tokenizer=tokenizer))
    assert f"model='{NAME}'" in hub.files(NAME)["README.md"].decode()
    assert not [path for path in hub.files(NAME) if path.startswith("checkpoint")]


def test_slow_upload_holds_the_weights_of_its_own_step(hub, tmp_path, tokenizer, monkeypatch):
    create_commit = HfApi.create_commit

    def slowly(*args, **kwargs):
        time.sleep(1)
        return create_commit(*args, **kwargs)

    monkeypatch.setattr(HfApi, "create_commit", slowly)
    make_trainer(busy_model(), tmp_path / "model", TEXTS, tokenizer, **EVERY_SAVE, max_steps=3).train()
    commits = {commit.message: commit for commit in hub.repos[NAME].commits}
    for step in (2, 3):
        saved = (tmp_path / "model" / f"checkpoint-{step}" / "model.safetensors").read_bytes()
        assert commits[f"Training in progress, step {step}"].files["model.safetensors"] == saved


def test_command_line_pushes_and_generates_from_the_hub(hub, tmp_path, capsys):
    assert main(train_command(tmp_path)) == 0
    assert "eval_loss" in hub.files(NAME)["README.md"].decode()
    capsys.readouterr()
    assert main(["generate", "Tom", f"--model={NAME}", "--seed=0", "--json"]) == 0
    local = pipeline(TASK, model=tmp_path / "model")("Tom", seed=0)[0]
    assert json.loads(capsys.readouterr().out)["generated_text"] == local["generated_text"]


def test_token_is_in_no_saved_or_pushed_file(hub, tmp_path, monkeypatch):
    monkeypatch.delenv("HF_TOKEN")
    assert main(train_command(tmp_path, f"--hub-token={TOKEN}")) == 0
    assert [path for path, content in hub.files(NAME).items() if TOKEN.encode() in content] == []


def test_adapter_pushed_by_peft_comes_back_through_the_pipeline(hub, pipe):
    pipe.push_to_hub("base")
    model = get_peft_model(AutoModel.from_pretrained("owner/base"), LoraConfig(init_lora_weights=False))
    model.push_to_hub(NAME)
    expected = written(pipeline(TASK, model=model, tokenizer=pipe.tokenizer))
    assert "model.safetensors" not in hub.files(NAME)
    assert written(pipeline(TASK, model=NAME)) == expected != written(pipe)


def test_adapter_pushed_by_the_trainer_keeps_its_layout_however_it_is_pushed_on(hub, pipe, tmp_path):
    pipe.push_to_hub("base")
    lora = {"peft_config": LoraConfig(init_lora_weights=False)}
    trainer = make_trainer("owner/base", tmp_path / "model", PAIRS, extra=lora, **EVERY_SAVE, max_steps=2)
    trainer.train()
    trainer.push_to_hub()
    expected = written(pipeline(TASK, model=trainer.model, tokenizer=pipe.tokenizer))
    assert "klflow/config.json" in hub.repos[NAME].commits[1].files
    assert "base_model: owner/base" in hub.files(NAME)["README.md"].decode()
    loaded = pipeline(TASK, model=NAME)
    loaded.push_to_hub("copy")
    loaded.save_pretrained(tmp_path / "saved-copy", push_to_hub=True)
    for other in (loaded, pipeline(TASK, model="owner/copy"), pipeline(TASK, model="owner/saved-copy")):
        assert other.model.config.canvas_layout["answer_tokens"]
        assert written(other) == expected


def test_refused_token_stops_a_push_and_stops_a_run_before_it_trains(hub, pipe, tmp_path, capsys):
    with pytest.raises(HfHubHTTPError, match="Invalid credentials"):
        pipe.push_to_hub(NAME, token="hf_wrong")
    assert main(train_command(tmp_path, "--hub-token=hf_wrong")) == 1
    assert "Invalid credentials" in capsys.readouterr().err
    assert not hub.repos and not list(tmp_path.glob("model/*"))


def test_broken_upload_commits_nothing_and_can_be_repeated(hub, tmp_path, tokenizer):
    trainer = make_trainer(busy_model(), tmp_path / "model", TEXTS, tokenizer, **EVERY_SAVE)
    hub.cuts_uploads = True
    assert trainer.train().global_step == 4  # a failed push does not end the run
    with pytest.raises(RuntimeError, match="Error while uploading"):
        trainer.push_to_hub()
    assert hub.files(NAME) == {}
    assert_same_weights(AutoModel.from_pretrained(tmp_path / "model"), trainer.model)
    hub.cuts_uploads = False
    trainer.push_to_hub()
    assert_same_weights(AutoModel.from_pretrained(NAME), trainer.model)


def test_command_line_reports_a_broken_upload_and_keeps_the_model(hub, tmp_path, capsys):
    hub.cuts_uploads = True
    assert main(train_command(tmp_path)) == 1
    assert "Error while uploading" in capsys.readouterr().err.rpartition("klflow: error:")[2]
    assert main(["generate", f"--model={tmp_path / 'model'}"]) == 0


def test_pickle_on_the_hub_is_not_downloaded_or_sent_for_conversion(hub, pipe, tmp_path):
    pipe.push_to_hub(NAME)
    files = hub.files(NAME)
    torch.save(safetensors.torch.load(files.pop("model.safetensors")), tmp_path / "weights")
    files["pytorch_model.bin"] = (tmp_path / "weights").read_bytes()
    with pytest.raises(OSError, match=r"model\.safetensors"):
        AutoModel.from_pretrained(NAME)
    assert not [path for _, path in hub.requests if path.endswith(".bin")]


WITHOUT_THE_PACKAGE = """
import json, sys
sys.modules.update(dict.fromkeys(["hf_klflow", "datasets", "peft"]))  # importing these now fails
import torch
from transformers import AutoModel, AutoModelForCausalLM, pipeline

results = []
for source, saver, copy in json.loads(sys.argv[1]):
    model = (AutoModel if saver == "model" else AutoModelForCausalLM).from_pretrained(source, trust_remote_code=True)
    pipe = pipeline("kl-flow-generation", model=source, trust_remote_code=True)
    logits = model(torch.arange(6)[None]).logits.sum().item()
    usual = pipeline("text-generation", model=model, tokenizer=pipe.tokenizer)
    results.append([logits, pipe(["Tom found", "A <mask> b"], seed=0), usual("Tom found", seed=0)])
    if saver:
        (pipe if saver == "pipe" else model).save_pretrained(copy)
print(json.dumps(results))
"""


def test_repository_runs_and_saves_again_without_the_package(hub, pipe, saved, tmp_path):
    pipes = {NAME: pipe} | {
        f"owner/{name}": KLFlowPipeline(converted(name), pipe.tokenizer) for name in ("gpt2", "bert")
    }
    runs = [(str(saved), "model", str(tmp_path / "from-folder"), pipe)]
    for name, pushed in pipes.items():
        pushed.model.generation_config.update(max_new_tokens=8, max_gap_tokens=4)
        pushed.push_to_hub(name)
        copy = str(tmp_path / f"from-{name[6:]}")
        runs += [(name, "pipe", copy, pushed), (copy, None, None, pushed)]
    command = [sys.executable, "-c", WITHOUT_THE_PACKAGE, json.dumps([run[:3] for run in runs])]
    environment = {**os.environ, "HF_HOME": str(tmp_path / "home")}
    child = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, input="")
    assert child.returncode == 0, child.stderr
    for (_, saver, copy, original), result in zip(runs, json.loads(child.stdout), strict=True):
        logits = original.model(torch.arange(6)[None]).logits.sum().item()
        texts = original(["Tom found", "A <mask> b"], seed=0)
        assert result == [pytest.approx(logits), texts, texts[0]]
        if saver:
            assert {path.name for path in Path(copy).glob("*.py")} == {path.name for path in saved.glob("*.py")}
            config = Path(copy, "config.json").read_text()
            assert "owner/" not in config and str(tmp_path) not in config
            assert_same_weights(AutoModel.from_pretrained(copy), original.model)
        if saver == "pipe":
            assert written(pipeline(TASK, model=copy)) == written(original)
