"""A tiny model that chats, and a client of the server that holds it."""

import pytest
from integrations.server_kit import client_of
from kit import STORIES
from parents import converted

from hf_klflow import KLFlowPipeline
from hf_klflow.training.tokenizer import train_tokenizer


@pytest.fixture(scope="module")
def pipe():
    tokenizer = train_tokenizer([{"text": text} for text in STORIES], 300)
    tokenizer.chat_template = "{% for m in messages %}{{ m['role'] }}: {{ m['content'] }}\n{% endfor %}Sue:"
    return KLFlowPipeline(converted(), tokenizer)


@pytest.fixture(scope="module")
def client(pipe):
    with client_of(pipe) as it:
        yield it
