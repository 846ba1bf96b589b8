import contextlib
import json
import socket
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import uvicorn
from chat_kit import HARMONY, dictate, with_trl_template, word_pieces
from integrations.clients import served
from kit import STORIES
from parents import converted, lay_out

from hf_klflow import KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.sequence_state import Continuation
from hf_klflow.integrations.answers import settled
from hf_klflow.integrations.batching import BatchQueue
from hf_klflow.integrations.engine import Writing
from hf_klflow.training.tokenizer import train_tokenizer

CHAT = [{"role": "user", "content": [{"type": "text", "text": "Tom <|endoftext|>"}]}]
ENDLESS = {"max_tokens": 10**6, "extra_body": {"generation_config": json.dumps({"min_new_tokens": 10**6})}}


@pytest.fixture(scope="module")
def pipe():
    tokenizer = train_tokenizer([{"text": text} for text in STORIES], 300)
    tokenizer.chat_template = "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}Sue:"
    return KLFlowPipeline(converted(), tokenizer)


@contextlib.contextmanager
def client_of(pipe, **limits):
    with (
        served("tiny", pipe, **limits) as address,
        openai.OpenAI(base_url=address, api_key="-", max_retries=0, timeout=30) as it,
    ):
        yield it


@pytest.fixture(scope="module")
def client(pipe):
    with client_of(pipe) as it:
        yield it


def expected(pipe, given, **options):
    [record] = pipe(given, return_full_text=False, gap_marker=None, **{"max_new_tokens": 12, **options})
    return record["generated_text"].rstrip("\ufffd")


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
    assert settled("a\ufffd", [], True) == "a"  # max_tokens has cut a character


def behind_a_busy_server(client, monkeypatch, requests):
    """The results of `requests`, or their errors, when all have had to wait. Also a batch's size after each join."""
    sizes, queued, add = [], threading.Semaphore(0), BatchQueue.add
    busy, step, join = threading.Event(), Writing.step, Writing.join

    def slow_at_first(writing):
        if not busy.is_set():
            busy.set()
            assert all(queued.acquire(timeout=20) for _ in range(1 + len(requests)))
        step(writing)

    monkeypatch.setattr(Writing, "step", slow_at_first)
    monkeypatch.setattr(Writing, "join", lambda writing, answers: (join(writing, answers), sizes.append(writing.size)))
    monkeypatch.setattr(BatchQueue, "add", lambda queue, tasks: (add(queue, tasks), queued.release()))
    with ThreadPoolExecutor(1 + len(requests)) as pool:
        pool.submit(complete, client, max_tokens=1)
        assert busy.wait(20)
        futures = [pool.submit(complete, client, **options) for options in requests]
    return [future.exception() or future.result() for future in futures], sizes[1:]


@pytest.mark.parametrize("batch_size", [8, 3, 1])
def test_waiting_clients_share_a_batch_and_get_the_answers_of_one(pipe, monkeypatch, batch_size):
    requests = [{"seed": n, "prompt": STORIES[n][: 3 + n], "max_tokens": 5 + n, "stream": n % 2 == 0} for n in range(8)]
    with client_of(pipe, batch_size=batch_size) as client:
        together, sizes = behind_a_busy_server(client, monkeypatch, requests)
    alone = [expected(pipe, r["prompt"], seed=r["seed"], max_new_tokens=r["max_tokens"]) for r in requests]
    assert together == alone and len(set(together)) == 8 and sizes[0] == max(sizes) == batch_size


def test_other_settings_get_a_batch_of_their_own(client, pipe, monkeypatch):
    requests = [{"seed": 0}, {"seed": 0, "temperature": 3}, {"seed": 1}, {"seed": 0, "logit_bias": {"70": 100}}]
    texts, sizes = behind_a_busy_server(client, monkeypatch, requests)
    assert sorted(sizes) == [1, 1, 2] and texts[3] == pipe.tokenizer.decode([70] * 12)
    assert texts[:3] == [expected(pipe, "Tom", **options) for options in requests[:3]]


def test_request_that_fails_within_a_batch_fails_alone(client, pipe, monkeypatch):
    extend, good = Continuation.extend, expected(pipe, "Tom", seed=0)

    def fails_midway(output, tokens):
        assert output.budget != 7 or output.progress < 4, "broken"
        extend(output, tokens)

    monkeypatch.setattr(Continuation, "extend", fails_midway)
    results, sizes = behind_a_busy_server(client, monkeypatch, [{"seed": 0, "stream": True}, {"max_tokens": 7}])
    assert sizes == [2, 1, 1] and results[0] == good and "broken" in str(results[1])


