import json
import socket
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import openai
import pytest
import uvicorn
from chat_kit import HARMONY, dictate, with_trl_template, word_pieces
from integrations.clients import served
from integrations.server_kit import client_of, complete, expected
from parents import converted, lay_out

from hf_klflow import KLFlowPipeline
from hf_klflow.cli import main
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.integrations.answers import settled

CHAT = [{"role": "user", "content": [{"type": "text", "text": "Tom <|endoftext|>"}]}]
ENDLESS = {"max_tokens": 10**6, "extra_body": {"generation_config": json.dumps({"min_new_tokens": 10**6})}}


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
