"""The recipe of `bundled-infill`, on a tiny parent."""

import json
import runpy
from pathlib import Path

import cursor
from kit import STORIES
from parents import tiny_parent
from safetensors.torch import load_file
from transformers import pipeline

from hf_klflow.cli import main

RECIPE = Path(__file__).parents[2] / "examples/recipes/infill"
CODE = "def f(x):\r\n\tif x:\r\n\t\treturn x + 1\r\n\treturn 0"
make_data = runpy.run_path(str(RECIPE / "make_data.py"))


def test_only_the_training_problems_of_mbpp_are_read(tmp_path):
    rows = [{"task_id": number, "text": str(number), "code": CODE} for number in (1, 11, 510, 511, 600, 601, 974)]
    (tmp_path / "mbpp.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert [text for text, _ in make_data["mbpp_problems"](tmp_path / "mbpp.jsonl")] == ["601", "974"]


def test_the_benchmark_reads_no_package_that_was_trained_on():
    splits = [make_data["PACKAGES"], *cursor.PACKAGES.values()]
    assert len(set().union(*splits)) == sum(map(len, splits))


def test_recipe_makes_an_adapter_that_fills_gaps_and_can_learn_on(tokenizer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tokenizer.sep_token = tokenizer.eos_token
    for part in (tiny_parent("modernbert", max_position_embeddings=1024), tokenizer):
        part.save_pretrained("parent")
    Path("mbpp.jsonl").write_text(json.dumps({"task_id": 601, "text": "Add one.", "code": CODE}))
    Path("texts.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in STORIES))
    sources = "--mbpp=mbpp.jsonl --news=texts.jsonl --answers=texts.jsonl --packages=pluggy"
    make_data["main"]([*sources.split(), "--rows=12", "--output=data.jsonl"])
    flags = ["--data=data.jsonl", "--max-steps=2", "--warmup-steps=0", "--validation-size=0", "--bf16=false"]
    recipe = [str(RECIPE / "infill.yaml"), "--model=parent", "--lora-from-layer=1"]
    assert main(["train", *recipe, *flags, "--output-dir=first"]) == 0
    assert main(["train", "--model=first", "--tasks=lines", *flags, "--output-dir=second"]) == 0

    first, second = (load_file(Path(name, "adapter_model.safetensors")) for name in ("first", "second"))
    assert not any(".layers.0." in name for name in first)
    assert {first[name].equal(second[name]) for name in first if ".layers.1." in name} == {False}
    pipe = pipeline("kl-flow-generation", model="second")
    assert pipe.model.config.canvas_layout["cached_gaps"]
    assert len(pipe("def f(x):\n<mask>", description="Add one.", max_gap_tokens=3)[0]["fills"]) == 1
