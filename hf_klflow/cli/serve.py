"""`klflow serve`: answers OpenAI's clients, and editors, until Ctrl-C."""

import argparse
import contextlib
import socket

from hf_klflow.cli.generate import add_model_arguments, add_settings, choose_model, given_settings, load_pipeline
from hf_klflow.common.checks import check_integer
from hf_klflow.common.extras import require
from hf_klflow.generation.precedence import change_saved_settings
from hf_klflow.integrations.batching import BATCH_SIZE, MAX_REQUESTS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser, drafters=True)
    parser.add_argument("--port", type=int, default=8000, help="0 takes any free one (default: 8000)")
    parser.add_argument("--host", default="127.0.0.1", help="where to listen (default: 127.0.0.1, this machine alone)")
    parser.add_argument(
        "--batch-size", type=int, default=BATCH_SIZE, help="answers that are written at once (default: %(default)s)"
    )
    parser.add_argument(
        "--max-requests",
        type=int,
        default=MAX_REQUESTS,
        help="requests that are answered or waiting; one more is refused (default: %(default)s)",
    )
    add_settings(parser, without=("num_return_sequences",))


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise OSError(f"Cannot listen on {host}:{port}: {error}. Choose another --port or --host.") from error


def run(args: argparse.Namespace) -> None:
    settings = given_settings(args, num_return_sequences=1)
    check_integer("--batch-size", args.batch_size, 1)
    check_integer("--max-requests", args.max_requests, 1)
    for module in ("uvicorn", "fastapi", "openai"):
        require(module, "serve")
    from hf_klflow.integrations.server import Server, build_app

    with _listen(args.host, args.port) as listener:
        choose_model(args)
        pipe = load_pipeline(args)
        change_saved_settings(pipe.model, settings)
        server = Server(build_app(pipe, args.model, args.batch_size, args.max_requests))
        host = f"[{args.host}]" if ":" in args.host else args.host
        address = f"http://{host}:{listener.getsockname()[1]}/v1"
        print(f"The model {args.model} is at {address} until you press Ctrl-C.", flush=True)
        with contextlib.suppress(KeyboardInterrupt):
            server.run([listener])
