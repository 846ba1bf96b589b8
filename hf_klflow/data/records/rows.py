"""Records to rows in one of the three layouts.

A row with nothing to learn from is dropped and counted. A value of the wrong kind is an error, since it means that
the wrong column is being read. Text is never trimmed or normalised.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, islice
from typing import TypedDict

from hf_klflow.data.reading import MAX_ROW_CHARACTERS, Part, Record, Report, listed, too_large
from hf_klflow.data.records.chats import (
    Drop,
    Message,
    as_history,
    as_messages,
    as_system,
    as_text,
    is_answer,
    is_chat,
    is_history,
    lacks_last_answer,
    parse,
)
from hf_klflow.data.records.columns import (
    MEDIA_COLUMN,
    answer_column,
    describe_choice,
    find_columns,
    fold,
    is_turn,
    lookup,
    unread_columns,
)
from hf_klflow.data.records.marks import VERDICTS, WEIGHTS, is_off, marks_row

_SAMPLE_RECORDS = 32  # JSON rows may leave out an empty field, so one record does not show every column
_HISTORY_SEARCH_RECORDS = 10_000
_MAX_TRACKED_COLUMNS = 1000
_SYSTEM_COLUMN = re.compile(r"system([_ ]?(prompt|message|instruction))?", re.IGNORECASE)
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
    read: frozenset[str]  # the mapping's columns, folded
    turns_in_strings: bool  # the prompts and completions are lists of messages, written out in a table's cells
    as_chats: bool
    needs_answers: bool
    needs_media: bool  # a row's image or sound is taken to be a part of its question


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
        sample = _merge(record for _, record in head)
        start = head[0][0]
        reading = _plan(part, head, sample, columns, layout)
        if choice := describe_choice(reading.mapping, columns, sample):
            report.note(choice, start)
        settled: set[str] = set()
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
        return [text for message in row["messages"] for text in message.values() if isinstance(text, str)]
    return [row["text"]] if "text" in row else [row["prompt"], row["completion"]]


def row_size(row: Row) -> int:
    return sum(map(len, row_strings(row)))


def optional_fields(row: Row) -> frozenset[str]:
    """The fields of its messages that most chats do without, and that a split has only if it needs them."""
    return frozenset(name for message in row.get("messages", ()) for name in message) - {"role", "content"}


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
    if set(mapping) == {"messages"} and (answer := answer_column(sample)):
        chats = (lookup(record, mapping["messages"]) for _, record in head)
        if answer != fold(mapping["messages"]) and any(map(lacks_last_answer, chats)):
            mapping["completion"] = answer
    prompts = (lookup(record, mapping["prompt"]) for _, record in head) if "prompt" in mapping else ()
    written = [is_chat(prompt) for prompt in prompts if prompt]
    return _Reading(
        mapping,
        read=frozenset(map(fold, mapping.values())),
        turns_in_strings=bool(written) and all(written),
        as_chats="history" in mapping or layout == _CHAT_LAYOUT,
        needs_answers=given.get("completion") != "",
        needs_media="text" not in mapping and "prompt" not in given,
    )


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
    if unread := unread_columns({k: v for k, v in fresh.items() if not _SYSTEM_COLUMN.fullmatch(k)}, mapping):
        pairs = "--prompt-column and --completion-column"
        flags = f"{pairs}, or add one to the prompt with --context-column"
        if "prompt" not in mapping:
            flags = f"--{next(iter(mapping))}-column, or with {pairs}"
        report.note(f"columns not read: {listed(unread)}. Choose with {flags}.", where)


@lru_cache(_MAX_TRACKED_COLUMNS)
def _is_special(name: str) -> bool:
    """Whether a column bears on a row without being its text."""
    return fold(name) in (*VERDICTS, *WEIGHTS) or bool(MEDIA_COLUMN.fullmatch(name) or _SYSTEM_COLUMN.fullmatch(name))


def _check_marks(others: Record, reading: _Reading, where: str, report: Report) -> None:
    """Drop the row if the columns beside its text say that it is bad, or that the text is not all of it."""
    for name, value in others.items():
        if fold(name) in VERDICTS and "text" in reading.mapping:
            continue  # the label of a plain text is its class
        if marks_row(name, value):
            raise Drop(f"{name!r} marks them as not to be learnt (to learn them, rename that column)")
        if fold(name) in VERDICTS and is_off(value):
            report.add(f"Rows learnt although {name!r} is 0 (if that marks a bad answer, write false)", where)
        if reading.needs_media and MEDIA_COLUMN.fullmatch(name) and parse(value):
            remedy = "remove that column" if "messages" in reading.mapping else "pass --prompt-column"
            raise Drop(f"they come with {name!r}, which is not text (to learn the text alone, {remedy})")


def _convert(record: Record, reading: _Reading, where: str, report: Report) -> Row:
    mapping = reading.mapping
    others = {name: value for name, value in record.items() if _is_special(name) and fold(name) not in reading.read}
    _check_marks(others, reading, where, report)
    values = {field: lookup(record, name) for field, name in mapping.items()}
    if reading.turns_in_strings or isinstance(values.get("messages"), str):
        cells = {field: parse(values.get(field)) for field in ("prompt", "completion")}
        values |= {field: cell for field, cell in cells.items() if is_chat(cell) or is_answer(cell)}
    if isinstance(values.get("completion"), dict) and is_answer(values["completion"]):
        values["completion"] = [values["completion"]]

    def text(field: str, *, required: bool = True) -> str:
        value = as_text(values.get(field), mapping.get(field, field), where, report)
        required &= reading.needs_answers or field != "completion"
        if required and (not value or value.isspace()):
            raise Drop(f"{mapping[field]!r} is missing or empty")
        return value

    def prompt() -> str:
        question = text("prompt")
        context = text("context", required=False)
        quoted = context == question or (len(context) >= _QUOTED_CHARACTERS and context in question)
        return f"{question}\n\n{context}" if context.strip() and not quoted else question

    def turns(field: str) -> list[Message]:
        if not _is_list_of_turns(values[field]):
            role, content = ("user", prompt()) if field == "prompt" else ("assistant", text(field))
            return [{"role": role, "content": content}]
        if field == "prompt" and values.get("context"):
            report.add(f"Rows whose {mapping['context']!r} is not read because the prompt is a chat", where)
        return as_messages(values[field], mapping[field], where, report)

    row: Row
    if "text" in mapping:
        row = {"text": text("text")}
    elif "messages" in mapping:
        messages = as_messages(values["messages"], mapping["messages"], where, report)
        if values.get("completion") and messages[-1]["role"] != "assistant":
            messages = _join(messages, turns("completion"))
        elif values.get("completion"):
            report.add(f"Rows whose {mapping['completion']!r} is not read because the chat ends in an answer", where)
        row = _chat(messages, reading)
    elif reading.as_chats or _is_list_of_turns(values["prompt"]) or _is_list_of_turns(values["completion"]):
        history = as_history(values.get("history"), mapping.get("history", ""), where, report)
        row = _chat(_join(history + turns("prompt"), turns("completion")), reading)
    else:
        row = {"prompt": prompt(), "completion": text("completion")}
    for name in (name for name, value in others.items() if value and _SYSTEM_COLUMN.fullmatch(name)):
        has_room = "messages" in row and row["messages"][0]["role"] != "system"
        if has_room and (system := as_system(record[name], name, where, report)):
            row["messages"].insert(0, system)
        else:
            report.add(f"Rows whose {name!r} is not read (to train on it, put it in 'messages')", where)
    return row


def _is_list_of_turns(value: object) -> bool:
    """Its first item decides, so that a later one that is malformed is reported as a message."""
    return isinstance(value, list) and (not value or is_turn(parse(value[0])))


def _join(prompt: list[Message], completion: list[Message]) -> list[Message]:
    """Preference data often has the whole chat as its completion, and then the prompt is not said twice."""
    if completion[0]["role"] in ("system", "user"):
        prompt = [message for message in prompt if message not in completion]
    return prompt + completion


def _chat(messages: list[Message], reading: _Reading) -> Row:
    if not reading.needs_answers:
        return {"messages": messages}
    answers = [message for message in messages if message["role"] == "assistant" and message["content"].strip()]
    if not answers:
        raise Drop("the chat has no answer from the assistant")
    if all("weight" in message for message in answers):
        raise Drop("every answer in the chat has weight 0")
    return {"messages": messages}
