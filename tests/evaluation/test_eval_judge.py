import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch

from hf_klflow.evaluation import chat as _chat
from hf_klflow.evaluation.judge import parse_grades

KEY = "made-up-key"
GRADES = "Grammar: 8/10\nCreativity: 6/10\nConsistency: 7/10\nPlot: 5/10"


def completion(text):
    return 200, {"choices": [{"message": {"role": "assistant", "content": text}}]}


@pytest.fixture
def server(monkeypatch):
    """A stand-in on loopback that sends `answers` in turn and keeps the `requests`."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            stand_in.requests.append((self.path, self.headers["Authorization"], body))
            status, answer = stand_in.answers.pop(0)
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *args):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("KLFLOW_JUDGE_API_KEY", KEY)
    monkeypatch.setattr(_chat, "RETRY_SECONDS", (0,))
    with HTTPServer(("127.0.0.1", 0), Handler) as stand_in:
        stand_in.requests, stand_in.answers = [], []
        stand_in.url = f"http://127.0.0.1:{stand_in.server_port}/v1"
        threading.Thread(target=stand_in.serve_forever, args=(0.01,), daemon=True).start()
        yield stand_in
        stand_in.shutdown()


@pytest.mark.parametrize(
    ("reply", "expected"),
    [
        (GRADES, [8, 6, 7, 5]),
        ("**Grammar**: 8, **Creativity:** 6.5 out of 10, consistency - 7, PLOT = 10.", [8, 6.5, 7, 10]),
        ('{"grammar": 1, "creativity": 2, "consistency": 3, "plot": 4}', [1, 2, 3, 4]),
        ("At first I thought Plot: 9/10.\n" + GRADES, [8, 6, 7, 5]),
        (GRADES.replace("5/10", "4/5"), None),
        (GRADES.replace("5/10", "11"), None),
        (GRADES.replace("5/10", "?/10"), None),
    ],
)
def test_a_reply_counts_only_with_four_grades_out_of_ten(reply, expected):
    grades = parse_grades(reply)
    assert (grades and list(grades.values())) == expected


def test_an_endpoints_grades_are_averaged_and_its_other_replies_counted(metric, server):
    server.answers += [(429, {}), completion(GRADES), completion(f"No, {KEY}."), completion(None)]
    result = metric("judge").compute(predictions=["One {x}.", "Two.", "Three.", ""], judge="big", endpoint=server.url)
    assert (result["grammar"], result["plot"]) == ((8 + 1) / 2, (5 + 1) / 2)  # the empty story gets the lowest grade
    assert (result["unparsed"], result["empty"], result["first_unparsed_reply"]) == (2, 1, "No, [key].")
    path, authorization, body = server.requests[0]
    assert (path, authorization, body["model"]) == ("/v1/chat/completions", f"Bearer {KEY}", "big")
    assert "One {x}." in body["messages"][0]["content"]


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ([(401, {"error": f"Bad key {KEY}"})], "answered 401"),
        ([(503, {})] * 2, "answered 503"),
        ([(302, {})], "answered 302"),
        ([(200, {"echo": KEY})], "no chat completion"),
    ],
)
def test_a_failing_endpoint_is_named_without_the_key(metric, server, answers, message):
    server.answers += answers
    with pytest.raises(OSError, match=message) as error:
        metric("judge").compute(predictions=["One."], judge="big", endpoint=server.url)
    assert KEY not in str(error.value) and len(server.requests) == len(answers)


def test_a_key_in_the_address_is_refused_and_not_repeated(metric, server):
    with pytest.raises(ValueError, match="KLFLOW_JUDGE_API_KEY") as error:
        metric("judge").compute(predictions=["One."], judge="big", endpoint=server.url.replace("//", f"//me:{KEY}@"))
    assert KEY not in str(error.value) and not server.requests


def test_the_command_grades_real_text_and_samples(klflow_eval, server, make_flow, saved, jsonl):
    server.answers += [completion(GRADES), completion(GRADES.replace("8", "2"))]
    flags = ["--judge", "big", "--endpoint", server.url, "--samples", 1, "--data", jsonl([{"text": "Real." * 9}])]
    report = klflow_eval("judge", "--model", saved(make_flow()), *flags, "--json")
    assert [(row["text"], row["grammar"]) for row in report["results"]] == [("real", 8), ("model", 2)]
    assert "\nReal.Real.Real.\n" in server.requests[0][2]["messages"][0]["content"]  # cut to the samples' 15 tokens
    assert report["settings"]["grades"] == "model-labelled" and KEY not in json.dumps(report)


def test_a_local_chat_model_is_asked_through_its_template(metric, make_llama, saved):
    model, tokenizer = make_llama(length=1024)
    with pytest.raises(ValueError, match="no chat template"):
        metric("judge").compute(predictions=["One."], judge=(model, tokenizer))

    # Each token alone decides the next: the template's last, ">", leads to one that spells the grades, then the end.
    tokenizer.chat_template = "{{ messages[0]['content'] }}{% if add_generation_prompt %}>{% endif %}"
    tokenizer.add_tokens([GRADES])
    model.resize_token_embeddings(259, mean_resizing=False)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            weight.fill_("norm" in name)
        for axis, (token, following) in enumerate([(tokenizer.encode(">")[0], 258), (258, 257)]):
            model.model.embed_tokens.weight[token, axis] = model.lm_head.weight[following, axis] = 1
    result = metric("judge").compute(predictions=["One.", "Two."], judge=saved((model, tokenizer)))
    assert [result[name] for name in ("grammar", "creativity", "consistency", "plot", "unparsed")] == [8, 6, 7, 5, 0]
    with pytest.raises(ValueError, match="the judge holds 1024"):
        metric("judge").compute(predictions=["long" * 200], judge=(model, tokenizer))
