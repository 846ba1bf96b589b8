"""Judges that write, each a function from a question to a reply: a local chat model, and an endpoint.

The endpoint's key has a variable of its own, so that a key meant for one service never goes to another by default.
One POST needs no client library.
"""

import http.client
import json
import os
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable

import torch

from hf_klflow.evaluation.figures import Device, Scorer, causal_lm
from hf_klflow.text.codec import TextCodec

KEY_VARIABLE = "KLFLOW_JUDGE_API_KEY"
RETRY_SECONDS = (1, 4, 15)
TIMEOUT_SECONDS = 300

Chat = Callable[[str], str]


def local_chat(source: Scorer, max_new_tokens: int, device: Device = None) -> Chat:
    model, tokenizer = causal_lm(source, device)
    if not tokenizer.chat_template:
        raise ValueError(f"The judge {model.name_or_path} has no chat template. Name a chat or instruct model.")
    codec = TextCodec(tokenizer)
    limit = getattr(model.config, "max_position_embeddings", None)

    def ask(question: str) -> str:
        tokens = codec.encode_chat([{"role": "user", "content": question}])
        if limit and len(tokens) + max_new_tokens > limit:
            raise ValueError(
                f"The question has {len(tokens)} tokens and the reply up to {max_new_tokens}, and the judge holds "
                f"{limit}. Use shorter texts or replies, or another judge."
            )
        ids = torch.tensor([tokens], device=model.device)
        output = model.generate(
            ids, attention_mask=torch.ones_like(ids), max_new_tokens=max_new_tokens, do_sample=False
        )
        return codec.decode(output[0, len(tokens) :].tolist())

    return ask


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """A redirect would carry the key to an address that the user did not name."""

    def redirect_request(self, *args: object, **kwargs: object) -> None:
        return None


def endpoint_chat(endpoint: str, model: str, max_new_tokens: int) -> Chat:
    parts = urllib.parse.urlsplit(endpoint)
    if parts.scheme not in ("http", "https") or not parts.hostname or "@" in parts.netloc or parts.query:
        raise ValueError(
            "The endpoint must be an http(s) address such as http://localhost:8000/v1, with no password or query. "
            f"A key goes in {KEY_VARIABLE}."
        )
    url = endpoint.rstrip("/").removesuffix("/chat/completions") + "/chat/completions"
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not (key.isascii() and key.isprintable()):
        raise ValueError(f"{KEY_VARIABLE} holds a character that no key has.")
    headers = {"Content-Type": "application/json", **({"Authorization": f"Bearer {key}"} if key else {})}
    opener = urllib.request.build_opener(_NoRedirect)

    def hide_key(text: str) -> str:
        return text.replace(key, "[key]") if key else text

    def failure(problem: str) -> OSError:
        return OSError(f"The judge at {url} {' '.join(hide_key(problem).split())[:300]}")

    def post(body: bytes) -> bytes:
        waits = list(RETRY_SECONDS)
        while True:
            try:
                with opener.open(urllib.request.Request(url, body, headers), timeout=TIMEOUT_SECONDS) as response:
                    return response.read()
            except urllib.error.HTTPError as error:
                with error:
                    if not waits or error.code not in (429, 500, 502, 503, 504):
                        hint = f" (the key is read from {KEY_VARIABLE})" * (error.code in (401, 403))
                        raise failure(f"answered {error.code}{hint}: {error.read().decode(errors='replace')}") from None
            except (OSError, http.client.HTTPException) as error:
                raise failure(f"could not be reached: {getattr(error, 'reason', error)}") from None
            time.sleep(waits.pop(0))

    def ask(question: str) -> str:
        messages = [{"role": "user", "content": question}]
        request = {"model": model, "messages": messages, "temperature": 0, "max_tokens": max_new_tokens}
        answer = post(json.dumps(request).encode())
        try:
            reply = json.loads(answer)["choices"][0]["message"]["content"]
        except (ValueError, LookupError, TypeError):
            raise failure(f"sent no chat completion, but: {answer.decode(errors='replace')}") from None
        return hide_key(reply) if isinstance(reply, str) else ""  # a refusal has no content

    return ask