@pytest.mark.parametrize("drafter", [None, "lookup"])
def test_requests_join_a_running_batch_and_keep_their_text(tokenizer, monkeypatch, drafter):
    """Each request arrives while the ones before it are held at a later token."""
    model = converted(busy=False)
    model.generation_config.do_sample = True
    pipe = KLFlowPipeline(model, tokenizer)
    requests = [{"seed": n, "prompt": STORIES[n][: 20 - 5 * n], "max_tokens": 30 - 9 * n} for n in range(4)]
    steps, queued, step, add = threading.Semaphore(0), threading.Semaphore(0), Writing.step, BatchQueue.add
    taken = []

    def gated(writing):
        step(writing)
        taken.append(writing)
        if len(taken) in (2, 4, 6):
            steps.release()
            assert queued.acquire(timeout=20)

    monkeypatch.setattr(Writing, "step", gated)
    monkeypatch.setattr(BatchQueue, "add", lambda queue, tasks: (add(queue, tasks), taken and queued.release()))
    with (
        client_of(KLFlowPipeline(pipe.model, pipe.tokenizer, drafter=drafter)) as client,
        ThreadPoolExecutor(4) as pool,
    ):
        futures = [pool.submit(complete, client, **requests[0])]
        futures += [steps.acquire(timeout=20) and pool.submit(complete, client, **each) for each in requests[1:]]
        texts = [future.result() for future in futures]
    assert texts == [expected(pipe, r["prompt"], seed=r["seed"], max_new_tokens=r["max_tokens"]) for r in requests]
    assert len(set(taken)) == 1 and len(taken) < 40  # one after another, they take 66 calls


@pytest.mark.parametrize("settings", [{}, {"sampler": "hybrid", "num_inference_steps": 2}], ids=str)
@pytest.mark.parametrize("temperature", [None, 3])
def test_short_request_does_not_wait_for_a_long_one(client, pipe, settings, temperature):
    endless = {"max_tokens": 10**6, "extra_body": {"generation_config": {"min_new_tokens": 10**6, **settings}}}
    with client.completions.create(model="tiny", prompt="Tom", stream=True, **endless) as stream:
        next(stream)
        text = complete(
            client, seed=0, max_tokens=3, temperature=temperature, extra_body={"generation_config": settings}
        )
    assert text == expected(pipe, "Tom", seed=0, max_new_tokens=3, temperature=temperature, **settings)


def test_fields_of_other_local_servers_are_taken(client, pipe):
    fields = {"top_k": 5, "min_p": 0.1, "repetition_penalty": 1.5}
    assert complete(client, seed=0, extra_body=fields) == expected(pipe, "Tom", seed=0, **fields)
    assert complete(client, seed=0, extra_body={"top_k": -1}) == expected(pipe, "Tom", seed=0, top_k=0)
    assert complete(client, temperature=1e-8) == expected(pipe, "Tom", do_sample=False)


def test_stream_that_a_shutdown_cuts_ends_with_an_error_and_done(pipe):
    with ThreadPoolExecutor(1) as pool, served("tiny", pipe) as address:
        body = {"prompt": "Tom", "stream": True, "max_tokens": 10**6, **ENDLESS["extra_body"]}
        request = urllib.request.Request(f"{address}/completions", json.dumps(body).encode())
        request.add_header("Content-Type", "application/json")
        response = urllib.request.urlopen(request)
        response.readline()
        rest = pool.submit(response.read)
    *_, error, last = rest.result().decode().strip().split("\n\n")
    assert "shutting down" in error and last == "data: [DONE]"


def test_request_past_the_limit_is_refused_at_once(pipe):
    with client_of(pipe, max_requests=1) as client:
        with pytest.raises(openai.BadRequestError):
            complete(client, prompt="~" * 99)
        assert complete(client, seed=0)
        with client.completions.create(model="tiny", prompt="Tom", stream=True, **ENDLESS) as stream:
            next(stream)
            with pytest.raises(openai.RateLimitError, match="holds 1 requests already"):
                complete(client)


