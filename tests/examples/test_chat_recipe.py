"""The recipes for instructions, on tiny parents."""

import json
import runpy
from pathlib import Path

import pytest
import torch
from chat_kit import CHATML, with_trl_template
from kit import STORIES
from parents import tiny_parent
from transformers import AttentionInterface, pipeline

from hf_klflow.text.codec import TextCodec

RECIPE = Path(__file__).parents[2] / "examples/recipes/chat"
PAIRS = [{"prompt": f"Tell story {number}.", "completion": text[:20]} for number, text in enumerate(STORIES)]


def script(name):
    return runpy.run_path(str(RECIPE / name))


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def test_the_fast_loop_writes_what_transformers_writes():
    ask = script("ask_parent.py")
    ask["answer"].__wrapped__.__globals__["TOP_K"] = 1
    parent = tiny_parent()
    ids = torch.tensor([[5, 6, 7, 8], [5, 6, 9, 10], [5, 6, 11, 12]])
    settings = {"attention_mask": torch.ones_like(ids), "repetition_penalty": 1.1, "eos_token_id": None}
    expected = parent.generate(ids, do_sample=False, max_new_tokens=20, **settings)[:, 4:].tolist()
    end = expected[0][3]  # so that a row leaves the batch early
    AttentionInterface.register("grouped", ask["grouped_attention"])
    parent.set_attn_implementation("grouped")
    assert ask["answer"](parent, ids, end, 20) == [row[: [*row, end].index(end) + 1] for row in expected]


@pytest.mark.parametrize(
    ("text", "ended", "kept"),
    [
        ("Yes. It is. And", False, "Yes. It is."),
        ("Yes. It is. And", True, "Yes. It is. And"),
        ("Yes. Do so:\n1. Go.\n2. Run.\n3. Sit", False, "Yes. Do so:\n1. Go.\n2. Run."),
        ("Yes. Do so:\n1. Go.\n2. Run", False, "Yes."),
        ("No end in sight", False, None),
        ("Yes. It goes " + "on and " * 30 + "on.", True, None),
    ],
)
def test_an_answer_is_kept_up_to_its_last_whole_sentence(tokenizer, text, ended, kept):
    assert script("train.py")["whole_answer"]({"text": text, "ended": ended}, TextCodec(tokenizer)) == kept


def test_recipe_makes_an_adapter_that_answers_in_lanes(tokenizer, tmp_path, capsys):
    with_trl_template(tokenizer, "qwen3", CHATML)
    for part in (tiny_parent(vocab_size=len(tokenizer), max_position_embeddings=512), tokenizer):
        part.save_pretrained(tmp_path / "parent")
    model = f"--model={tmp_path}/parent"
    answers = tmp_path / "answers.jsonl"
    asking = [model, f"--data={write_rows(tmp_path / 'pairs.jsonl', PAIRS)}", f"--output={answers}", "--batch-size=2"]
    for batches in (1, 2):  # the second run resumes
        script("ask_parent.py")["main"]([*asking, "--max-new-tokens=3", f"--batches={batches}"])
    rows = [json.loads(line) for line in answers.read_text().splitlines()]
    assert len({row["prompt"] for row in rows}) == len(rows) > 2

    write_rows(answers, [row | {"text": "Tom ran. He fell. He got"} for row in rows])
    flags = [model, f"--answers={answers}", "--epochs=1"]
    script("train.py")["main"]([*flags, f"--output-dir={tmp_path}/lists"])
    texts = "Tom ran.", "Do so:\n1. Go.\n2. Run.", "- Go."
    write_rows(answers, [rows[0] | {"text": text, "ended": True} for text in texts])
    script("train.py")["main"]([*flags, f"--output-dir={tmp_path}/chat", f"--adapter={tmp_path}/lists"])
    assert "Kept 1 of 1 answers" in capsys.readouterr().out
    pipe = pipeline("kl-flow-generation", model=str(tmp_path / "chat"))
    assert pipe.model.config.canvas_layout["chat"] and pipe.generation_config.sampler == "lanes"
    assert (pipe.generation_config.temperature, pipe.generation_config.top_k) == (0.4, 10)


def test_recipe_teaches_a_masked_parent_to_answer(tokenizer, tmp_path):
    for part in (tiny_parent("modernbert", max_position_embeddings=128), tokenizer):
        part.save_pretrained(tmp_path / "parent")
    flags = [f"--model={tmp_path}/parent", f"--data={write_rows(tmp_path / 'pairs.jsonl', PAIRS)}", "--max-steps=2"]
    script("train_flow.py")["main"]([*flags, f"--output-dir={tmp_path}/flow"])
    assert (
        pipeline("kl-flow-generation", model=str(tmp_path / "flow")).model.config.canvas_layout["answer_tokens"] == 40
    )
