"""OpenAI's client of a served pipeline, and what it should get."""

import contextlib

import openai
from integrations.clients import served


@contextlib.contextmanager
def client_of(pipe, **limits):
    with (
        served("tiny", pipe, **limits) as address,
        openai.OpenAI(base_url=address, api_key="-", max_retries=0, timeout=30) as it,
    ):
        yield it


def expected(pipe, given, **options):
    [record] = pipe(given, return_full_text=False, gap_marker=None, **{"max_new_tokens": 12, **options})
    return record["generated_text"].rstrip("\ufffd")


def complete(client, stream=False, **options):
    reply = client.completions.create(**{"model": "tiny", "prompt": "Tom", "max_tokens": 12, **options}, stream=stream)
    return "".join(chunk.choices[0].text for chunk in (reply if stream else [reply]))
