"""The pipeline, the commands and the server write the same text with a drafter as without."""

import json
import warnings

import openai
import pytest
import torch
from drafting_kit import counting, guessing, random_drafter
from integrations.clients import served
from parents import converted, tiny_parent
from training_kit import save_parent
from transformers import AutoModelForCausalLM, TextIteratorStreamer, pipeline

from hf_klflow import KLFlowPipeline
from hf_klflow.cli import main

PROMPTS = ["Tom found a red ball. Tom found", "Sue", "The cat sat "]
CHAT = [{"role": "user", "content": "Tom found a ball."}]
TEMPLATE = "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}Sue:"


def texts(results):
    return [[record["generated_text"] for record in records] for records in results]


def tokens(results):
    return [record["generated_token_ids"] for records in results for record in records]


@pytest.mark.parametrize("family", ["llama", "gemma2", "gpt2", "phi"])
@pytest.mark.parametrize(
    "options",
    [
        {"do_sample": False},
        {"temperature": 0.7, "top_k": 20, "repetition_penalty": 1.2, "num_return_sequences": 2},
        {"eos_token_id": list(range(30)), "min_new_tokens": 3, "no_repeat_ngram_size": 2, "stop_strings": ["t"]},
    ],
    ids=["greedy", "sampled", "stopped"],
)
def test_no_guess_changes_the_text(tokenizer, family, options):
    parent = tiny_parent(family)
    pipe = KLFlowPipeline(parent, tokenizer)
    options = {**options, "seed": 0, "max_new_tokens": 14, "batch_size": 3, "return_tensors": True}
    expected = tokens(pipe(PROMPTS, **options))
    with guessing(expected, 0.8):
        assert tokens(pipe(PROMPTS, drafter="lookup", num_draft_tokens=4, **options)) == expected
    assert tokens(pipe(PROMPTS, drafter=random_drafter(parent), **options)) == expected


def test_a_text_may_outgrow_the_parents_positions(tokenizer):
    pipe = KLFlowPipeline(tiny_parent("gpt2"), tokenizer, seed=0, max_new_tokens=80)
    assert texts([pipe("Tom", drafter="lookup", num_draft_tokens=3)]) == texts([pipe("Tom")])


def test_calls_are_saved_and_reported_and_the_stream_is_whole(tokenizer):
    pipe = KLFlowPipeline(tiny_parent(), tokenizer, drafter="lookup", num_draft_tokens=4, seed=0, max_new_tokens=21)
    with warnings.catch_warnings(action="error"):  # a parent that is run as it is needs no training
        expected = pipe("Tom", drafter=None, return_tensors=True)
    assert list(expected[0]) == ["generated_token_ids"]
    streamer = TextIteratorStreamer(tokenizer)
    with guessing(tokens([expected]), 1.0), counting(pipe.model.backbone) as calls:
        [record] = pipe("Tom", streamer=streamer)
    assert (len(calls), record["tokens_per_call"]) == (5, 21 / 5)
    assert "".join(streamer) == tokenizer.decode(expected[0]["generated_token_ids"])


def test_the_fast_path_writes_its_own_text_with_a_drafter(tokenizer):
    shape = {"hidden_size": 512, "intermediate_size": 128, "head_dim": 128, "num_hidden_layers": 1}
    parent = tiny_parent(**shape)
    with torch.no_grad():
        for weight in parent.parameters():
            weight.mul_(0.1 if weight.ndim == 2 else 1)
    pipe = KLFlowPipeline(parent, tokenizer, seed=0, max_new_tokens=12, fast_path="rough", return_tensors=True)
    expected = tokens(pipe(PROMPTS, batch_size=3))
    options = {"drafter": random_drafter(parent), "num_draft_tokens": 3, "batch_size": 3}
    assert tokens(pipe(PROMPTS, **options)) == expected
    with guessing(expected, 0.7):
        assert tokens(pipe(PROMPTS, **options)) == expected


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("a <mask> b", {}, "gaps"),
        ("a", {"sampler": "hybrid"}, "sampler='lanes'"),
        ("a", {"tokens_per_step": 2}, "tokens_per_step=1"),
        ("a", {"use_cache": False}, "use_cache"),
        ("a", {"num_draft_tokens": 2.5}, "whole number"),
        ("a", {"drafter": None, "num_draft_tokens": 2}, "needs a drafter"),
    ],
)
def test_what_a_drafter_cannot_serve_is_refused(tokenizer, text, options, cause):
    with pytest.raises(ValueError, match=cause):
        KLFlowPipeline(tiny_parent(), tokenizer)(text, **{"drafter": "lookup", **options})


def test_the_wrong_model_is_refused_when_the_pipeline_is_made(tokenizer):
    with pytest.raises(ValueError, match="trained for KL-Flow"):
        KLFlowPipeline(converted(), tokenizer, drafter="lookup")
    with pytest.raises(ValueError, match="another parent"):
        KLFlowPipeline(tiny_parent(), tokenizer, drafter=random_drafter(tiny_parent("gpt2")))


@pytest.fixture
def folders(tmp_path, tokenizer):
    tokenizer.chat_template = TEMPLATE
    parent = save_parent(tmp_path / "parent", "llama", tokenizer)
    random_drafter(AutoModelForCausalLM.from_pretrained(parent)).save_pretrained(tmp_path / "drafter")
    return parent, str(tmp_path / "drafter")


def test_the_command_finds_the_parent_by_the_drafter(folders, capsys):
    parent, drafter = folders
    common = ["generate", "Tom found", "--chat", "--seed=0", "--max-new-tokens=9"]
    assert main([*common, "--model", parent]) == 0
    expected = capsys.readouterr().out
    assert main([*common, "--drafter", drafter, "--num-draft-tokens=2"]) == 0
    out, err = capsys.readouterr()
    assert out == expected and "tokens for each call" in err
    assert main([*common, "--drafter=lookup"]) == 1
    assert "--model" in capsys.readouterr().err


def test_the_server_streams_the_same_text_and_reports_its_calls(folders):
    parent, drafter = folders
    pipe = pipeline("kl-flow-generation", model=parent, drafter=drafter, num_draft_tokens=3)
    [expected] = pipe(CHAT, seed=1, max_new_tokens=13, return_full_text=False, drafter=None)
    truths = tokens([pipe(CHAT, seed=1, max_new_tokens=13, return_tensors=True)])
    request = {"model": "tiny", "messages": CHAT, "seed": 1, "max_tokens": 13}
    with served("tiny", pipe) as address, openai.OpenAI(base_url=address, api_key="-") as client:
        chunks = client.chat.completions.create(**request, stream=True)
        assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == expected["generated_text"]
        with guessing(truths, 1.0):
            reply = json.loads(client.chat.completions.create(**request).to_json())
    assert reply["choices"][0]["message"]["content"] == expected["generated_text"]
    assert reply["usage"]["tokens_per_call"] == 13 / 4
