"""Whether a fill leaves Python code that parses. Only the function around the gap is read, and nothing is run."""

import ast
import functools
import re
import warnings
from collections.abc import Callable

_HEAD = re.compile(r"^([ \t]*)(?:async +def|def|class) +\w+ *[(:\[]", re.MULTILINE)
_STATEMENT = re.compile(r"^(?!el(?:se|if)\b|except\b|finally\b)[A-Za-z_@]", re.MULTILINE)
_KINDS_OF_LINE = ("x", "if x:", "else:", "try:", "except:", "x,", "x or", "x(", "x[", "{", ")", "]", "}", "):")
_CODE = re.compile(r"\w[(\[]|\w = |^(?:from [\w.]+ )?import \w|^[ \t]*(?:def|class) \w", re.MULTILINE)


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip(" \t"))


def _unit_start(before: str) -> int:
    """Where the innermost function or class around the end of `before` starts, or else its statement at the margin."""
    for head in reversed(list(_HEAD.finditer(before))):
        body = [line.rstrip("\r") for line in before[head.start() :].split("\n")[1:]]
        if all(_indent(line) > len(head[1]) for line in body if line.strip()[:1] not in ("", "#", ")")):
            return head.start()
    return max((found.start() for found in _STATEMENT.finditer(before)), default=0)


def _unit_stop(after: str, indent: int) -> int:
    """Where the next statement with at most this indent starts."""
    later = re.compile(rf"\n[ \t]{{0,{indent}}}(?!el(?:se|if)\b|except\b|finally\b)[A-Za-z_@]").search(after)
    return later.start() if later else len(after)


def _parses(code: str, may_lack_body: bool) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            ast.parse("if 1:\n" * (code[:1] in (" ", "\t")) + code)
    except SyntaxError:
        last = code.rstrip().rpartition("\n")[2]
        return may_lack_body and last.endswith(":") and _parses(f"{code.rstrip()}\n{last[: _indent(last)]} pass", False)
    except (ValueError, RecursionError, MemoryError):
        return False
    return True


def fits_indent(parses: Callable[[str], bool], fill: str) -> bool:
    """Whether some line would parse at the indent with which this unfinished fill of a whole line begins."""
    return not fill.strip() or any(parses(fill[: _indent(fill)] + line) for line in _KINDS_OF_LINE)


def syntax_check(before: str, after: str, gap_follows: bool) -> Callable[[str], bool] | None:
    """`None` for a text that does not look like code, and where the gap that follows `after` is in the same function.

    Where nothing follows, the writer has not got further yet, and a fill may open a block.
    """
    head = before[_unit_start(before) :]
    stop = _unit_stop(after, _indent(head))
    tail = after[:stop]
    if (gap_follows and stop == len(after)) or not _CODE.search(f"{head}x{tail}" if tail[:1] == "(" else head + tail):
        return None
    is_last = not after.partition("\n")[2].strip()
    return functools.cache(lambda fill: _parses(head + fill + tail, is_last))
