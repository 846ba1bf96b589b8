"""How the server shares the model between requests."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from integrations.server_kit import client_of, complete, expected
from kit import STORIES
from parents import converted

from hf_klflow import KLFlowPipeline
from hf_klflow.generation.sequence_state import Continuation
from hf_klflow.integrations.batching import BatchQueue
from hf_klflow.integrations.engine import Writing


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
