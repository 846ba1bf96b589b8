"""The `klflow` command. Results go to standard output, progress and errors to standard error."""

import argparse
import contextlib
import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Collection, Sequence

from hf_klflow import __version__

COMMANDS = {
    "generate": "continue a prompt, answer it, or fill its gaps",
    "train": "train or fine-tune a model",
    "distill": "teach a model to write in fewer network calls",
    "train-drafter": "train a drafter, which makes a causal model faster and leaves its text as it is",
    "eval": "measure how good a model is",
    "demo": "serve a page that shows text forming",
    "serve": "answer OpenAI's clients on this machine",
    "data": "print the rows of a dataset as they are read",
}


def build_parser(wanted: Collection[str]) -> argparse.ArgumentParser:
    """Only the `wanted` commands get their flags, and pay for their imports."""
    parser = argparse.ArgumentParser(prog="klflow", description="Language models that write several tokens at once.")
    parser.add_argument("--version", action="version", version=f"hf_klflow {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=f"{text.capitalize()}.", allow_abbrev=False)
        if name in wanted:
            module = importlib.import_module(f".{name}", __name__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    return build_parser(argv[:1]).parse_args(argv)


def _one_line(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, line: str | None = None
) -> str:
    return f"klflow: warning: {' '.join(str(message).split())}\n"


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit code. Set KLFLOW_DEBUG=1 to see an error's traceback."""
    logging.basicConfig(format="%(message)s")
    usual_format = warnings.formatwarning
    if not os.environ.get("KLFLOW_DEBUG"):
        warnings.formatwarning = _one_line
    try:
        args = _parse(list(sys.argv[1:] if argv is None else argv))
        # Under `accelerate launch` every process has the results, and only the first prints them.
        with contextlib.redirect_stdout(sys.stdout if os.environ.get("RANK", "0") == "0" else io.StringIO()):
            args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt as interrupt:
        print(f"klflow: interrupted. {interrupt}".strip(), file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, FloatingPointError, RuntimeError) as error:
        if os.environ.get("KLFLOW_DEBUG"):
            raise
        print(f"klflow: error: {error}", file=sys.stderr)
        return 1
    finally:
        warnings.formatwarning = usual_format
    return 0
