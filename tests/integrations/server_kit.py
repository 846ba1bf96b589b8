"""A tiny model behind the server, and what OpenAI's client gets from it."""

import contextlib

import openai
from integrations.clients import served
from kit import STORIES
from parents import converted

from hf_klflow import KLFlowPipeline
from hf_klflow.training.tokenizer import train_tokenizer


def chat_pipeline():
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


def expected(pipe, given, **options):
    [record] = pipe(given, return_full_text=False, gap_marker=None, **{"max_new_tokens": 12, **options})
    return record["generated_text"].rstrip("\ufffd")


def complete(client, stream=False, **options):
    reply = client.completions.create(**{"model": "tiny", "prompt": "Tom", "max_tokens": 12, **options}, stream=stream)
    return "".join(chunk.choices[0].text for chunk in (reply if stream else [reply]))
