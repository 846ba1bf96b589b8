"""The routes of OpenAI's API and llama.cpp's `/infill`, with one of our pipelines behind them.

The handlers of `transformers serve` are not used: they give one choice, and guess from its length why it ended.
"""

import asyncio
import contextlib
import json
import logging
import math
import socket
import time
from collections.abc import AsyncIterator

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from transformers.cli.serving.utils import CancelOnDisconnect, EventStream, RequestIdMiddleware

from hf_klflow.integrations.batching import BATCH_SIZE, MAX_REQUESTS
from hf_klflow.integrations.engine import Engine
from hf_klflow.integrations.infill import InfillReply, no_events, read_infill
from hf_klflow.integrations.protocol import AnyBody, ChatBody, CompletionBody, Refusal
from hf_klflow.integrations.replies import Json, Reply
from hf_klflow.model.bundled import DEFAULT
from hf_klflow.pipeline import KLFlowPipeline

logger = logging.getLogger(__name__)

GRACE_SECONDS = 2


def _described(error: Exception) -> tuple[int, Json]:
    """An error's status, and its body in OpenAI's form."""
    status = 400
    message = str(error)
    param = None
    code = None
    if isinstance(error, Refusal):
        status = error.status
        param = error.param
        code = error.code
    elif isinstance(error, HTTPException):
        status = error.status_code
        message = error.detail
    elif isinstance(error, RequestValidationError):
        message = "The body must be a JSON object, sent as application/json."
    elif not isinstance(error, ValueError):
        status = 500
        message = f"{type(error).__name__}: {error}"
    kind = {500: "server_error", 503: "server_error", 429: "rate_limit_error"}.get(status, "invalid_request_error")
    return status, {"error": {"message": message, "type": kind, "param": param, "code": code}}


async def _error_response(request: Request, error: Exception) -> Response:
    status, body = _described(error)
    headers = {"Connection": "close"} if status == 500 else {}  # uvicorn closes it, so the client must not reuse it
    return Response(json.dumps(body), status, headers, "application/json")  # escaped, as it may quote broken text


def _compact(body: Json) -> str:
    """llama.vim drops a reply that has a space after a colon."""
    return json.dumps(body, separators=(",", ":"))


def _streamed(chunks: AsyncIterator[Json], last: str) -> Response:
    async def lines() -> AsyncIterator[str]:
        try:
            async for chunk in chunks:
                yield f"data: {_compact(chunk)}\n\n"
        except Exception as error:  # the status has been sent, so the error goes into the stream
            if not isinstance(error, Refusal):
                logger.exception("A request failed.")
            yield f"data: {_compact(_described(error)[1])}\n\n"
        yield last

    return EventStream(lines(), media_type="text/event-stream")


class Server(uvicorn.Server):
    """When it is told to stop, answers get a moment to end. Then each client gets an error, and not a cut stream."""

    def __init__(self, app: FastAPI, grace_seconds: float = GRACE_SECONDS) -> None:
        # uvicorn's own set-up of logging would close every handler in the process.
        limit = math.ceil(grace_seconds) + 2
        super().__init__(uvicorn.Config(app, log_config=None, log_level="warning", timeout_graceful_shutdown=limit))
        self.engine: Engine = app.state.engine
        self.grace_seconds = grace_seconds

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        asyncio.get_running_loop().call_later(self.grace_seconds, self.engine.give_up)
        await super().shutdown(sockets)


def build_app(
    pipe: KLFlowPipeline, name: str, batch_size: int = BATCH_SIZE, max_requests: int = MAX_REQUESTS
) -> FastAPI:
    """Answers OpenAI's clients that ask for the model `name`."""
    engine = Engine(pipe, batch_size, max_requests)
    listing = {"id": name, "object": "model", "created": int(time.time()), "owned_by": "klflow"}

    @contextlib.asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        yield
        engine.shutdown()

    def check_model(asked: str | None) -> None:
        if asked not in (None, name, "bundled" if name == DEFAULT else None):  # the default up to version 0.3
            raise Refusal(f"This server has only the model {name!r}, not {asked!r}.", "model", 404, "model_not_found")

    async def answer(body: AnyBody) -> Response:
        check_model(body.model)
        reply = Reply(name, isinstance(body, ChatBody), *await engine.start(body))
        if not body.stream:
            return Response(_compact(await reply.whole()), media_type="application/json")
        return _streamed(reply.chunks(bool(body.stream_options.include_usage)), last="data: [DONE]\n\n")

    app = FastAPI(lifespan=lifespan, openapi_url=None)
    app.state.engine = engine
    app.add_middleware(RequestIdMiddleware)
    app.add_middleware(CancelOnDisconnect)
    for kind in (ValueError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _error_response)

    @app.post("/v1/chat/completions")
    async def chat(fields: Json) -> Response:
        return await answer(ChatBody.of(fields))

    @app.post("/v1/completions")
    async def complete(fields: Json) -> Response:
        return await answer(CompletionBody.of(fields))

    @app.post("/infill")
    async def infill(fields: Json) -> Response:
        body, completion = read_infill(fields)
        check_model(completion.model)
        prompt_tokens, events = await engine.start(completion) if body.n_predict else (0, no_events())
        reply = InfillReply(body, name, prompt_tokens, events)
        if completion.stream:
            return _streamed(reply.chunks(), last="")
        return Response(_compact(await reply.whole()), media_type="application/json")

    @app.get("/v1/models")
    async def list_models() -> Json:
        return {"object": "list", "data": [listing]}

    @app.get("/v1/models/{model:path}")
    async def show_model(model: str) -> Json:
        check_model(model)
        return listing

    @app.get("/health")
    async def health() -> Json:
        return {"status": "ok"}

    return app