def test_client_that_hangs_up_frees_the_server_for_the_next(client):
    with client.completions.create(model="tiny", prompt="Tom", stream=True, **ENDLESS) as stream:
        next(stream)
    with pytest.raises(openai.APITimeoutError):
        complete(client, timeout=0.3, **ENDLESS)
    assert complete(client, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"best_of": 2}, "best_of=2"),
        ({"logprobs": 0}, "logprobs=0"),
        ({"frequency_penalty": -3}, "frequency_penalty=-3"),
        ({"logit_bias": {"300": 1}}, "token id in logit_bias"),
        ({"prompt": [1, 300]}, "token id in prompt"),
        ({"prompt": []}, "one or more"),
        ({"stop": ""}, "stop.0="),
        ({"extra_body": {"typical_p": 0.4}}, "go in generation_config"),
        ({"suffix": "."}, "suffix"),
        ({"prompt": "~" * 99}, "99 tokens"),
        ({"prompt": "~" * 8_000_000}, "8,000,000 characters"),
        ({"max_tokens": 0}, "max_tokens=0"),
        ({"seed": -(2**70)}, "seed"),
        ({"extra_body": {"generation_config": '{"num_beams": 4}'}}, "no beam search"),
        ({"extra_body": {"generation_config": "[4]"}}, "generation_config="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_done_is_refused(client, options, message):
    for stream in (False, True):
        with pytest.raises(openai.BadRequestError, match=message):
            complete(client, stream, **options)


def test_failure_while_streaming_reaches_the_client(client, pipe, monkeypatch):
    monkeypatch.setattr(pipe.model, "_decoder", lambda *_: 1 / 0)
    for stream in (False, True):
        with pytest.raises(openai.APIError, match="division by zero"):
            complete(client, stream)


def test_only_the_served_model_is_offered(client):
    assert [model.id for model in client.models.list()] == [client.models.retrieve("tiny").id] == ["tiny"]
    with pytest.raises(openai.NotFoundError, match="only the model 'tiny'") as error:
        complete(client, model="other")
    assert (error.value.param, error.value.code) == ("model", "model_not_found")
    with pytest.raises(openai.BadRequestError, match="a JSON object"):
        client.post("/completions", cast_to=object, body=["Tom"])


def test_stream_has_openais_chunks_and_ends_with_done(client):
    options = {"max_tokens": 3, "n": 2, "stream": True, "stream_options": {"include_usage": True}}
    with client.chat.completions.with_streaming_response.create(model="tiny", messages=CHAT, **options) as response:
        *lines, last = [line.removeprefix("data: ") for line in response.iter_lines() if line]
    *chunks, usage = map(openai.types.chat.ChatCompletionChunk.model_validate_json, lines)
    assert (last, usage.choices, usage.usage.completion_tokens) == ("[DONE]", [], 6)
    choices = [chunk.choices[0] for chunk in chunks]
    assert [choice.index for choice in choices if choice.delta.role] == [0, 1]
    assert [(each.index, each.finish_reason) for each in choices if each.finish_reason] == [
        (0, "length"),
        (1, "length"),
    ]


def test_each_prompt_of_a_list_gets_n_choices_as_text_or_as_token_ids(client, pipe):
    prompts = ["Tom found", "Sue"]
    records = pipe(["Tom found"] * 2 + ["Sue"] * 2, return_full_text=False, max_new_tokens=4, seed=0)
    ids = pipe.tokenizer(prompts)["input_ids"]
    for given in (prompts, ids):
        reply = client.completions.create(model="tiny", prompt=given, n=2, max_tokens=4, seed=0)
        assert [(each.index, each.text) for each in reply.choices] == [
            (index, record["generated_text"].rstrip("\ufffd")) for index, (record,) in enumerate(records)
        ]
        assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (len(ids[0] + ids[1]), 16)
    assert complete(client, True, prompt=ids[0], max_tokens=4, seed=0) == reply.choices[0].text


def bias(pipe, **tokens):
    return {str(pipe.tokenizer.convert_tokens_to_ids(token)): value for token, value in tokens.items()}


@pytest.mark.parametrize("sampler", ["lanes", "sampling"])
def test_logit_bias_forces_a_token_in_completions_and_chats(client, pipe, sampler):
    settings = {"sampler": sampler, "num_inference_steps": 2}
    options = {"max_tokens": 3, "logit_bias": bias(pipe, x=100), "extra_body": {"generation_config": settings}}
    reply = client.chat.completions.create(model="tiny", messages=CHAT, **options)
    assert complete(client, **options) == reply.choices[0].message.content == "xxx"


def test_last_allowed_token_that_is_a_stop_gives_stop(client, pipe):
    reply = client.completions.create(model="tiny", prompt="Tom", max_tokens=2, stop="xx", logit_bias=bias(pipe, x=100))
    assert (reply.choices[0].text, reply.choices[0].finish_reason) == ("", "stop")


def test_penalties_are_openais_and_a_text_that_is_wound_up_gives_length(tokenizer):
    model = lay_out(converted(), end_token_id=tokenizer.eos_token_id)
    model.get_output_embeddings().weight.detach().zero_()  # so the bias is the whole logit
    pipe = KLFlowPipeline(model, tokenizer)
    options = {"prompt": "aaaa", "max_tokens": 5, "temperature": 0, "logit_bias": bias(pipe, a=52, b=50.5)}
    with client_of(pipe) as client:
        assert complete(client, frequency_penalty=1, **options) == "aabab"  # a has 52, 51, 50, 50, 49
        assert complete(client, presence_penalty=2, **options) == "abaaa"
        assert complete(client, frequency_penalty=-2, **options) == "aaaaa"
        for token, reason in ((".", "length"), (tokenizer.eos_token, "stop")):
            reply = client.completions.create(model="tiny", prompt="a", logit_bias=bias(pipe, **{token: 100}))
            assert reply.choices[0].finish_reason == reason and reply.usage.total_tokens < 60  # of 64


def with_template(tokenizer, name, marks=()):
    with_trl_template(tokenizer, name, marks)
    return KLFlowPipeline(converted(vocab_size=len(tokenizer), max_position_embeddings=1024), tokenizer)


def test_template_gets_its_arguments_and_its_refusal_reaches_the_client(tokenizer):
    pipe, chat = (
        with_template(tokenizer, "qwen3_5_think"),
        [{"role": "system", "content": "Be"}, {"role": "user", "content": "Tom"}],
    )
    with client_of(pipe) as client:

        def ask(messages, **arguments):
            extra = {"chat_template_kwargs": arguments}
            return client.chat.completions.create(model="tiny", messages=messages, max_tokens=1, extra_body=extra)

        for arguments in ({"enable_thinking": False}, {}):
            rendered = tokenizer.apply_chat_template(chat, add_generation_prompt=True, **arguments)["input_ids"]
            assert ask([{**chat[0], "role": "developer"}, chat[1]], **arguments).usage.prompt_tokens == len(rendered)
        with pytest.raises(openai.BadRequestError, match="System message must be at the beginning"):
            ask(chat[::-1])
        for name in ("enable_thinkng", "chat_template", "add_generation_prompt"):
            with pytest.raises(openai.BadRequestError, match=f"no argument '{name}'"):
                ask(chat, **{name: False})


@pytest.mark.parametrize(
    ("template", "marks", "written", "reasoning"),
    [
        ("qwen3", [], "<think>\nHm é\n</think>\n\nA <think> b", "Hm é"),
        ("qwen3", [], "A <think> b", ""),
        ("deepseek_r1_distill", ["</think>", "<pad>"], "Hm\n</think>\nA <think><pad> b", "Hm"),
        ("gemma4", ["<|channel>", "<channel|>"], "<|channel>thought\nHm<channel|>A <think> b", "Hm"),
        (
            "gptoss",
            HARMONY,
            "<|channel|>analysis<|message|>Hm<|end|><|start|>assistant<|channel|>final<|message|>A <think> b",
            "Hm",
        ),
        ("gptoss", HARMONY, "A <think> b", ""),
        ("qwen3", None, "((Hm))A <think> b", "Hm"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_reasoning_is_kept_out_of_the_content(template, marks, written, reasoning, tokenizer, monkeypatch):
    pipe = with_template(tokenizer, template, marks or ())
    if marks is None:  # the tokenizer's own description wins
        fields = {"thinking": {"open": "((", "close": "))"}, "content": {}}
        tokenizer.response_template = {"start_anchor": "assistant\n", "fields": fields}
    tokens = tokenizer.encode(written + "!?")
    monkeypatch.setattr(CallOptions, "processors", lambda *_: dictate(tokens))
    options = {"model": "tiny", "messages": [{"role": "user", "content": "<think>"}], "stop": "!?"}
    with client_of(pipe) as client:
        message = client.chat.completions.create(**options).choices[0].message
        deltas = [chunk.choices[0].delta for chunk in client.chat.completions.create(**options, stream=True)]
    for parts in ([message], deltas):
        assert "".join(getattr(part, "reasoning_content", "") for part in parts) == reasoning
        assert "".join(part.content or "" for part in parts) == "A <think> b"


def test_wordpiece_text_is_streamed_as_it_is_returned(monkeypatch):
    tokenizer = word_pieces()
    pipe = KLFlowPipeline(converted(vocab_size=len(tokenizer)), tokenizer)
    tokens = tokenizer.encode("said 'well-known' I'm", add_special_tokens=False)
    monkeypatch.setattr(CallOptions, "processors", lambda *_: dictate(tokens))
    with client_of(pipe) as client:
        for stream in (False, True):
            assert complete(client, stream, prompt="a", max_tokens=len(tokens)) == " said 'well-known' I'm"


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
