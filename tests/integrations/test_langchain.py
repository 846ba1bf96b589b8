import threading
import time

import pytest
from kit import busy_model
from langchain_huggingface import HuggingFacePipeline
from transformers import pipeline

PROMPTS, QUICK = ["Tom found", "Sue"], {"seed": 0, "max_new_tokens": 8, "num_inference_steps": 2}


@pytest.fixture
def pipe(tokenizer):
    return pipeline("kl-flow-generation", model=busy_model(), tokenizer=tokenizer, **QUICK)


@pytest.mark.parametrize("by_name", [False, True])
def test_invoke_batch_and_stream_give_the_pipelines_text(pipe, tmp_path, by_name):
    llm = HuggingFacePipeline(pipeline=pipe)
    if by_name:
        pipe.save_pretrained(tmp_path)
        llm = HuggingFacePipeline.from_model_id(str(tmp_path), "text-generation", pipeline_kwargs=QUICK)
    expected = [records[0]["generated_text"] for records in pipe(PROMPTS)]
    assert llm.batch(PROMPTS) == expected
    assert llm.invoke(PROMPTS[0]) == expected[0] == PROMPTS[0] + "".join(llm.stream(PROMPTS[0])) != PROMPTS[0]


@pytest.mark.parametrize(("prompt", "options"), [("Tom", {"num_beams": 4}), ("\ud800", {}), ("~" * 99, {})], ids=ascii)
def test_stream_ends_at_once_after_an_error(pipe, monkeypatch, prompt, options):
    failed, started = threading.Event(), time.monotonic()
    monkeypatch.setattr(threading, "excepthook", lambda _: failed.set())
    assert "".join(HuggingFacePipeline(pipeline=pipe).stream(prompt, pipeline_kwargs=options)) == ""
    assert failed.wait(20) and time.monotonic() - started < 30  # LangChain would wait for 60 s
