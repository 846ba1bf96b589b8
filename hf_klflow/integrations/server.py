"""The web application of `transformers serve`, with one of our pipelines as its engine."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import JSONResponse
from transformers.cli.serving.chat_completion import UNUSED_CHAT_COMPLETION_FIELDS, ChatCompletionHandler
from transformers.cli.serving.completion import UNUSED_LEGACY_COMPLETION_FIELDS, CompletionHandler
from transformers.cli.serving.model_manager import ModelManager, canonical_model_id
from transformers.cli.serving.server import build_server

from hf_klflow.integrations.engine import Engine, Prompt
from hf_klflow.pipeline import KLFlowPipeline

ROUTES = ("/v1/chat/completions", "/v1/completions", "/v1/models", "/health")
_BOOKKEEPING = {"user", "metadata", "store", "service_tier", "parallel_tool_calls"}  # none changes an answer
_UNSUPPORTED = {*UNUSED_CHAT_COMPLETION_FIELDS, *UNUSED_LEGACY_COMPLETION_FIELDS} - _BOOKKEEPING
_UNSUPPORTED |= {"suffix", "tools", "chat_template_kwargs"}
_NEUTRAL = {"n": 1, "best_of": 1, "tool_choice": "none", "response_format": {"type": "text"}, "modalities": ["text"]}


def _supported(body: Mapping[str, object]) -> dict[str, object]:
    """transformers would pass over these fields, and tell only its own log."""
    for name in sorted(body.keys() & _UNSUPPORTED):
        if body[name] and body[name] != _NEUTRAL.get(name):
            raise ValueError(f"This server does not support {name}={body[name]!r:.40}.")
    settings = body.get("generation_config")
    if settings is not None and not (isinstance(settings, str) and isinstance(json.loads(settings), dict)):
        raise ValueError("generation_config must be a string that holds a JSON object of settings.")
    return {name: value for name, value in body.items() if name not in _UNSUPPORTED | _BOOKKEEPING}


class _Completions(CompletionHandler):
    async def handle_request(self, body: dict[str, object], request_id: str) -> object:
        return await super().handle_request(_supported(body), request_id)


class _Chats(ChatCompletionHandler):
    async def handle_request(self, body: dict[str, object], request_id: str) -> object:
        if not (isinstance(body.get("messages"), list) and body["messages"]):
            raise ValueError("messages must be a list with at least one message.")
        return await super().handle_request(_supported(body), request_id)

    def render_messages(self, engine: Engine, messages: list[dict[str, Any]], body: dict[str, object]) -> Prompt:
        return engine.processor(messages)


async def _refusal(request: Request, error: Exception) -> JSONResponse:
    """In OpenAI's form. Its client shows no reason that is given in transformers' form."""
    status, message = (error.status_code, error.detail) if isinstance(error, HTTPException) else (400, str(error))
    return JSONResponse({"error": {"message": message, "type": "invalid_request_error"}}, status)


def build_app(pipe: KLFlowPipeline, name: str) -> FastAPI:
    """Answers OpenAI's clients that ask for the model `name`."""
    models = ModelManager()
    models.force_model, models.engines[canonical_model_id(name)] = name, Engine(pipe, name)
    state = models.generation_state
    app = build_server(models, _Chats(models, state), _Completions(models, state), None, None, None)
    app.router.routes[:] = [route for route in app.routes if getattr(route, "path", None) in ROUTES]
    for kind in (ValueError, HTTPException):
        app.add_exception_handler(kind, _refusal)
    return app
