"""Records to rows in one of the three layouts.

A row with nothing to learn from is dropped and counted. A value of the wrong kind is an error, since it means that
the wrong column is being read. Text is never trimmed or normalised.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import TypedDict

from hf_klflow.data.chats import Drop, Message, as_history, as_messages, as_text, is_chat, is_history, parse
from hf_klflow.data.columns import describe_choice, find_columns, fold, lookup, unread_columns
from hf_klflow.data.common import MAX_ROW_CHARACTERS, Part, Record, Report, listed, too_large

_SAMPLE_RECORDS = 32  # JSON rows may leave out an empty field, so one record does not show every column
_HISTORY_SEARCH_RECORDS = 10_000
_MAX_TRACKED_COLUMNS = 1000
_SYSTEM_COLUMNS = ("system", "system_prompt")
_CHAT_LAYOUT = ("messages",)
_QUOTED_CHARACTERS = 20  # a shorter input may be in its prompt by chance


class Row(TypedDict, total=False):
    """Holds `text`, or `prompt` and `completion`, or `messages`."""

    text: str
    prompt: str
    completion: str
    messages: list[Message]


@dataclass(frozen=True)
class _Reading:
    """How the records of one part become rows."""

    mapping: dict[str, str]
    turns_in_strings: bool  # the prompts and completions are lists of messages, written out in a table's cells
    as_chats: bool


def read_rows(
    parts: Iterable[Part], columns: dict[str, str], report: Report, layout: tuple[str, ...] = ()
) -> Iterator[Row]:
    """Yield the rows of each part in turn. Columns are found part by part, but the layout may not change."""
    layout_where = ""
    for part in parts:
        records = part(report)
        head = list(islice(records, _SAMPLE_RECORDS))
        if not head:
            continue
        sample, start = _merge(record for _, record in head), head[0][0]
        reading = _plan(part, head, sample, columns, layout)
        if choice := describe_choice(reading.mapping, columns, sample):
            report.note(choice, start)
        settled = set(_SYSTEM_COLUMNS)
        _note_unread(sample, reading.mapping, settled, start, report)
        for where, record in chain(head, records):
            if not settled.issuperset(record):
                _note_unread(record, reading.mapping, settled, where, report)
            try:
                row = _convert(record, reading, where, report)
            except Drop as reason:
                report.add(f"Rows dropped because {reason}", where)
                continue
            layout = layout or tuple(row)
            if tuple(row) != layout:
                raise ValueError(
                    f"{where} has {' and '.join(row)}, but {layout_where or 'the first row'} has "
                    f"{' and '.join(layout)}. Keep to one layout, or name the columns to read."
                )
            layout_where = layout_where or where
            if row_size(row) > MAX_ROW_CHARACTERS:
                raise too_large(where)
            yield row


def row_strings(row: Row) -> list[str]:
    if "messages" in row:
        return [text for message in row["messages"] for text in (message["role"], message["content"])]
    return [row["text"]] if "text" in row else [row["prompt"], row["completion"]]


def row_size(row: Row) -> int:
    return sum(map(len, row_strings(row)))


def has_weights(row: Row) -> bool:
    return any("weight" in message for message in row.get("messages", ()))


def _merge(records: Iterable[Record]) -> Record:
    """Every column of the records, with its first value that is not empty."""
    sample: Record = {}
    for record in records:
        known = {key.casefold(): key for key in sample}
        for key, value in record.items():
            name = known.get(key.casefold(), key)
            if sample.get(name) in (None, "", [], "[]") and (value is not None or name not in sample):
                sample[name] = value
    return sample


def _plan(
    part: Part, head: list[tuple[str, Record]], sample: Record, given: dict[str, str], layout: tuple[str, ...]
) -> _Reading:
    """A `history` column makes chats of pairs, unless earlier rows have already come out as pairs."""
    context = given.get("context")
    if context and (fold(context) == "history" or is_history(lookup(sample, context))):
        mapping = find_columns(sample, {f: name for f, name in given.items() if f != "context"}, head[0][0])
        mapping["history"] = context
    else:
        mapping = find_columns(sample, given, head[0][0])
        if "prompt" in mapping and context != "" and layout in ((), _CHAT_LAYOUT) and _has_history(part, sample):
            mapping["history"] = "history"
    prompts = (lookup(record, mapping["prompt"]) for _, record in head) if "prompt" in mapping else ()
    written = [is_chat(prompt) for prompt in prompts if prompt]
    return _Reading(mapping, bool(written) and all(written), "history" in mapping or layout == _CHAT_LAYOUT)


def _has_history(part: Part, sample: Record) -> bool:
    if parse(history := lookup(sample, "history")) != [] and (history or "history" not in sample):
        return is_history(history)
    records = islice(part(Report()), _HISTORY_SEARCH_RECORDS)
    return any(is_history(lookup(record, "history")) for _, record in records)


def _note_unread(record: Record, mapping: dict[str, str], settled: set[str], where: str, report: Report) -> None:
    """Name the columns that hold something and are not read. `settled` gathers those that need no second look."""
    fresh = {key: value for key, value in record.items() if key not in settled and value not in (None, "", [], {})}
    if not fresh or len(settled) > _MAX_TRACKED_COLUMNS:
        return
    settled.update(fresh)
    if unread := unread_columns(fresh, mapping):
        pairs = "--prompt-column and --completion-column"
        flags = f"{pairs}, or add one to the prompt with --context-column"
        if "prompt" not in mapping:
            flags = f"--{next(iter(mapping))}-column, or with {pairs}"
        report.note(f"columns not read: {listed(unread)}. Choose with {flags}.", where)


def _convert(record: Record, reading: _Reading, where: str, report: Report) -> Row:
    mapping = reading.mapping
    values = {field: lookup(record, name) for field, name in mapping.items()}
    if reading.turns_in_strings:
        values |= {field: parse(values[field]) for field in ("prompt", "completion") if is_chat(values[field])}

    def text(field: str, *, required: bool = True) -> str:
        value = as_text(values.get(field), mapping.get(field, field), where, report)
        if required and (not value or value.isspace()):
            raise Drop(f"{mapping[field]!r} is missing or empty")
        return value

    def prompt() -> str:
        question, context = text("prompt"), text("context", required=False)
        quoted = context == question or (len(context) >= _QUOTED_CHARACTERS and context in question)
        return f"{question}\n\n{context}" if context.strip() and not quoted else question

    def turns(field: str) -> list[Message]:
        if not isinstance(values[field], list):
            role, content = ("user", prompt()) if field == "prompt" else ("assistant", text(field))
            return [{"role": role, "content": content}]
        if field == "prompt" and values.get("context"):
            report.add(f"Rows whose {mapping['context']!r} is not read because the prompt is a chat", where)
        return as_messages(values[field], mapping[field], where, report)

    systems = [name for name in _SYSTEM_COLUMNS if record.get(name) and name not in mapping.values()]
    row: Row
    if "text" in mapping:
        row = {"text": text("text")}
    elif "messages" in mapping:
        row = _chat(as_messages(values["messages"], mapping["messages"], where, report))
    elif reading.as_chats or isinstance(values["prompt"], list) or isinstance(values["completion"], list):
        history = as_history(values.get("history"), mapping.get("history", ""), where, report)
        row = _chat(history + turns("prompt") + turns("completion"))
    else:
        row = {"prompt": prompt(), "completion": text("completion")}
    for name in systems:
        if "messages" in row and row["messages"][0]["role"] != "system" and isinstance(record[name], str):
            row["messages"].insert(0, {"role": "system", "content": as_text(record[name], name, where, report)})
        else:
            report.add(f"Rows whose {name!r} is not read (to train on it, put it in 'messages')", where)
    return row


def _chat(messages: list[Message]) -> Row:
    answers = [message for message in messages if message["role"] == "assistant" and message["content"].strip()]
    if not answers:
        raise Drop("the chat has no answer from the assistant")
    if all("weight" in message for message in answers):
        raise Drop("every answer in the chat has weight 0")
    return {"messages": messages}
