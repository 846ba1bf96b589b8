"""Values to text and to chat messages, from the forms that OpenAI, ShareGPT, Alpaca and pandas write."""

import ast
import json
import re
from typing import NotRequired, TypedDict

from hf_klflow.data.formats.json_scanner import Number
from hf_klflow.data.reading import Report
from hf_klflow.data.records.columns import ROWS_IN_LISTS, fold, holds_rows, holds_turns, is_turn, lookup
from hf_klflow.data.records.marks import MASKS, SWITCHES, WEIGHTS, is_marked_turn
from hf_klflow.text.reasoning import REASONING_KEYS, reasoning_of

_SURROGATE = re.compile("[\ud800-\udfff]")
_ROLES = {"human": "user"} | dict.fromkeys(("gpt", "chatgpt", "bot", "model", "bard", "bing"), "assistant")
_CONTENT_KEYS = ("content", "value", "parts", "text")
_READ_KEYS = frozenset(("role", "from", *_CONTENT_KEYS, *WEIGHTS, *SWITCHES, *MASKS))
_PYTHON_STRING = re.compile(r"""('(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+")""", re.DOTALL)
_MAX_PYTHON_SYNTAX = 200_000  # outside strings; Python's parser takes a kilobyte for each value


class Message(TypedDict):
    role: str
    content: str
    weight: NotRequired[int]  # 0 marks a turn that is shown to the model and not learnt
    reasoning_content: NotRequired[str]


class Drop(Exception):
    """The row is to be left out, for the reason given."""


def as_text(value: object, name: str, where: str, report: Report) -> str:
    if value is None:
        return ""
    if type(value) in (Number, int):
        report.add(f"Numbers in {name!r} read as text", where)
        return str(value)
    if not isinstance(value, str):
        advice = "Store it as a string, or name another column (a nested one is written as in translation.de)."
        if holds_rows(value):
            advice = ROWS_IN_LISTS
        elif isinstance(value, list):
            advice = f"Store it as a string, or name its first item as {name}.0."
        raise ValueError(f"{where}: {name!r} holds {_describe(value)} where text is expected. {advice}")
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
                + (f" {ROWS_IN_LISTS}" if holds_rows(value) else "")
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


def as_system(value: object, name: str, where: str, report: Report) -> Message | None:
    """A system prompt that stands beside its chat: a text, a list of parts, or a message. None for anything else."""
    parsed = parse(value)
    if lookup(parsed, "parts") or lookup(parsed, "0.text"):  # any other JSON in a string is the prompt's own text
        value = parsed
    turn = {fold(str(key)): item for key, item in value.items()} if isinstance(value, dict) else {"content": value}
    if not any(isinstance(turn.get(key), str | list) for key in _CONTENT_KEYS):
        return None
    return _as_message(turn | {"role": "system"}, name, where, report)


def is_answer(value: object) -> bool:
    return _role(value) == "assistant"


def lacks_last_answer(value: object) -> bool:
    turns = parse(value)
    return isinstance(turns, list) and holds_turns(turns) and not is_answer(turns[-1])


def is_chat(value: object) -> bool:
    return holds_turns(parse(value))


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


def _role(turn: object) -> str:
    role = str(lookup(turn, "role") or lookup(turn, "from")).strip().lower()
    return _ROLES.get(role, role)


def _as_message(turn: dict[str, object], name: str, where: str, report: Report) -> Message:
    if turn.get("tool_calls") or turn.get("function_call"):
        raise Drop("a message calls a tool")
    content = next((turn[key] for key in _CONTENT_KEYS if turn.get(key) is not None), None)
    if content is None:
        raise Drop("a message has no content")
    role = as_text(_role(turn), name, where, report)
    thoughts = list(filter(_is_thought, content)) if role == "assistant" and isinstance(content, list) else []
    texts = [_part_text(part) for part in content if part not in thoughts] if isinstance(content, list) else [content]
    message: Message = {"role": role, "content": "".join(as_text(text, name, where, report) for text in texts)}
    reasoning = reasoning_of(turn) if role == "assistant" else ""
    if reasoning or thoughts:
        texts = [reasoning_of(part) or _part_text(part) for part in thoughts]
        message["reasoning_content"] = "".join(as_text(text, name, where, report) for text in [reasoning, *texts])
    if role not in ("system", "user", "assistant"):
        report.add(f"Turns from {role[:40]!r} that are context and not learnt (only the assistant's are)", where)
    for key, value in turn.items():
        if key not in _READ_KEYS and value and not (key in REASONING_KEYS and value == reasoning):
            report.add(f"Turns whose {key[:40]!r} is not read (to train on it, put it in 'content')", where)
    weight = _weight(turn, where)
    if weight and role == "assistant" and isinstance(content, list):
        marked = [isinstance(part, dict) and is_marked_turn(part) for part in content]
        if any(marked) and not all(marked):
            raise Drop("only a part of an answer is marked as not to be learnt")
        weight = 0 if any(marked) else weight
    if weight == 0:
        message["weight"] = 0
    if weight != 1 and role == "assistant":
        fate = "context and not learnt because their weight is 0" if weight == 0 else "learnt in full despite a weight"
        report.add(f"Answers that are {fate}", where)
    return message


def _is_thought(part: object) -> bool:
    """Anthropic's and Gemini's messages hold reasoning as a part of their content."""
    return isinstance(part, dict) and (part.get("type") in REASONING_KEYS or part.get("thought") is True)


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
    if len(turn) == 2:  # only a role and its content, as in most turns
        return 1
    if is_marked_turn(turn):
        return 0
    value = next((turn[key] for key in WEIGHTS if turn.get(key) is not None), 1)
    try:
        return 1 if value is True else float(str(value))
    except ValueError:
        raise ValueError(f"{where}: a turn's weight is {_describe(value)}. Write 0 or 1.") from None


def _describe(value: object) -> str:
    return f"the {type(value).__name__} {ascii(value)[:60]}"
