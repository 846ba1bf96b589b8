"""The bundled model, as a new user meets it."""

from pathlib import Path

import pytest
from transformers import pipeline

from hf_klflow import BUNDLED_MODEL


@pytest.fixture(scope="module")
def pipe():
    return pipeline("kl-flow-generation")


def test_bundled_model_is_under_16_mb():
    assert sum(path.stat().st_size for path in Path(BUNDLED_MODEL).iterdir()) < 16_000_000


def test_full_canvas_yields_stories_in_plain_words(pipe):
    texts = [record["generated_text"] for record in pipe("", num_return_sequences=8, seed=0)]
    assert len(set(texts)) == 8 and min(len(text.split()) for text in texts) > 30
    common = {"the", "and", "to", "a", "was", "he", "she", "it", "they", "his", "her", "with"}
    for words in (text.lower().split() for text in texts):  # random tokens would give under 1%
        assert sum(word in common for word in words) > 0.15 * len(words)


def test_fills_are_short_and_use_the_context(pipe):
    fills = [
        r["fills"][0] for r in pipe("Once upon a <mask>, there was a little girl.", num_return_sequences=8, seed=0)
    ]
    assert sum(fill == "time" for fill in fills) >= 5


def test_pipeline_can_be_shown_in_a_notebook(pipe):
    assert "KLFlowModel" in repr(pipe)
