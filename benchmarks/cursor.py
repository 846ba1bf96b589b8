"""Holes of every kind in whole Python files, filled by `bundled-infill`, its untrained parent and SmolLM2.

    python benchmarks/cursor.py --output benchmarks/results/cursor.json [--split validation] [--rows trained]

The files are those of installed packages that `bundled-infill` was not trained on. Each hole is in another draw of a
file, and in code, never in a comment or a docstring. No model is told the kind of hole. A run goes on where it stopped.
"""

import argparse
import ast
import importlib.util
import io
import json
import keyword
import time
import tokenize
from collections.abc import Callable, Iterator
from pathlib import Path
from random import Random
from typing import NamedTuple

from left_to_right import LeftToRight
from transformers import pipeline

from hf_klflow.cli.models import locate

PACKAGES = {
    "validation": ("anyio", "packaging", "attr", "joblib", "markdown_it", "tomlkit", "dateutil", "yaml"),
    "test": ("click", "jinja2", "requests", "rich", "httpx", "urllib3", "starlette", "fsspec", "uvicorn", "filelock"),
}
ROWS = ("trained", "untrained", "left to right")
MARKER = "<|gap|>"
Span = tuple[int, int]


class Token(NamedTuple):
    start: int
    stop: int
    text: str


Line = list[Token]


class Hole(NamedTuple):
    file: str
    before: str
    text: str
    after: str


def code_lines(source: str) -> dict[int, Line]:
    """The lines that hold code and nothing else, by their number. A string counts if it shares a line with code."""
    starts = [0]
    for line in io.StringIO(source):
        starts.append(starts[-1] + len(line))
    lines: dict[int, Line] = {}
    left_out = set()
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        (row, column), (last_row, last_column) = token.start, token.end
        if token.type == tokenize.COMMENT or last_row > row or token.string.startswith('"""'):
            left_out.update(range(row, last_row + 1))
        elif token.string.strip():
            first = starts[row - 1]
            lines.setdefault(row, []).append(Token(first + column, first + last_column, token.string))
    return {row: line for row, line in lines.items() if row not in left_out}


def inside_word(source: str, lines: dict[int, Line], rng: Random) -> Iterator[Span]:
    """After at least one letter of a name. Half of the holes reach to its end."""
    for start, stop, text in (token for line in lines.values() for token in line):
        if text.isidentifier() and len(text) > 3 and not keyword.iskeyword(text):
            first = rng.randrange(start + 1, stop)
            yield first, rng.choice([stop, rng.randint(first + 1, stop)])


def inside_brackets(source: str, lines: dict[int, Line], rng: Random) -> Iterator[Span]:
    """All between two brackets on one line, which is not nothing."""
    for line in lines.values():
        opened = []
        for token in line:
            if token.text in ("(", "[", "{"):
                opened.append(token.stop)
            elif token.text in (")", "]", "}") and opened and (start := opened.pop()) < token.start:
                yield start, token.start


def rest_of_line(source: str, lines: dict[int, Line], rng: Random) -> Iterator[Span]:
    """From any token but the first, and at least two tokens."""
    return ((rng.choice(line[1:-1]).start, line[-1].stop) for line in lines.values() if len(line) > 2)


def _whole_lines(source: str, lines: dict[int, Line], count: int) -> Iterator[Span]:
    for row, line in lines.items():
        if all(row + more in lines for more in range(count)):
            yield source.rfind("\n", 0, line[0].start) + 1, lines[row + count - 1][-1].stop


def one_line(source: str, lines: dict[int, Line], rng: Random) -> Iterator[Span]:
    return _whole_lines(source, lines, 1)


def several_lines(source: str, lines: dict[int, Line], rng: Random) -> Iterator[Span]:
    return _whole_lines(source, lines, rng.randint(2, 4))


def nothing(source: str, lines: dict[int, Line], rng: Random) -> Iterator[Span]:
    """At the start or the end of a token."""
    places = (rng.choice(token[:2]) for line in lines.values() for token in line)
    return ((place, place) for place in places)


KINDS = (inside_word, inside_brackets, rest_of_line, one_line, several_lines, nothing)


def source_files(split: str) -> list[list[Path]]:
    roots = (Path(importlib.util.find_spec(name).origin).parent for name in PACKAGES[split])
    files = (
        (path for path in root.rglob("*.py") if not {"test", "tests", "externals"} & {*path.parts}) for root in roots
    )
    return [sorted(path for path in paths if 4_000 < path.stat().st_size < 80_000) for paths in files]


def make_holes(kind: Callable[..., Iterator[Span]], packages: list[list[Path]], count: int) -> Iterator[Hole]:
    rng = Random(kind.__name__)
    while count:
        path = rng.choice(rng.choice(packages))
        source = path.read_text(encoding="utf-8")
        if spans := list(kind(source, code_lines(source), rng)):
            start, stop = rng.choice(spans)
            count -= 1
            yield Hole("/".join(path.parts[-2:]), source[:start], source[start:stop], source[stop:])


def parses(source: str) -> bool:
    try:
        ast.parse(source)
    except (SyntaxError, ValueError):
        return False
    return True


def with_pipeline(name: str) -> Callable[[str, str], str]:
    pipe = pipeline("kl-flow-generation", model=locate(name), gap_marker=MARKER)
    pipe(f"A {MARKER}.")  # the first call packs the weights
    return lambda before, after: pipe(before + MARKER + after)[0]["fills"][0]


def measure(fill: Callable[[str, str], str], holes: list[Hole]) -> dict[str, object]:
    start = time.process_time()
    fills = [fill(hole.before, hole.after) for hole in holes]
    seconds = time.process_time() - start
    pairs = list(zip(holes, fills, strict=True))
    return {
        "holes": len(holes),
        "exact": sum(hole.text == text for hole, text in pairs) / len(holes),
        "parses": sum(parses(hole.before + text + hole.after) for hole, text in pairs) / len(holes),
        "processor_seconds": seconds / len(holes),
        "fills": fills,
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, required=True, help="JSON. Results that it has already are kept.")
    parser.add_argument("--split", choices=PACKAGES, default="test")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--holes", type=int, default=100, help="of each kind")
    parser.add_argument("--model", default="bundled-infill")
    parser.add_argument("--parent", default="answerdotai/ModernBERT-base")
    parser.add_argument("--peer", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--peer-tokens", type=int, default=512, help="what the peer reads before the gap")
    args = parser.parse_args(argv)

    packages = source_files(args.split)
    holes = {kind.__name__: list(make_holes(kind, packages, args.holes)) for kind in KINDS}
    results = json.loads(args.output.read_text()) if args.output.exists() else {}
    for row in args.rows:
        if row == "left to right":
            fill = LeftToRight(args.peer, args.peer_tokens)
        else:
            fill = with_pipeline(args.model if row == "trained" else args.parent)
        for kind in [kind for kind in holes if kind not in results.setdefault(row, {})]:
            results[row][kind] = measure(fill, holes[kind])
            args.output.write_text(json.dumps(results, ensure_ascii=False))
            print(row, kind, {name: value for name, value in results[row][kind].items() if name != "fills"}, flush=True)


if __name__ == "__main__":
    main()
