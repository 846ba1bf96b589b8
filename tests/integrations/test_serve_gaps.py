"""Gaps through `suffix` and through llama.cpp's `/infill`."""

import json
import threading
import urllib.error
import urllib.request

import openai
import pytest
from integrations.clients import served
from parents import converted
from transformers import pipeline

import hf_klflow
from hf_klflow import KLFlowPipeline
from hf_klflow.integrations.answers import Answer
from hf_klflow.integrations.batching import BatchQueue
from hf_klflow.integrations.engine import Writing
from hf_klflow.integrations.infill import within_indent

BEFORE, AFTER = "One day, Tom lost his ", ". He was very sad."
EDITOR = {  # the fields of a request of llama.vim
    "id_slot": 0,
    "input_prefix": "One day, ",
    "prompt": "Tom lost his ",
    "input_suffix": AFTER,
    "input_extra": [{"text": "x = 1\n", "time": [1, 2], "filename": "a.py"}],
    "n_predict": 6,
    "stop": [],
    "n_indent": 0,
    "top_k": 40,
    "top_p": 0.9,
    "stream": False,
    "samplers": ["top_k", "top_p", "infill"],
    "cache_prompt": True,
    "t_max_prompt_ms": 500,
    "t_max_predict_ms": 250,
    "response_fields": ["content", "timings/prompt_n", "truncated"],
}


@pytest.fixture(scope="module")
def pipe():
    return pipeline("kl-flow-generation", model=hf_klflow.BUNDLED_FLOW_MODEL, seed=0)


@pytest.fixture(scope="module")
def address(pipe):
    with served("tiny", pipe) as it:
        yield it


def post(address, timeout=30, **fields):
    request = urllib.request.Request(address.removesuffix("/v1") + "/infill", json.dumps(fields).encode())
    request.add_header("Content-Type", "application/json")
    with urllib.request.urlopen(request, timeout=timeout) as response:
        return response.read().decode()


def fill_of(pipe, before=BEFORE, after=AFTER):
    return pipe(f"{before}@@{after}", gap_marker="@@", max_new_tokens=6, seed=0)[0]["fills"][0]


def complete(address, stream=False, **options):
    with openai.OpenAI(base_url=address, api_key="-", max_retries=0) as client:
        options = {"prompt": BEFORE, "suffix": AFTER, "max_tokens": 6, "seed": 0, **options}
        reply = client.completions.create(model="tiny", stream=stream, **options)
        return "".join(chunk.choices[0].text for chunk in (reply if stream else [reply]))


@pytest.mark.parametrize("stream", [False, True])
def test_suffix_gives_the_pipelines_fill(address, pipe, stream):
    assert complete(address, stream) == fill_of(pipe) != ""
    assert complete(address, stream, prompt=f"<mask> {BEFORE}") == fill_of(pipe, f"<mask> {BEFORE}")


def test_masked_parent_fills_inside_a_word_of_a_huge_file(tokenizer):
    pipe = KLFlowPipeline(converted("modernbert", vocab_size=len(tokenizer)), tokenizer)
    before = "Tom ran. " * 10**6 + "Tom fou"
    with served("tiny", pipe) as address:
        assert complete(address, prompt=before) == fill_of(pipe, before[-9000:])


def test_editor_gets_the_fill_in_the_form_that_it_looks_for(address, pipe):
    assert post(address, **EDITOR, seed=0) == f'{{"content":{json.dumps(fill_of(pipe))}}}'
    assert post(address, **EDITOR | {"n_predict": 0, "response_fields": [""]}) == "{}"


def test_infill_is_streamed_as_llama_cpp_does(address, pipe):
    lines = post(address, **EDITOR | {"stream": True, "seed": 0}).strip().split("\n\n")
    chunks = [json.loads(line.removeprefix("data: ")) for line in lines]
    assert "".join(chunk["content"] for chunk in chunks) == fill_of(pipe)
    assert [chunk["stop"] for chunk in chunks] == [False, True] and chunks[-1]["tokens_predicted"] > 0


def test_fill_ends_before_a_line_that_is_indented_less():
    assert within_indent("a\n    b\n\n\t\t\t\tc\n  d\n    e", 4) == "a\n    b\n\n\t\t\t\tc"


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"input_suffix": None}, "input_suffix"), ({"grammar": "x"}, "grammar"), ({"n_predict": -2}, "n_predict")],
)
def test_bad_infill_names_its_field(address, change, cause):
    with pytest.raises(urllib.error.HTTPError) as refused:
        post(address, **EDITOR | change)
    assert refused.value.code == 400 and json.load(refused.value)["error"]["param"] == cause


def test_fill_whose_client_has_gone_is_dropped(address, monkeypatch):
    gone, closed, outputs = threading.Event(), threading.Event(), []
    step, close, discard = Writing.step, Answer.close, BatchQueue.discard

    def discarding(queue, answers):
        discard(queue, answers)
        if answers[0].job.cancelled.is_set():
            gone.set()

    def counted(writing):
        outputs.append(gone.wait(20))
        step(writing)

    monkeypatch.setattr(BatchQueue, "discard", discarding)
    monkeypatch.setattr(Writing, "step", counted)
    monkeypatch.setattr(Answer, "close", lambda answer, output: (close(answer, output), closed.set()))
    with pytest.raises(TimeoutError):
        post(address, timeout=0.5, **EDITOR | {"generation_config": {"sampler": "hybrid", "num_inference_steps": 50}})
    assert closed.wait(20) and outputs == [True]
