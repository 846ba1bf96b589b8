"""Records to rows in one of the three layouts.

A row with nothing to learn from is dropped and counted. A value of the wrong kind is an error, since it means that
the wrong column is being read. Text is never trimmed or normalised.
"""

import json
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TypedDict

from hf_klflow.data.columns import find_columns, lookup
from hf_klflow.data.common import MAX_ROW_CHARACTERS, Part, Record, Report, too_large
from hf_klflow.data.json import Number

_SAMPLE_RECORDS = 32  # JSON rows may leave out an empty field, so one record does not show every column
_SURROGATE = re.compile("[\ud800-\udfff]")
_SYSTEM_COLUMNS = ("system", "system_prompt")
_ROLES = {"human": "user"} | dict.fromkeys(("gpt", "chatgpt", "bot", "model", "bard", "bing"), "assistant")


class Message(TypedDict):
    role: str
    content: str


class Row(TypedDict, total=False):
    """Holds `text`, or `prompt` and `completion`, or `messages`."""

    text: str
    prompt: str
    completion: str
    messages: list[Message]


class _Drop(Exception):
    """The row is to be left out, for the reason given."""


def read_rows(
    parts: Iterable[Part], columns: dict[str, str], report: Report, layout: tuple[str, ...] = ()
) -> Iterator[Row]:
    """Yield the rows of each part in turn. Columns are found part by part, but the layout may not change."""
    layout_where = "the first row"
    for part in parts:
        records = part(report)
        head = list(islice(records, _SAMPLE_RECORDS))
        if not head:
            continue
        sample: Record = {}
        for _, record in head:
            known = {key.casefold() for key in sample}
            sample |= {key: value for key, value in record.items() if key.casefold() not in known}
        mapping = find_columns(sample, columns, head[0][0])
        for where, record in chain(head, records):
            try:
                row = _convert(record, mapping, where, report)
            except _Drop as reason:
                report.add(f"Rows dropped because {reason}", where)
                continue
            if not layout:
                layout, layout_where = tuple(row), where
            elif tuple(row) != layout:
                raise ValueError(
                    f"{where} has {' and '.join(row)}, but {layout_where} has {' and '.join(layout)}. "
                    "Keep to one layout, or name the columns to read."
                )
            if row_size(row) > MAX_ROW_CHARACTERS:
                raise too_large(where)
            yield row


def row_strings(row: Row) -> list[str]:
    if "messages" in row:
        return [text for message in row["messages"] for text in (message["role"], message["content"])]
    return [row["text"]] if "text" in row else [row["prompt"], row["completion"]]


def row_size(row: Row) -> int:
    return sum(map(len, row_strings(row)))


def _convert(record: Record, mapping: dict[str, str], where: str, report: Report) -> Row:
    values = {field: lookup(record, name) for field, name in mapping.items()}

    def text(field: str, *, required: bool = True) -> str:
        value = _as_text(values.get(field), mapping.get(field, field), where, report)
        if required and (not value or value.isspace()):
            raise _Drop(f"{mapping[field]!r} is missing or empty")
        return value

    def turns(field: str, role: str) -> list[Message]:
        if isinstance(values[field], list):
            return _as_messages(values[field], mapping[field], where, report)
        return [{"role": role, "content": text(field)}]

    for name in _SYSTEM_COLUMNS:
        if record.get(name) and name not in mapping.values():
            report.add(f"Rows whose {name!r} is not read (to train on it, put it in 'messages')", where)
    if "text" in mapping:
        return {"text": text("text")}
    if "messages" in mapping:
        return _chat(_as_messages(values["messages"], mapping["messages"], where, report))
    if isinstance(values["prompt"], list) or isinstance(values["completion"], list):
        return _chat(turns("prompt", "user") + turns("completion", "assistant"))
    prompt, context = text("prompt"), text("context", required=False)
    return {"prompt": f"{prompt}\n\n{context}" if context.strip() else prompt, "completion": text("completion")}


def _as_text(value: object, name: str, where: str, report: Report) -> str:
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
        raise _Drop("they hold half of a character (a lone surrogate, as in a cut emoji)")
    return value


def _as_messages(value: object, name: str, where: str, report: Report) -> list[Message]:
    if not value or (isinstance(value, str) and value.isspace()):
        raise _Drop(f"{name!r} is missing or empty")
    value = _parse(value)
    messages: list[Message] = []
    for turn in map(_parse, value if isinstance(value, list) else [None]):
        role = lookup(turn, "role") or lookup(turn, "from")
        if not isinstance(role, str):
            raise ValueError(
                f"{where}: {name!r} holds {_describe(value)}, which is not a list of messages. Write them as in "
                '[{"role": "user", "content": "..."}], or name another column.'
            )
        if lookup(turn, "tool_calls") or lookup(turn, "function_call"):
            raise _Drop("a message calls a tool")
        content = lookup(turn, "content")
        if content is None and (content := lookup(turn, "value")) is None:
            raise _Drop("a message has no content")
        pieces = [lookup(piece, "text") for piece in content] if isinstance(content, list) else [content]
        if None in pieces:
            raise _Drop("a message holds something other than text")
        role = _as_text(role, name, where, report).strip().lower()
        content = "".join(_as_text(piece, name, where, report) for piece in pieces)
        messages.append({"role": _ROLES.get(role, role), "content": content})
    return messages


def _chat(messages: list[Message]) -> Row:
    if not any(message["role"] == "assistant" and message["content"].strip() for message in messages):
        raise _Drop("the chat has no answer from the assistant")
    return {"messages": messages}


def _parse(value: object) -> object:
    """Tables, and Parquet's JSON type, hold messages as JSON in a string."""
    try:
        return json.loads(value, parse_int=Number, parse_float=Number) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        return value


def _describe(value: object) -> str:
    return f"the {type(value).__name__} {ascii(value)[:60]}"
