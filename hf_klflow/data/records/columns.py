"""Which columns hold the text: found by their usual names or mapped by the user, and never picked among rivals."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from itertools import product

from hf_klflow.data.reading import listed

BY_POSITION = "To choose, give positions, as in --prompt-column 2 --completion-column 1."
ROWS_IN_LISTS = "Rows inside lists are not read: if those objects are the rows, save each as one line of JSON."
MEDIA_COLUMN = re.compile(r"(image|img|video|audio)s?(_?(url|path|file)s?|_?\d+)?", re.IGNORECASE)
_LAYOUTS = (("messages", "completion"), ("prompt", "completion", "context"), ("text",))
_MESSAGES = ("messages", "conversations", "conversation")
_PROMPTS = ("prompt", "instruction", "question", "query", "problem", "input", "inputs")
_COMPLETIONS = ("completion", "response", "output", "answer", "solution", "target", "targets")
_OTHER_PAIRS = (("text", "code"), ("prompt", "code"), ("source", "target"), ("src", "tgt"))
_ARTICLES = ("text", "article", "document", "content", "body", "dialogue", "report")
_SUMMARIES = ("summary", "highlights", "tldr")
_REPLIES = ("completion", "response", "output", "answer", "solution")
_CONTEXTS = ("input", "context")
_TEXTS = ("content", "code", "story", "document", "body", "sentence", "article")
_FLAGS = "Name them with --text-column, with --prompt-column and --completion-column, or with --messages-column."


class UnknownColumns(ValueError):
    """The columns are missing, or there is more than one way to choose them."""


def fold(name: str) -> str:
    return name.strip().casefold()


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    columns = {field: str(name) for field, name in (columns or {}).items()}
    if not any(set(columns) <= set(layout) for layout in _LAYOUTS):
        raise ValueError(f"Got columns for {list(columns)}. Give either text, or prompt and completion, or messages.")
    return columns


def lookup(record: object, name: str) -> object:
    """The value of a column such as "text", "translation.de" or "answers.0", in any letter case. None if absent."""
    if isinstance(record, list):
        record = {str(index): item for index, item in enumerate(record)} if name[:1].isdecimal() else None
    if not isinstance(record, dict):
        return None
    if name in record:
        return record[name]
    for key, value in record.items():
        if fold(str(key)) == fold(name):
            return value
    outer, dot, inner = name.partition(".")
    return lookup(lookup(record, outer), inner) if dot else None


def is_turn(value: object) -> bool:
    return isinstance(lookup(value, "role") or lookup(value, "from"), str)


def holds_turns(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_turn, value))


def holds_rows(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict) and not is_turn(value[0])


def answer_column(sample: Mapping[str, object]) -> str | None:
    """The column that could answer a chat, unless it has a rival."""
    names = [name for name in ("chosen", *_COMPLETIONS) if lookup(sample, name)]
    return names[0] if len(names) == 1 or "chosen" in names else None


def positions(count: int) -> list[str]:
    """The names of columns that have none."""
    return [str(number) for number in range(1, count + 1)]


def is_position(name: str, count: int) -> bool:
    return name in positions(count)


def find_columns(
    sample: Mapping[str, object], given: dict[str, str], where: str, *, any_name: bool = True, by_position: bool = True
) -> dict[str, str]:
    """Map each field of a layout to its column. A "context" field, if there is one, is to follow the prompt.

    `any_name` lets an only column of strings be the text whatever its name, and `by_position` lets "2" stand for the
    second column. The search for a table's header can allow neither, because any row would pass.
    """
    if given.get("completion") == "":  # the answers are optional, so if there are none, empty ones stand in
        named = {field: name for field, name in given.items() if field != "completion"}
        with contextlib.suppress(UnknownColumns):
            return find_columns(sample, named, where, any_name=any_name, by_position=by_position)
        with contextlib.suppress(UnknownColumns):
            return find_columns({**sample, "completion": ""}, named, where, any_name=False, by_position=by_position)
        given = named
    found = list(_names(sample))
    names = {fold(name) for name in found}

    def unknown(problem: str) -> UnknownColumns:
        advice = _FLAGS
        if nested := [name for name in found if holds_rows(lookup(sample, name))]:
            advice = f"{nested[0]!r} holds a list of objects. {ROWS_IN_LISTS} Other columns can be read. {_FLAGS}"
        return UnknownColumns(f"{where}: {problem}. Columns found: {listed(found) or 'none'}. {advice}")

    def resolve(name: str) -> str:
        if fold(name) in names or lookup(sample, name) is not None:
            return name
        if (item := re.search(r"\.\d", name)) and isinstance(lookup(sample, name[: item.start()]), list):
            return name  # an item of a list, which may be empty in the first rows
        if by_position and is_position(name, len(sample)):
            return list(sample)[int(name) - 1]
        raise unknown(f"there is no column {name!r}")

    context = given.get("context") and resolve(given["context"])
    given = {field: resolve(name) for field, name in given.items() if field != "context"}
    free = names if context is None else names - {fold(context), "context"}
    choices = _complete(given, free) if given else _usual(free, sample)
    others = [name for name in sample if not MEDIA_COLUMN.fullmatch(name)]
    if not choices and not given and any_name and len(others) == 1 and type(sample[others[0]]) is str:
        if fold(others[0]) in _PROMPTS:
            raise unknown("cannot tell what to learn from prompts with no answers")
        choices = [{"text": others[0]}]
    if len(choices) != 1:
        rivals = " or ".join(" with ".join(map(repr, choice.values())) for choice in choices)
        raise unknown(f"the columns to read could be {rivals}" if choices else "cannot tell which columns to read")
    for name in choices[0].values():
        twins = [other for other in found if fold(other) == fold(name)]
        if len(twins) > 1 and name not in given.values():
            raise unknown(f"the columns {twins} differ only in letter case or spaces")
    if context and "prompt" not in choices[0]:
        raise unknown(f"there is no prompt for {context!r} to follow")
    return _with_context(choices[0], context, sample)


def describe_choice(mapping: dict[str, str], given: dict[str, str], sample: Mapping[str, object]) -> str:
    """What was guessed about the columns, and how to change it. Empty if nothing was."""
    roles = {"context": "the end of the prompt", "history": "earlier turns of a chat"}
    guessed = {
        field: name
        for field, name in mapping.items()
        if field not in given and (name != field or field in roles) and lookup(sample, name) not in (None, "")
    }
    if not guessed:
        return ""
    readings = ", ".join(f"{name!r} as {roles.get(field, f'the {field}')}" for field, name in guessed.items())
    flags = dict.fromkeys("--context-column ''" if field in roles else f"--{field}-column" for field in guessed)
    if guessed.get("prompt") in _ARTICLES:
        flags["--text-column"] = None
    return f"read {readings}. Change that with {' or '.join(flags)}."


def unread_columns(record: Mapping[str, object], mapping: dict[str, str]) -> list[str]:
    read = [fold(name) for name in mapping.values()]

    def is_read(name: str) -> bool:
        return any(f"{name}.".startswith(f"{other}.") or other.startswith(f"{name}.") for other in read)

    return [name for name in _names(record) if not is_read(fold(name))]


def _with_context(choice: dict[str, str], context: str | None, sample: Mapping[str, object]) -> dict[str, str]:
    """Unless told otherwise, an `input` follows any prompt, even if the first rows have none."""
    if "prompt" not in choice or (context is None and "context" in choice):
        return choice
    pair = {field: choice[field] for field in ("prompt", "completion")}
    if context is None and "input" not in map(fold, pair.values()) and isinstance(lookup(sample, "input"), str | None):
        context = "input"
    return {**pair, "context": context} if context else pair


def _names(record: Mapping[str, object], depth: int = 3) -> Iterator[str]:
    for key, value in record.items():
        if isinstance(value, dict) and value and depth and fold(key) not in ("text", *_PROMPTS, *_COMPLETIONS):
            yield from (f"{key}.{name}" for name in _names(value, depth - 1))
        else:
            yield key


def _complete(given: dict[str, str], names: set[str]) -> list[dict[str, str]]:
    """If only one half of a pair was named, look for the other under its usual names."""
    names = names - {fold(name) for name in given.values()}
    only = list(names) if len(names) == 1 else []
    if set(given) == {"prompt"}:
        return [{**given, "completion": name} for name in [name for name in _COMPLETIONS if name in names] or only]
    if set(given) == {"completion"}:
        prompts = [name for name in _PROMPTS if name in names]
        if not prompts and (chats := [{"messages": name, **given} for name in _MESSAGES if name in names]):
            return chats[:1]
        return [{"prompt": name, **given} for name in [name for name in prompts if name != "input"] or prompts or only]
    return [given]


def _usual(names: set[str], sample: Mapping[str, object]) -> list[dict[str, str]]:
    """The readings of the first kind that the names allow: chats, then pairs, then plain text."""
    if chats := [{"messages": name} for name in _MESSAGES if name in names]:
        return chats[:1]
    if {"prompt", "completion"} <= names:
        extra = [name for name in _CONTEXTS if name in names and isinstance(lookup(sample, name), str)]
        return [{"prompt": "prompt", "completion": "completion"} | ({"context": extra[0]} if extra else {})]
    prompts = [name for name in _PROMPTS if name in names]
    contexts = [{"context": name} for name in _CONTEXTS if name in names and prompts != [name]]
    completions = [name for name in _COMPLETIONS if name in names] or [name for name in ["chosen"] if name in names]
    pairs = [
        {"prompt": prompt, **context, "completion": completion}
        for prompt in prompts
        if prompt not in _CONTEXTS or prompts == [prompt]
        for completion in completions
        for context in contexts or [{}]
    ]
    pairs = pairs or [{"prompt": a, "completion": b} for a, b in _OTHER_PAIRS if a in names and b in names]
    if pairs:
        return pairs
    if chats := [{"messages": name} for name in ("contents", "chosen") if holds_turns(lookup(sample, name))]:
        return chats[:1]
    strings = {name for name in names if type(lookup(sample, name)) is str}
    replies = [("text", name) for name in (*_REPLIES, "chosen")]
    summaries = [*product(_ARTICLES, _SUMMARIES), ("article", "abstract")]
    for usual in (replies, summaries):
        if pairs := [{"prompt": a, "completion": b} for a, b in usual if a in names and b in strings]:
            return pairs
    if "text" in names:
        return [{"text": "text"}]
    # Beside a prompt, an answer or a role, "content" is half of something and not a text of its own.
    if names.isdisjoint((*_PROMPTS, *_COMPLETIONS, "role")):
        return [{"text": name} for name in _TEXTS if name in names]
    return []
