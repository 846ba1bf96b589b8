import json
import re
import runpy
import sys
from pathlib import Path

import pytest
import torch
from kit import STORIES
from parents import tiny_parent
from transformers import AutoTokenizer, BartConfig, BartForConditionalGeneration

from hf_klflow import BUNDLED_LANES_MODEL, BUNDLED_MODEL, KLFlowConfig, KLFlowModel
from hf_klflow.data import load_data

EXAMPLES = Path(__file__).parents[2] / "examples"
WITH_THEIR_OWN_TESTS = {"answer_with_teacher", "convert", "tour", "train_left_to_right", "write_with_teacher"}
CASES = {
    "train_text": ([], "", {"answer_tokens": False}),
    "tune_instructions": ([], "{'role': 'assistant', 'content':", {"answer_tokens": True}),
    "train_translation": (["--tokenizer", BUNDLED_MODEL], "BLEU = ", {"answer_tokens": True}),
    "train_code_infilling": ([], "def add(a, b):\n", {"gap_tokens": True}),
}


@pytest.mark.parametrize("family", ["llama", "roberta"])
def test_parent_is_trained_and_converted_and_its_tokens_are_counted(family, tokenizer, tmp_path):
    data, parent = tmp_path / "rows.jsonl", tmp_path / "parent"
    data.write_text("".join(json.dumps({"text": text}) + "\n" for text in STORIES))
    tokenizer.save_pretrained(parent)
    if family == "llama":
        flags = [f"--data={data}", f"--output-dir={parent}", f"--tokenizer={parent}", "--rows=16"]
        runpy.run_path(str(EXAMPLES / "train_left_to_right.py"))["main"](flags)
    else:
        tiny_parent(family).save_pretrained(parent)
    flags = (
        ["--lanes=1"]
        if family == "llama"
        else ["--lanes=flow", "--masked-diffusion", "--lora-rank=2", "--max-length=60"]
    )
    runpy.run_path(str(EXAMPLES / "convert.py"))["main"](
        [f"--model={parent}", f"--data={data}", f"--output-dir={tmp_path / 'run'}", "--rows=8", *flags]
    )
    expected = sum(len(tokenizer.encode(text)) for text in load_data(str(data))["train"]["text"][:8])
    counted = json.loads((tmp_path / "run/cost.json").read_text())["tokens"]
    assert counted == pytest.approx(expected, rel=0 if family == "llama" else 0.2)  # the flow cuts some windows short


@pytest.mark.parametrize("name", sorted({path.stem for path in EXAMPLES.glob("*.py")} - WITH_THEIR_OWN_TESTS))
def test_example_trains_saves_and_generates(name, tmp_path, monkeypatch, capsys):
    """The command is the first one in the script's own docstring, made shorter."""
    (flags, expected, layout), folder = CASES[name], tmp_path / "model"
    command = re.search(r"^python (.*)", (EXAMPLES / f"{name}.py").read_text(), re.MULTILINE)[1].split()
    monkeypatch.chdir(EXAMPLES.parent)
    monkeypatch.setattr(sys, "argv", [*command, "--output-dir", str(folder), "--max-steps", "2", *flags])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
    saved = KLFlowConfig.from_pretrained(folder).canvas_layout
    assert {key: bool(saved[key]) for key in layout} == layout


@pytest.mark.parametrize("kind", ["causal", "encoder-decoder"])
def test_a_teacher_answers_each_training_prompt_as_it_would_alone(kind, tokenizer, tmp_path):
    rows = [{"prompt": text[: 4 + index], "completion": "real"} for index, text in enumerate(reversed(STORIES[:5]))]
    (tmp_path / "pairs").mkdir()
    for split, part in (("train", rows[::-1]), ("validation", [{"prompt": "held out", "completion": "real"}])):
        (tmp_path / "pairs" / f"{split}.json").write_text(json.dumps(part))
    sizes = {"d_model": 16, "encoder_layers": 1, "decoder_layers": 1, "encoder_ffn_dim": 16, "decoder_ffn_dim": 16}
    bart = BartConfig(vocab_size=300, init_std=0.5, **sizes)
    teacher = tiny_parent() if kind == "causal" else BartForConditionalGeneration(bart).eval()
    for part in (teacher, tokenizer):
        part.save_pretrained(tmp_path / "teacher")
    flags = [
        f"--{name}={tmp_path / value}"
        for name, value in (("teacher", "teacher"), ("data", "pairs"), ("output-dir", "out"))
    ]
    runpy.run_path(str(EXAMPLES / "answer_with_teacher.py"))["main"](
        [*flags, "--max-new-tokens=5", "--template={prompt}!"]
    )
    written = load_data(str(tmp_path / "out"))
    assert list(written["validation"]["completion"]) == ["real"] and len(written["train"]) == 5
    for row in written["train"]:
        ids = tokenizer(row["prompt"] + "!", return_tensors="pt")["input_ids"]
        alone = teacher.generate(ids, max_new_tokens=5)[0, ids.shape[1] if kind == "causal" else 0 :]
        assert row["completion"] == tokenizer.decode(alone, skip_special_tokens=True).strip()


def test_a_teacher_finishes_each_opening_as_it_would_alone(tmp_path):
    rows = [json.dumps({"text": f"{text} They were friends."}) + "\n" for text in STORIES[::7]]
    (tmp_path / "train.jsonl").write_text("".join(rows))
    flags = ["--teacher=bundled-lanes", f"--data={tmp_path}/train.jsonl", f"--output-dir={tmp_path}/out"]
    script = runpy.run_path(str(EXAMPLES / "write_with_teacher.py"))
    script["main"].__globals__["MOST_REPEATED_TRIGRAMS"] = 1
    script["main"]([*flags, "--temperature=0.00001"])
    texts = [json.loads(line)["text"] for line in (tmp_path / "out/train.jsonl").read_text().splitlines()]
    teacher = KLFlowModel.from_pretrained(BUNDLED_LANES_MODEL).backbone.parent
    tokenizer = AutoTokenizer.from_pretrained(BUNDLED_LANES_MODEL)
    assert len(texts) > 1
    for text in (texts[0], texts[-1]):  # the last has gone on after others left the batch
        ids = torch.tensor([[0, *tokenizer.encode(text, add_special_tokens=False), 0]])
        assert teacher(ids).logits[0, 8:-1].argmax(-1).equal(ids[0, 9:])


def test_tour_runs_what_it_can_offline_and_says_what_it_left_out(capsys):
    tour = runpy.run_path(str(EXAMPLES / "tour.py"))["main"]
    tour.__globals__["STORY_TOKENS"] = 8
    tour()
    shown = capsys.readouterr().out
    assert len(re.findall(r"^== .*?^\(\d+\.\d s\)$", shown, re.MULTILINE | re.DOTALL)) == 3
    assert re.findall(r"Left out.*needs (\S+)\.", shown)[1] == "HuggingFaceTB/SmolLM2-135M-Instruct"
