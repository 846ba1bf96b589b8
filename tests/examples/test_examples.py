import json
import runpy
import sys
from pathlib import Path

import pytest
from kit import STORIES

from hf_klflow import BUNDLED_MODEL, KLFlowConfig

EXAMPLES = Path(__file__).parents[2] / "examples"
CASES = {
    "train_text": (lambda text: {"text": text}, [], "", {"answer_tokens": False}),
    "tune_instructions": (
        lambda text: {"instruction": text[:14], "response": text[14:]},
        [],
        "{'role': 'assistant', 'content':",
        {"answer_tokens": True},
    ),
    "train_translation": (
        lambda text: {"translation": {"de": text[:12], "en": text[:20]}},
        ["--languages", "de", "en", "--tokenizer", BUNDLED_MODEL],
        "BLEU = ",
        {"answer_tokens": True},
    ),
    "train_code_infilling": (
        lambda text: {"text": "Say it.", "code": f"def say():\r\n\tprint({text[:20]!r})\r\n"},
        [],
        "def add(a, b):\n",
        {"gap_tokens": True},
    ),
}


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.py")))
def test_example_trains_saves_and_generates(name, tmp_path, monkeypatch, capsys):
    row, flags, expected, layout = CASES[name]
    data, folder = tmp_path / "rows.jsonl", tmp_path / "model"
    data.write_text("".join(json.dumps(row(f"{index} {text}")) + "\n" for index, text in enumerate(STORIES[:24])))
    monkeypatch.setattr(
        sys, "argv", [name, "--data", str(data), "--output-dir", str(folder), "--max-steps", "2", *flags]
    )
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out
    saved = KLFlowConfig.from_pretrained(folder).canvas_layout
    assert {key: bool(saved[key]) for key in layout} == layout
