"""The child process of `execution.py`: runs a program and then all of its tests. It imports nothing of ours.

Tests may be plain statements, stand under `if __name__ == "__main__"`, or be `test…` functions and `Test…` classes as
pytest and unittest find them. Each test and assertion is marked, so that one which never ran, or whose failure was
caught, is noticed.
"""

import ast
import contextlib
import inspect
import itertools
import json
import os
import sys
import traceback
import types
from collections.abc import Callable, Iterator

_MARKS = "__marks__"
_RUNNERS = ("unittest", "pytest")
_CALLED_FOR_US = ("test", "setUp", "tearDown", "setup_", "teardown_", "__")
Function = ast.FunctionDef | ast.AsyncFunctionDef


def _is_test(node: Function) -> bool:
    return node.name.startswith("test")


def _is_assertion(node: ast.AST) -> bool:
    """`assert`, or a call such as `self.assertEqual(…)`."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        return ast.unparse(node.value.func).rpartition(".")[2].startswith("assert")
    return isinstance(node, ast.Assert)


def _checks(tree: ast.AST) -> bool:
    return any(_is_assertion(node) or isinstance(node, ast.Raise) for node in ast.walk(tree))


def _runner_names(tree: ast.AST) -> set[str]:
    names = {f"{runner}.main" for runner in _RUNNERS}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in _RUNNERS:
            names |= {each.asname or each.name for each in node.names if each.name == "main"}
        elif isinstance(node, ast.Import):
            names |= {f"{each.asname}.main" for each in node.names if each.name in _RUNNERS}
    return names


class _Marks(ast.NodeTransformer):
    """Marks tests as it visits them, and counts as they run. A runner's call would look for files, so it goes."""

    def __init__(self, tree: ast.Module) -> None:
        self.runners = _runner_names(tree)
        self.plain = list(tree.body)
        self.waiting: set[int] = set()  # the marks of what has yet to run
        self.asserts = any(map(_is_assertion, ast.walk(tree)))
        self.asserted = False
        self.failed = False

    def visit(self, node: ast.AST) -> ast.AST:
        calls = (each for each in ast.walk(node) if isinstance(each, ast.Call))
        if isinstance(node, ast.Expr | ast.Raise) and any(ast.unparse(call.func) in self.runners for call in calls):
            return ast.Pass()
        if _is_assertion(node):
            self.waiting |= {id(node)} if node in self.plain else set()
            call = ast.parse(f"{_MARKS}.assertion({id(node)})", mode="eval").body
            return ast.With([ast.withitem(call)], [node])  # type: ignore[list-item]
        self.generic_visit(node)
        if isinstance(node, Function) and _is_test(node):
            self.waiting.add(id(node))
            node.body.insert(0, ast.parse(f"{_MARKS}.waiting.discard({id(node)})").body[0])
        return node

    @contextlib.contextmanager
    def assertion(self, mark: int) -> Iterator[None]:
        self.waiting.discard(mark)
        self.asserted = True
        try:
            yield
        except AssertionError:
            self.failed = True
            raise


def why_never_run(tests: str) -> str | None:
    """What plainly keeps valid test code from running, if anything."""
    tree = ast.parse(tests)
    used = {getattr(node, "id", None) or getattr(node, "attr", None) for node in ast.walk(tree)}
    defined = [node for node in ast.walk(tree) if isinstance(node, Function | ast.ClassDef)]
    for node in defined:
        if any(ast.unparse(each).partition("(")[0].rpartition(".")[2] == "skip" for each in node.decorator_list):
            return f"{node.name} is skipped"
        if isinstance(node, ast.ClassDef) or node.name in used or node.decorator_list:
            continue
        if _is_test(node) and node in tree.body and len(node.args.args) > len(node.args.defaults):
            return f"{node.name} takes arguments, and nothing calls it"
        if _checks(node) and not node.name.startswith(_CALLED_FOR_US):
            return f"nothing calls {node.name}"
    if not _checks(tree) and (">>>" in tests or "doctest" in used):
        return "doctests are not run"
    inert = Function | ast.ClassDef | ast.Import | ast.ImportFrom
    if not any(isinstance(node, Function) and _is_test(node) for node in defined) and all(
        isinstance(node, inert) for node in tree.body
    ):
        return "they only define things, and call none of them"
    return None


def _cases(test: Callable[..., object]) -> Iterator[dict[str, object]]:
    """The arguments of each call, which only `pytest.mark.parametrize` gives."""
    choices = []
    for names, rows in (mark.args for mark in getattr(test, "pytestmark", ()) if mark.name == "parametrize"):
        names = names.replace(",", " ").split() if isinstance(names, str) else names
        rows = [row.values if hasattr(row, "marks") else row if len(names) > 1 else [row] for row in rows]
        choices.append([dict(zip(names, row, strict=True)) for row in rows])
    return ({name: value for part in parts for name, value in part.items()} for parts in itertools.product(*choices))


def _call(test: Callable[..., object], arguments: dict[str, object]) -> None:
    if isinstance(result := test(**arguments), types.CoroutineType):
        import asyncio

        result = asyncio.run(result)
    assert result is not False


def _run_class(kind: type) -> None:
    unittest = sys.modules.get("unittest")
    if unittest and issubclass(kind, unittest.TestCase):
        result = unittest.defaultTestLoader.loadTestsFromTestCase(kind).run(unittest.TestResult())
        assert result.wasSuccessful() and not result.skipped
    elif kind.__name__.startswith("Test"):
        for name in (name for name in dir(kind) if name.startswith("test") and callable(getattr(kind, name))):
            for arguments in _cases(getattr(kind, name)):
                instance = kind()
                test = getattr(instance, name)
                setup = getattr(instance, "setup_method", lambda: None)
                setup(*[test][: len(inspect.signature(setup).parameters)])
                _call(test, arguments)


def run(program: str, tests: str) -> None:
    """Returns only if every test ran and passed."""
    module = types.ModuleType("solution")
    tree = ast.parse(tests)
    nodes = list(ast.walk(tree))
    marks = _Marks(tree)
    marks.generic_visit(tree)
    marked = compile(ast.fix_missing_locations(tree), "tests", "exec")
    sys.modules["solution"] = module
    space = vars(module)
    exec(compile(program, "solution", "exec"), space)  # as an import, so its own main block does not run
    space.update({"__name__": "__main__", _MARKS: marks})
    sys.modules["__main__"] = module
    try:
        exec(marked, space)
    except SystemExit as leaving:
        # The tests may finish by exiting. An exit in the program under test is a failure.
        if leaving.code or any(frame.filename == "solution" for frame in traceback.extract_tb(leaving.__traceback__)):
            raise
    for node in nodes:
        if isinstance(node, Function) and id(node) in marks.waiting and node.name in space:
            for arguments in _cases(space[node.name]):
                _call(space[node.name], arguments)
        elif isinstance(node, ast.ClassDef) and node.name in space:
            _run_class(space[node.name])
    assert not marks.waiting and not marks.failed and marks.asserted == marks.asserts


def main() -> None:
    import resource

    job = json.load(sys.stdin)
    write = os.write
    leave = os._exit
    for name, limit in job["limits"].items():
        try:
            resource.setrlimit(getattr(resource, name), (limit, limit))
        except (ValueError, OSError):  # a lower limit is in force, or the system has none of this kind
            continue
    proof = os.open(job["proof"], os.O_WRONLY)
    run(job["program"], job["tests"])
    write(proof, job["word"].encode())
    leave(0)


if __name__ == "__main__":
    main()
