"""Short Python functions with a description, from installed packages, for the prompts about code."""

import ast
import importlib.util
import re
import sysconfig
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# With Python's own library, these have the PSF, BSD, MIT or Apache licence. None holds MBPP or HumanEval.
PACKAGES = ("sympy", "networkx", "mpmath", "nltk", "more_itertools", "numpy", "scipy", "sklearn", "pip", "matplotlib")
SKIPPED_FOLDERS = {"test", "tests", "site-packages", "lib2to3", "idlelib", "encodings", "_vendor"}
LONGEST_FUNCTION = 520  # characters
SENTENCE_END = re.compile(r"(?<=[a-z][.!?])\s+(?=[A-Z“\"])")


class Function(NamedTuple):
    description: str
    code: str


def _functions_in(path: Path) -> Iterator[Function]:
    """The documented functions of a module, with the docstring's first sentence in place of the docstring."""
    source = path.read_text(encoding="utf-8", errors="replace")
    lines = source.split("\n")
    for node in ast.parse(source).body:
        if not isinstance(node, ast.FunctionDef) or len(node.body) < 2 or not (doc := ast.get_docstring(node)):
            continue
        kept = lines[node.lineno - 1 : node.body[0].lineno - 1] + lines[node.body[0].end_lineno : node.end_lineno]
        code = textwrap.dedent("\n".join(line for line in kept if line.strip() and not line.strip().startswith("#")))
        description = " ".join(SENTENCE_END.split(doc.split("\n\n")[0])[0].split())
        if len(code) <= LONGEST_FUNCTION and 15 <= len(description) <= 130 and "raise " not in code[:160]:
            yield Function(description, code)


def library_functions() -> list[Function]:
    roots = [Path(sysconfig.get_path("stdlib"))]
    roots += [Path(importlib.util.find_spec(name).origin).parent for name in PACKAGES]
    paths = (
        path
        for root in roots
        for path in sorted(root.rglob("*.py"))
        if SKIPPED_FOLDERS.isdisjoint(path.relative_to(root).parts)
    )
    return list(dict.fromkeys(function for path in paths for function in _functions_in(path)))
