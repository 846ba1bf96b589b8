"""`klflow demo`: serves the page until Ctrl-C."""

import argparse
import functools
import os
import threading

from hf_klflow.cli.generate import add_model_arguments, load_pipeline
from hf_klflow.common.extras import require
from hf_klflow.demo.page import build_page, serve
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.pipeline import KLFlowPipeline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--port", type=int, default=7860, help="default: 7860")
    parser.add_argument(
        "--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1, this machine alone)"
    )


def run(args: argparse.Namespace) -> None:
    if not 0 < args.port < 2**16:
        raise ValueError(f"--port must be from 1 to 65535, but is {args.port}.")
    os.environ["GRADIO_ANALYTICS_ENABLED"] = "False"  # read on import
    require("gradio", "demo")

    def load(name: str) -> KLFlowPipeline:
        own = {"model": name, "tokenizer": args.tokenizer if name == args.model else None}
        return load_pipeline(argparse.Namespace(**vars(args) | own))

    for_flow = load("bundled-flow") if args.model == "bundled-lanes" else None
    knows_no_code = args.model in BUNDLED and args.model != "bundled-infill"
    for_code = functools.cache(lambda: load("bundled-infill")) if knows_no_code else None
    page = build_page(load(args.model), args.model, args.model in BUNDLED, for_code, for_flow)
    try:
        address = serve(page, args.host, args.port)
    except OSError as error:
        raise OSError(f"Cannot listen on {args.host}:{args.port}. Choose another --port or --host.") from error
    print(f"The page is at {address} until you press Ctrl-C.", flush=True)
    try:
        threading.Event().wait()
    except KeyboardInterrupt:
        page.close(verbose=False)
