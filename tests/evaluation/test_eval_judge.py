import json
import math
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import torch
from kit import STORIES
from transformers import T5Config, T5ForConditionalGeneration

from hf_klflow.evaluation import writing_judges as _chat
from hf_klflow.evaluation.judge import parse_grades
from hf_klflow.evaluation.shuffling import shuffle_sentences, shuffle_words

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
        metric("judge").compute(predictions=["One."], judge=(model, tokenizer), max_reply_tokens=128)

    # Each token alone decides the next: the template's last, ">", leads to one that spells the grades, then the end.
    tokenizer.chat_template = "{{ messages[0]['content'] }}{% if add_generation_prompt %}>{% endif %}"
    tokenizer.add_tokens([GRADES])
    model.resize_token_embeddings(259, mean_resizing=False)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            weight.fill_("norm" in name)
        for axis, (token, following) in enumerate([(tokenizer.encode(">")[0], 258), (258, 257)]):
            model.model.embed_tokens.weight[token, axis] = model.lm_head.weight[following, axis] = 1
    result = metric("judge").compute(predictions=["One.", "Two."], judge=saved((model, tokenizer)), max_reply_tokens=8)
    assert [result[name] for name in ("grammar", "creativity", "consistency", "plot", "unparsed")] == [8, 6, 7, 5, 0]
    with pytest.raises(ValueError, match="the judge holds 1024"):
        metric("judge").compute(predictions=["long" * 200], judge=(model, tokenizer), max_reply_tokens=128)


def answering(make_llama, **logits):
    """A causal model that gives these letters these logits after any text, and every other token 0."""
    model, tokenizer = make_llama(length=256)
    with torch.no_grad():
        for name, weight in model.named_parameters():
            weight.fill_("norm" in name or "embed" in name)
        for letter, logit in logits.items():
            model.lm_head.weight[tokenizer.encode(letter)[0], 0] = logit
    return model, tokenizer


def test_a_grade_is_the_probability_of_yes_in_any_spelling(metric, make_llama):
    judge = answering(make_llama, y=5, Y=5 + math.log(2), n=5, N=-20)
    result = metric("judge").compute(predictions=["One."], judge=judge)
    assert result["plot"] == pytest.approx(1 + 9 * 3 / 4, rel=1e-4)
    with pytest.raises(ValueError, match="the judge holds 256"):
        metric("judge").compute(predictions=["long" * 200], judge=judge)


def test_a_judge_that_begins_with_something_else_gives_no_grade(metric, make_llama, caplog):
    result = metric("judge").compute(predictions=["One."], judge=answering(make_llama, T=20))
    assert (result["plot"], result["unparsed"], result["first_unparsed_reply"]) == (None, 1, "T")
    assert "--max-reply-tokens" in caplog.text


@pytest.mark.parametrize("kind", ["chat", "encoder-decoder"])
def test_grades_follow_the_first_token_that_the_judge_would_generate(kind, metric, make_llama, saved, monkeypatch):
    monkeypatch.setattr("hf_klflow.evaluation.yes_no.LEAST_PROBABILITY", 0)  # random weights answer nothing
    (model, tokenizer), question = make_llama(length=256), "One.\n\nDoes this story make sense? Answer yes or no."
    if kind == "chat":
        tokenizer.chat_template, question = "[{{ messages[0]['content'] }}]", f"[{question}]"
        judge = model, tokenizer
    else:
        shape = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
        model = T5ForConditionalGeneration(T5Config(vocab_size=258, decoder_start_token_id=3, **shape)).eval()
        judge = saved((model, tokenizer))
    options = {"max_new_tokens": 1, "output_logits": True, "return_dict_in_generate": True}
    weights = model.generate(**tokenizer(question, return_tensors="pt"), **options).logits[0][0].exp()
    yes, no = (weights[tokenizer.encode(letters)].sum().item() for letters in ("yY", "nN"))
    result = metric("judge").compute(predictions=["One."], judge=judge)
    assert result["plot"] == pytest.approx(1 + 9 * yes / (yes + no), rel=1e-4)


def test_the_command_warns_of_a_judge_that_grades_word_salad_alike(
    klflow_eval, make_flow, make_llama, saved, jsonl, caplog
):
    judge, data = saved(answering(make_llama, y=5, n=5), "judge"), jsonl([{"text": text} for text in STORIES[:5]])
    table = klflow_eval("judge", "--model", saved(make_flow(32)), "--judge", judge, "--data", data, "--samples", 5)
    assert "5.50 ± 0.00" in table and "grammar,creativity,consistency,plot" in table
    assert "cannot clearly tell 5 texts from copies with shuffled words" in caplog.text


def test_only_the_aspects_that_miss_a_shuffle_are_unreliable(metric, server, caplog):
    stories = [f"{story} One went. Two came. Three sat. Four ran. Five ate." for story in STORIES[:5]]
    salad = "Grammar: 2/10 Creativity: {}/10 Consistency: 1/10 Plot: 1/10"
    server.answers += [completion(GRADES)] * 5
    server.answers += [completion(salad.format(grade)) for grade in (1, 10, 1, 10, 3)]  # lower, but not steadily
    server.answers += [completion(GRADES.replace("7/10", "4/10"))] * 5
    result = metric("judge").compute(predictions=stories, judge="big", endpoint=server.url)
    assert result["unreliable"] == ["creativity", "plot"]
    assert [result[f"{name}_drop_words"] for name in ("grammar", "creativity")] == [6, 1]
    assert [result[f"{name}_drop_sentences"] for name in ("consistency", "plot")] == [3, 0]
    assert "shuffled sentences, in: plot." in caplog.text


def test_shuffles_move_whole_words_or_sentences_and_keep_a_fragment_last():
    sentences = ['"Hi!" said Tom.', "He had 2.5 cakes.", "Why?", "Sue ran.", "Ben sat."]
    text = " ".join([*sentences, "And then"])
    mixed, salad = shuffle_sentences(text), shuffle_words(text)
    assert mixed != text and mixed.endswith(" And then") and all(sentence in mixed for sentence in sentences)
    assert salad != text and sorted(salad.split()) == sorted(text.split())
