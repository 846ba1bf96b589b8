"""The task `cursor`: holes from any character to any other."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from kit import STORIES, make_trainer
from parents import tiny_parent
from transformers import pipeline

from hf_klflow.training.batches import holes

CODE = "def area(width, height):\r\n\tif width:\r\n\t\treturn max(width * height, 0)\r\n\r\n\treturn []"
texts = st.sampled_from([CODE, *STORIES[:3], "", "\n", "a"]) | st.text("ab (\n)é字", max_size=40)


@given(texts, st.integers(1, 9), st.integers(0, 9999))
def test_holes_and_the_text_around_them_make_up_their_source(text, count, seed):
    pieces, fills = holes.cut_holes(text, count, lambda hole: len(hole) <= 30, Random(seed))
    assert "".join(piece + fill for piece, fill in zip(pieces, [*fills, ""], strict=True)) == text
    assert 1 <= len(fills) <= count and max(map(len, fills)) <= 30


@pytest.mark.parametrize(
    ("kind", "some"),
    [
        (holes.inside_word, {"dth", "idt", "wi"}),
        (holes.inside_brackets, {"width, height", "width * height, 0", ""}),
        (holes.rest_of_line, {"width:", "ght, 0)"}),
        (holes.one_line, {"\tif width:", "if width:"}),
        (holes.several_lines, {"\tif width:\r\n\t\treturn max(width * height, 0)"}),
    ],
)
def test_each_kind_of_hole_is_cut(kind, some):
    found = {CODE[slice(*hole)] for seed in range(600) if (hole := kind(CODE, Random(seed)))}
    assert some <= found and not any(text.endswith("\r") for text in found)


def trainer_for(family, tokenizer, folder, texts, **arguments):
    tokenizer.sep_token = tokenizer.eos_token
    rows = [{"text": text} for text in texts]
    return make_trainer(tiny_parent(family, hidden_size=32), folder, rows, tokenizer, tasks="cursor", **arguments)


@pytest.mark.parametrize(("family", "cached"), [("modernbert", True), ("bert", False), ("llama", False)])
def test_examples_fit_the_canvas_and_only_modernbert_caches_its_context(tokenizer, tmp_path, family, cached):
    trainer = trainer_for(family, tokenizer, tmp_path, [CODE * 3, *STORIES], max_steps=1, max_length=40)
    assert max(len(example["input_ids"]) for example in trainer.train_dataset) <= 40
    assert trainer.model.config.canvas_layout.get("cached_gaps", False) == cached
    assert trainer.train().training_loss > 0


def test_a_model_learns_to_fill_from_any_character(tokenizer, tmp_path):
    text = "Tom found a kite in the park."
    trainer = trainer_for("modernbert", tokenizer, tmp_path, [text] * 64, max_steps=140, learning_rate=0.01)
    trainer.train()
    pipe = pipeline("kl-flow-generation", model=trainer.model, tokenizer=tokenizer)
    cuts = [(6, 9), (13, 15), (12, 16), (4, 11), (16, 16)]
    assert [pipe(f"{text[:start]}<mask>{text[stop:]}")[0]["generated_text"] for start, stop in cuts] == [text] * 5
