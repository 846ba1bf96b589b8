"""Values to text and to chat messages, from the forms that OpenAI, ShareGPT, Alpaca and pandas write."""

import ast
import json
import re
from typing import NotRequired, TypedDict

from hf_klflow.data.columns import fold, lookup
from hf_klflow.data.common import Report
from hf_klflow.data.json_scanner import Number

_SURROGATE = re.compile("[\ud800-\udfff]")
_ROLES = {"human": "user"} | dict.fromkeys(("gpt", "chatgpt", "bot", "model", "bard", "bing"), "assistant")
_CONTENT_KEYS = ("content", "value", "parts", "text")
_WEIGHT_KEYS = ("weight", "train", "loss")
_READ_KEYS = frozenset(("role", "from", *_CONTENT_KEYS, *_WEIGHT_KEYS))
_PYTHON_STRING = re.compile(r"""('(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")""", re.DOTALL)
_MAX_PYTHON_SYNTAX = 200_000  # outside strings; Python's parser takes a kilobyte for each value


class Message(TypedDict):
    role: str
    content: str
    weight: NotRequired[int]  # 0 marks a turn that is shown to the model and not learnt


class Drop(Exception):
    """The row is to be left out, for the reason given."""


def as_text(value: object, name: str, where: str, report: Report) -> str:
    if value is None:
        return ""
    if type(value) in (Number, int):
        report.add(f"Numbers in {name!r} read as text", where)
        return str(value)
    if not isinstance(value, str):
        raise ValueError(
            f"{where}: {name!r} holds {_describe(value)} where text is expected. Store it as a string, or name "
            "another column (a nested one is written as in translation.de)."
        )
    if not value.isascii() and _SURROGATE.search(value):
        raise Drop("they hold half of a character (a lone surrogate, as in a cut emoji)")
    return value


def as_messages(value: object, name: str, where: str, report: Report) -> list[Message]:
    if not value or (isinstance(value, str) and value.isspace()):
        raise Drop(f"{name!r} is missing or empty")
    value = parse(value)
    messages = []
    for turn in map(parse, value if isinstance(value, list) else [None]):
        if not isinstance(turn, dict) or not is_turn(turn):
            raise ValueError(
                f"{where}: {name!r} holds {_describe(value)}, which is not a list of messages. Write them as in "
                '[{"role": "user", "content": "..."}], or name another column.'
            )
        messages.append(_as_message({fold(str(key)): item for key, item in turn.items()}, name, where, report))
    return messages


def as_history(value: object, name: str, where: str, report: Report) -> list[Message]:
    """Earlier turns: messages, or Alpaca's pairs of a question and its answer."""
    if not (value := parse(value)):
        return []
    if isinstance(value, list) and all(map(_is_exchange, value)):
        value = [
            {"role": role, "content": text}
            for pair in value
            for role, text in zip(("user", "assistant"), pair, strict=True)
        ]
    return as_messages(value, name, where, report)


def is_turn(value: object) -> bool:
    return isinstance(lookup(value, "role") or lookup(value, "from"), str)


def is_chat(value: object) -> bool:
    return isinstance(turns := parse(value), list) and bool(turns) and all(map(is_turn, turns))


def is_history(value: object) -> bool:
    return is_chat(turns := parse(value)) or (isinstance(turns, list) and bool(turns) and all(map(_is_exchange, turns)))


def parse(value: object) -> object:
    """Tables, and Parquet's JSON type, hold a list in a string: as JSON, or as Python prints it if pandas wrote it."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    try:
        return json.loads(value, parse_int=Number, parse_float=Number)
    except (ValueError, RecursionError):
        pieces = _PYTHON_STRING.split(value.strip())
    if sum(map(len, pieces[::2])) > _MAX_PYTHON_SYNTAX:
        return value
    # NumPy, which holds the lists of a frame that came from Arrow, leaves out commas and names its arrays.
    for index in range(0, len(pieces), 2):
        syntax = re.sub(r"array(?=\()|,\s*dtype=object", "", pieces[index])
        pieces[index] = re.sub(r"(?<=[})\]])\s+(?=[{(\[])", ",", syntax)
    try:
        return ast.literal_eval("".join(pieces))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return value


def _is_exchange(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) == 2 and all(isinstance(text, str) for text in value)


def _as_message(turn: dict[str, object], name: str, where: str, report: Report) -> Message:
    if turn.get("tool_calls") or turn.get("function_call"):
        raise Drop("a message calls a tool")
    content = next((turn[key] for key in _CONTENT_KEYS if turn.get(key) is not None), None)
    if content is None:
        raise Drop("a message has no content")
    parts = map(_part_text, content) if isinstance(content, list) else [content]
    role = as_text(turn.get("role") or turn.get("from"), name, where, report).strip().lower()
    role = _ROLES.get(role, role)
    message: Message = {"role": role, "content": "".join(as_text(part, name, where, report) for part in parts)}
    if role not in ("system", "user", "assistant"):
        report.add(f"Turns from {role[:40]!r} that are context and not learnt (only the assistant's are)", where)
    for key, value in turn.items():
        if key not in _READ_KEYS and value:
            report.add(f"Turns whose {key[:40]!r} is not read (to train on it, put it in 'content')", where)
    weight = _weight(turn, where)
    if weight == 0:
        message["weight"] = 0
    if weight != 1 and role == "assistant":
        fate = "context and not learnt because their weight is 0" if weight == 0 else "learnt in full despite a weight"
        report.add(f"Answers that are {fate}", where)
    return message


def _part_text(part: object) -> object:
    if isinstance(part, str):
        return part
    text = lookup(part, "text")
    if text is None and lookup(part, "type") in (None, "text"):
        text = lookup(part, "content") if lookup(part, "value") is None else lookup(part, "value")
    if text is None:
        raise Drop("a message holds something other than text")
    return text


def _weight(turn: dict[str, object], where: str) -> float:
    for key in _WEIGHT_KEYS:
        value = turn.get(key)
        if isinstance(value, bool):
            return float(value)
        if key == "weight" and value is not None:
            try:
                return float(str(value))
            except ValueError:
                raise ValueError(f"{where}: a turn's weight is {_describe(value)}. Write 0 or 1.") from None
    return 1


def _describe(value: object) -> str:
    return f"the {type(value).__name__} {ascii(value)[:60]}"
