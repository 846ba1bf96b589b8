"""Writes the data of `bundled-infill`: Python from installed packages, MBPP's training problems, and English.

python examples/recipes/infill/make_data.py --mbpp mbpp.jsonl --news NEWS --answers DOLLY --output infill.jsonl
"""

import argparse
import ast
import functools
import importlib.util
import json
import re
import sysconfig
from pathlib import Path
from random import Random

from hf_klflow.data import load_data

# With Python's own library, these have the PSF, BSD, MIT or Apache licence. None holds MBPP or HumanEval, and
# benchmarks/cursor.py reads none of them.
PACKAGES = (
    *("sympy", "networkx", "mpmath", "nltk", "more_itertools", "numpy", "scipy", "sklearn", "pandas", "matplotlib"),
    *("pip", "setuptools", "mypy", "_pytest", "aiohttp", "pydantic", "datasets", "huggingface_hub", "accelerate"),
    *("PIL", "openpyxl", "fontTools", "langchain_core", "gradio", "peft"),
)
SKIPPED_FOLDERS = {"test", "tests", "site-packages", "lib2to3", "encodings", "_vendor", "vendored", "externals"}
LIBRARY_SHARE = 0.25  # of the rows of packages, for Python's own library
MBPP_TRAINING_IDS = range(601, 975)
SHARES = {"packages": 50, "mbpp": 10, "news": 28, "answers": 12}  # of the rows. Those of packages are the longest.
EXCERPT = 720  # characters, which are about 220 tokens
SENTENCE_END = re.compile(r"(?<=[a-z][.!?])\s+(?=[A-Z“\"])")
Row = tuple[str, str]


def mbpp_problems(path: str) -> list[Row]:
    rows = map(json.loads, Path(path).read_text(encoding="utf-8").splitlines())
    return [(row["text"], row["code"]) for row in rows if row["task_id"] in MBPP_TRAINING_IDS]


def modules(root: Path) -> list[Path]:
    paths = (path for path in root.rglob("*.py") if SKIPPED_FOLDERS.isdisjoint(path.relative_to(root).parts))
    return sorted(path for path in paths if 2_000 < path.stat().st_size < 100_000)


@functools.cache
def code_lines(path: Path) -> list[str]:
    """A module's lines, with each docstring cut to its first paragraph. Some packages are mostly docstrings."""
    source = path.read_text(encoding="utf-8", errors="replace")
    lines = source.split("\n")
    dropped: set[int] = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            inside = range(node.lineno, node.end_lineno - 1)
            dropped.update(range(next((at for at in inside if not lines[at].strip()), inside.stop), inside.stop))
    return [line for at, line in enumerate(lines) if at not in dropped]


def excerpt(path: Path, rng: Random) -> str:
    """A run of whole lines. Half of them begin at the head of a function."""
    lines = code_lines(path)
    heads = [at for at, line in enumerate(lines) if line.lstrip().startswith("def ")]
    first = rng.choice(heads) if heads and rng.random() < 0.5 else rng.randrange(len(lines))
    text = ""
    for line in lines[first:]:
        if len(re.sub(" +", " ", text + line)) > EXCERPT:
            break
        text += line + "\n"
    return text


def restyled(code: str, rng: Random) -> str:
    """MBPP as it was published, or with ordinary line endings."""
    return code if rng.random() < 0.6 else "".join(line.rstrip() + "\n" for line in code.splitlines())


def paragraphs(source: str) -> list[list[str]]:
    """The paragraphs of the training texts or answers, each as its sentences."""
    rows = load_data(source)["train"]
    texts = rows["text" if "text" in rows.column_names else "completion"]
    lines = (line.strip() for text in texts for line in text.split("\n"))
    return [SENTENCE_END.split(line) for line in lines if len(line.split()) >= 10 and line[-1] in '.!?”"']


def some_sentences(paragraph: list[str], rng: Random) -> str:
    first = rng.randrange(len(paragraph))
    return " ".join(paragraph[first : first + rng.choice([1, 2, 3, 5])])


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--mbpp", "--news", "--answers", "--output"):
        parser.add_argument(name, required=True)
    parser.add_argument("--packages", nargs="+", default=PACKAGES)
    parser.add_argument("--rows", type=int, default=4_100)
    args = parser.parse_args(argv)

    rng = Random(0)
    library = modules(Path(sysconfig.get_path("stdlib")))
    packages = [modules(Path(importlib.util.find_spec(name).origin).parent) for name in args.packages]
    problems = mbpp_problems(args.mbpp)
    english = {"news": paragraphs(args.news), "answers": paragraphs(args.answers)}

    def draw(source: str) -> Row:
        if source == "mbpp":
            description, code = rng.choice(problems)
            return description * (rng.random() < 0.85), restyled(code, rng)
        if source == "packages":
            return "", excerpt(rng.choice(library if rng.random() < LIBRARY_SHARE else rng.choice(packages)), rng)
        return "", some_sentences(rng.choice(english[source]), rng)

    with open(args.output, "w", encoding="utf-8") as output:
        for source in rng.choices(list(SHARES), list(SHARES.values()), k=args.rows):
            while len((row := draw(source))[1]) < (EXCERPT // 2 if source == "packages" else 20):
                pass
            description, text = row  # the model reads a description as the first line of its text
            print(json.dumps({"text": f"{description}\n{text}" if description else text}), file=output)


if __name__ == "__main__":
    main()
