"""The child process of `execution.py`: runs a program and then all of its tests. It imports nothing of ours.

Tests may be plain statements, stand under `if __name__ == "__main__"`, or be `test…` functions and `Test…` classes as
pytest and unittest find them. Each function and assertion is marked, so that one which never ran is noticed.
"""

import ast
import json
import os
import sys
import types
from collections.abc import Callable

_RAN = "__ran__"
_ASSERTION = "assert"
Function = ast.FunctionDef | ast.AsyncFunctionDef


def _is_test(node: ast.AST) -> bool:
    return isinstance(node, Function) and node.name.startswith("test")


def _calls_runner(node: ast.AST) -> bool:
    calls = (ast.unparse(each.func) for each in ast.walk(node) if isinstance(each, ast.Call))
    return any(name in ("unittest.main", "pytest.main") for name in calls)


class _Marker(ast.NodeTransformer):
    """Also takes out calls of a test runner, which would look for files and then exit."""

    def visit(self, node: ast.AST) -> ast.AST | list[ast.AST]:
        if isinstance(node, ast.Expr | ast.Raise) and _calls_runner(node):
            return ast.Pass()
        self.generic_visit(node)
        if isinstance(node, Function) and _is_test(node):
            node.body.insert(0, ast.parse(f"{_RAN}({node.name!r})").body[0])
        return [ast.parse(f"{_RAN}({_ASSERTION!r})").body[0], node] if isinstance(node, ast.Assert) else node


def why_never_run(tests: str) -> str | None:
    """What plainly keeps valid test code from running, if anything."""
    tree = ast.parse(tests)
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    for node in tree.body:
        unused = isinstance(node, Function) and _is_test(node) and node.name not in used and not node.decorator_list
        if unused and isinstance(node, Function) and len(node.args.args) > len(node.args.defaults):
            return f"{node.name} takes arguments, and nothing calls it"
    inert = Function | ast.ClassDef | ast.Import | ast.ImportFrom
    if not any(map(_is_test, ast.walk(tree))) and all(isinstance(node, inert) for node in tree.body):
        return "they only define things, and call none of them"
    return None


def _call(test: Callable[[], object]) -> None:
    if isinstance(result := test(), types.CoroutineType):
        import asyncio

        asyncio.run(result)


def _run_class(kind: type, names: list[str]) -> None:
    unittest = sys.modules.get("unittest")
    if unittest and issubclass(kind, unittest.TestCase):
        result = unittest.defaultTestLoader.loadTestsFromTestCase(kind).run(unittest.TestResult())
        assert result.wasSuccessful()
        return
    for name in names:
        instance = kind()
        getattr(instance, "setup_method", lambda: None)()
        _call(getattr(instance, name))


def run(program: str, tests: str) -> None:
    """Returns only if every test ran and passed."""
    module, tree, ran = types.ModuleType("solution"), ast.parse(tests), set[str]()
    names = {node.name for node in ast.walk(tree) if isinstance(node, Function) and _is_test(node)}
    classes = [node.name for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    asserts = any(isinstance(node, ast.Assert) for node in ast.walk(tree))
    _Marker().generic_visit(tree)
    marked = compile(ast.fix_missing_locations(tree), "tests", "exec")
    sys.modules["solution"], space = module, vars(module)
    exec(compile(program, "solution", "exec"), space)  # as an import, so its own main block does not run
    space.update({"__name__": "__main__", _RAN: ran.add})
    sys.modules["__main__"] = module
    exec(marked, space)
    for name in sorted(names - ran):
        if name in space:
            _call(space[name])
    for kind in (space[name] for name in classes if name in space):
        unittest = sys.modules.get("unittest")
        if kind.__name__.startswith("Test") or (unittest and issubclass(kind, unittest.TestCase)):
            _run_class(kind, [name for name in sorted(names) if hasattr(kind, name)])
    assert names <= ran and (ran or not asserts)


def main() -> None:
    import resource

    job, write, leave = json.load(sys.stdin), os.write, os._exit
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
