"""The bundled models, as a new user meets them."""

from pathlib import Path

import pytest
from transformers import AutoModel, AutoTokenizer, pipeline

import hf_klflow
from hf_klflow import BUNDLED_LANES_MODEL, KLFlowModel
from hf_klflow.cli import _parse, main
from hf_klflow.cli.generate import choose_model
from hf_klflow.evaluation.timing import counting_calls
from hf_klflow.model.bundled import BUNDLED


@pytest.fixture(scope="module")
def pipe():
    return pipeline("kl-flow-generation", model=hf_klflow.BUNDLED_FLOW_MODEL)


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_model_is_under_12_mb_and_has_a_name_in_python(name):
    assert sum(path.stat().st_size for path in Path(BUNDLED[name]).rglob("*")) < 12_000_000
    assert getattr(hf_klflow, f"{name.upper().replace('-', '_')}_MODEL") == BUNDLED[name]


def test_bundled_drafter_is_under_10_mb():
    assert 0 < sum(path.stat().st_size for path in Path(hf_klflow.BUNDLED_DRAFTER).iterdir()) < 10_000_000


def test_pipeline_and_all_commands_have_one_default_model_which_puts_quality_first():
    pipe = pipeline("kl-flow-generation")
    assert (pipe.model.name_or_path, pipe.generation_config.tokens_per_step) == (BUNDLED_LANES_MODEL, 1)
    for command in ("generate", "serve", "demo", "eval likelihood --data=x"):
        args = _parse(command.split())
        if "drafter" in args:
            choose_model(args)
        assert args.model == "bundled-lanes"


def test_flow_model_writes_several_tokens_a_call(pipe):
    with counting_calls(pipe.model.backbone) as calls:
        records = pipe(["One day, a little fox"] * 4, seed=0, return_full_text=False)
    assert sum(len(pipe.tokenizer.encode(record["generated_text"])) for [record] in records) > 3.5 * len(calls)


@pytest.mark.parametrize("way", ["pipeline", "model", "command"])
def test_adapter_says_that_it_cannot_download_its_parent(way, capsys):
    """The suite is offline, with an empty cache."""
    cause = "needs its base model answerdotai/ModernBERT-base, which is not on this machine"
    if way == "command":
        assert main(["generate", "A <mask>.", "--model=bundled-infill"]) == 1
        assert cause in capsys.readouterr().err
        return
    load = KLFlowModel.from_pretrained if way == "model" else lambda name: pipeline("kl-flow-generation", model=name)
    with pytest.raises(OSError, match=cause):
        load(hf_klflow.BUNDLED_INFILL_MODEL)


def test_full_canvas_yields_stories_in_plain_words(pipe):
    texts = [record["generated_text"] for record in pipe("", num_return_sequences=3, seed=0)]
    assert len(set(texts)) == 3 and min(len(text.split()) for text in texts) > 30
    common = {"the", "and", "to", "a", "was", "he", "she", "it", "they", "his", "her", "with"}
    for words in (text.lower().split() for text in texts):  # random tokens would give under 1%
        assert sum(word in common for word in words) > 0.15 * len(words)


def test_fills_are_short_and_use_the_context(pipe):
    def fills(pipe):
        records = pipe("Once upon a <mask>, there was a little girl.", num_return_sequences=8, seed=0)
        return [record["fills"][0] for record in records]

    assert fills(pipeline("kl-flow-generation", model=hf_klflow.BUNDLED_MODEL)).count("time") >= 5
    assert all(fill.startswith("time") for fill in fills(pipe))  # this one may run on into its stock opening


def test_pipeline_can_be_shown_in_a_notebook(pipe):
    assert "KLFlowModel" in repr(pipe)


def test_lanes_model_writes_whole_stories_at_several_tokens_a_call():
    pipe, calls = pipeline("kl-flow-generation", model=BUNDLED_LANES_MODEL), []
    pipe.model.backbone.register_forward_hook(lambda *_: calls.append(None))
    texts = [record["generated_text"] for [record] in pipe(["One day, a little fox"] * 6, seed=0, tokens_per_step=5)]
    assert len(set(texts)) == 6 and all(text.rstrip('"”')[-1] in ".!?" for text in texts)
    assert sum(len(pipe.tokenizer.encode(text)) for text in texts) > 2.5 * len(calls)


def test_lanes_model_finds_a_story_more_likely_than_its_words_in_reverse():
    pipe = pipeline("kl-flow-generation", model=BUNDLED_LANES_MODEL)
    story = "Tom had a red ball. He took it to the park. He played with his dog all day. Then they went home. " * 3
    for lanes in (1, 4):
        right, wrong = (
            pipe.model.nll(pipe.tokenizer(text, return_tensors="pt")["input_ids"], tokens_per_step=lanes)
            for text in (story.strip(), " ".join(reversed(story.split())))
        )
        assert 2 * right < wrong


@pytest.mark.parametrize("load", [KLFlowModel, AutoModel, AutoTokenizer, None])
def test_commands_name_for_a_model_fails_in_python_with_the_remedy(load):
    with pytest.raises(OSError, match=r"pass hf_klflow\.BUNDLED_LANES_MODEL"):
        load.from_pretrained("bundled-lanes") if load else pipeline("kl-flow-generation", model="bundled-lanes")
