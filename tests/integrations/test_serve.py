import json
import socket
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import uvicorn
from integrations.clients import served
from kit import STORIES
from parents import converted

from hf_klflow import KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.integrations.engine import settled
from hf_klflow.training.tokenizer import train_tokenizer

CHAT = [{"role": "user", "content": [{"type": "text", "text": "Tom <|endoftext|>"}]}]
ENDLESS = {"max_tokens": 10**6, "extra_body": {"generation_config": json.dumps({"min_new_tokens": 10**6})}}


@pytest.fixture(scope="module")
def pipe():
    tokenizer = train_tokenizer([{"text": text} for text in STORIES], 300)
    tokenizer.chat_template = "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}Sue:"
    return KLFlowPipeline(converted(), tokenizer)


@pytest.fixture(scope="module")
def client(pipe):
    with served("tiny", pipe) as address, openai.OpenAI(base_url=address, api_key="-", max_retries=0, timeout=30) as it:
        yield it


def expected(pipe, given, **options):
    return pipe(given, return_full_text=False, gap_marker=None, **{"max_new_tokens": 12, **options})[0][
        "generated_text"
    ]


def complete(client, stream=False, **options):
    reply = client.completions.create(**{"model": "tiny", "prompt": "Tom", "max_tokens": 12, **options}, stream=stream)
    return "".join(chunk.choices[0].text for chunk in (reply if stream else [reply]))


@pytest.mark.parametrize("settings", [{}, {"sampler": "hybrid", "num_inference_steps": 2}], ids=str)
def test_chats_and_completions_are_the_pipelines_streamed_or_not(client, pipe, settings):
    options = {"seed": 3, "temperature": 0.8, "extra_body": {"generation_config": json.dumps(settings)}}
    text = expected(pipe, "A <mask> ", seed=3, temperature=0.8, **settings)
    assert [complete(client, stream, prompt="A <mask> ", **options) for stream in (False, True)] == [text, text]
    options |= {"model": "tiny", "messages": CHAT, "max_tokens": 12}
    reply, chunks = (client.chat.completions.create(**options, stream=stream) for stream in (False, True))
    streamed = "".join(chunk.choices[0].delta.content or "" for chunk in chunks)
    assert reply.choices[0].message.content == streamed == expected(pipe, CHAT, seed=3, temperature=0.8, **settings)
    assert (reply.choices[0].finish_reason, reply.usage.completion_tokens) == ("length", 12)


def test_text_ends_before_a_stop_string_and_is_counted_without_padding(client, pipe):
    text = expected(pipe, "Tom", seed=1)
    stop = next(text[at : at + 2] for at in range(2, len(text)) if text[at : at + 2].isascii())
    reply = client.completions.create(model="tiny", prompt="Tom", max_tokens=12, seed=1, stop=stop)
    assert reply.choices[0].text == complete(client, True, seed=1, stop=[stop]) == text[: text.index(stop)]
    assert reply.choices[0].finish_reason == "stop" and reply.usage.completion_tokens < 12
    assert reply.usage.prompt_tokens == len(pipe.tokenizer.tokenize("Tom"))


def test_what_may_become_a_stop_string_or_a_character_is_held_back():
    assert [settled(text, ["END", "\n"], False) for text in ("a EN", "a ENE", "a\ufffd", "a\nb END")] == [
        *("a ", "a EN", "a", "a")
    ]
    assert settled("a EN", ["END"], True) == "a EN"


def test_eight_clients_at_once_get_the_answers_of_one(client, pipe):
    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda seed: complete(client, seed % 2 == 0, seed=seed), range(8)))
    assert together == [expected(pipe, "Tom", seed=seed) for seed in range(8)] and len(set(together)) == 8


def test_client_that_hangs_up_frees_the_server_for_the_next(client):
    with client.completions.create(model="tiny", prompt="Tom", stream=True, **ENDLESS) as stream:
        next(stream)
    with pytest.raises(openai.APITimeoutError):
        complete(client, timeout=0.3, **ENDLESS)
    assert complete(client, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 2}, "n=2"),
        ({"suffix": "."}, "suffix"),
        ({"prompt": "~" * 99}, "99 tokens"),
        ({"max_tokens": 0}, "max_new_tokens"),
        ({"seed": -(2**70)}, "seed"),
        ({"extra_body": {"generation_config": '{"num_beams": 4}'}}, "no beam search"),
        ({"extra_body": {"generation_config": {"top_k": 4}}}, "a string that holds"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_done_is_refused(client, options, message):
    for stream in (False, True):
        with pytest.raises(openai.BadRequestError, match=message):
            complete(client, stream, **options)


def test_failure_while_streaming_reaches_the_client(client, pipe, monkeypatch):
    monkeypatch.setattr(pipe.model, "_write", lambda *_: 1 / 0)
    with pytest.raises(openai.APIError):
        complete(client, True)


def test_only_the_served_model_is_offered(client):
    assert [model.id for model in client.models.list()] == ["tiny"]
    with pytest.raises(openai.APIStatusError, match="pinned to 'tiny'"):
        complete(client, model="other")


def test_command_listens_on_loopback_and_says_when_it_cannot(pipe, tmp_path, monkeypatch, capsys):
    pipe.save_pretrained(tmp_path)
    run, seen = uvicorn.Server.run, []

    def answer_once(server, sockets):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(run, server, sockets)
            try:
                client = openai.OpenAI(base_url=capsys.readouterr().out.split()[-5], api_key="-", max_retries=0)
                seen.extend([sockets[0].getsockname()[0], complete(client, model=str(tmp_path), max_tokens=None)])
            finally:
                server.should_exit = True

    monkeypatch.setattr(uvicorn.Server, "run", answer_once)
    assert main(["serve", f"--model={tmp_path}", "--port=0", "--top-k=1", "--max-new-tokens=5"]) == 0
    assert seen == ["127.0.0.1", expected(pipe, "Tom", top_k=1, max_new_tokens=5)]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert main(["serve", f"--port={taken.getsockname()[1]}"]) == 1
    assert "Cannot listen" in capsys.readouterr().err
