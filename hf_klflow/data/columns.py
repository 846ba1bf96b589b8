"""Which columns hold the text: found by their usual names or mapped by the user, and never picked among rivals."""

from collections.abc import Iterator, Mapping

_LAYOUTS = (("messages",), ("prompt", "completion"), ("text",))
_MESSAGES = ("messages", "conversations", "conversation")
_PROMPTS = ("prompt", "instruction", "question", "query", "problem", "input", "inputs")
_COMPLETIONS = ("completion", "response", "output", "answer", "solution", "target", "targets")
_OTHER_PAIRS = (("text", "code"), ("prompt", "code"), ("source", "target"), ("src", "tgt"))
_CONTEXTS = ("input", "context")
_TEXTS = ("content", "code", "story", "document", "body", "sentence", "article")
_FLAGS = "Name them with --text-column, with --prompt-column and --completion-column, or with --messages-column."
_MAX_LISTED = 30


class UnknownColumns(ValueError):
    """The columns are missing, or there is more than one way to choose them."""


def fold(name: str) -> str:
    return name.strip().casefold()


def check_columns(columns: Mapping[str, str] | None) -> dict[str, str]:
    columns = dict(columns or {})
    if not any(set(columns) <= set(layout) for layout in _LAYOUTS):
        raise ValueError(f"Got columns for {list(columns)}. Give either text, or prompt and completion, or messages.")
    return columns


def lookup(record: object, name: str) -> object:
    """The value of a column such as "text" or "translation.de", in any letter case. None if it is not there."""
    if not isinstance(record, dict):
        return None
    if name in record:
        return record[name]
    for key, value in record.items():
        if fold(key) == fold(name):
            return value
    outer, dot, inner = name.partition(".")
    return lookup(lookup(record, outer), inner) if dot else None


def find_columns(
    sample: Mapping[str, object], given: dict[str, str], where: str, *, any_name: bool = True
) -> dict[str, str]:
    """Map each field of a layout to its column. A "context" field, if there is one, is to follow the prompt.

    `any_name` lets an only column of strings be the text whatever its name. A table cannot allow that, because the
    "name" may be the first row of a file with no header.
    """
    found = list(_names(sample))
    names = {fold(name) for name in found}

    def unknown(problem: str) -> UnknownColumns:
        listed = ", ".join(repr(name[:40]) for name in found[:_MAX_LISTED]) or "none"
        return UnknownColumns(f"{where}: {problem}. Columns found: {listed}. {_FLAGS}")

    for name in given.values():
        if fold(name) not in names and lookup(sample, name) is None:
            raise unknown(f"there is no column {name!r}")
    choices = _complete(given, names) if given else _usual(names)
    if not choices and not given and any_name and len(sample) == 1:
        [(name, value)] = sample.items()
        if type(value) is str and fold(name) not in _PROMPTS + _COMPLETIONS:
            choices = [{"text": name}]
    if len(choices) != 1:
        rivals = " or ".join(" with ".join(map(repr, choice.values())) for choice in choices)
        raise unknown(f"the columns to read could be {rivals}" if choices else "cannot tell which columns to read")
    for name in choices[0].values():
        twins = [other for other in found if fold(other) == fold(name)]
        if len(twins) > 1 and name not in given.values():
            raise unknown(f"the columns {twins} differ only in letter case or spaces")
    return choices[0]


def _names(record: Mapping[str, object], depth: int = 3) -> Iterator[str]:
    for key, value in record.items():
        if isinstance(value, dict) and value and depth and fold(key) not in ("text", *_PROMPTS, *_COMPLETIONS):
            yield from (f"{key}.{name}" for name in _names(value, depth - 1))
        else:
            yield key


def _complete(given: dict[str, str], names: set[str]) -> list[dict[str, str]]:
    """If only one half of a pair was named, look for the other under its usual names."""
    names = names - {fold(name) for name in given.values()}
    if set(given) == {"prompt"}:
        return [{**given, "completion": name} for name in _COMPLETIONS if name in names]
    if set(given) == {"completion"}:
        return [{"prompt": name, **given} for name in _PROMPTS if name in names]
    return [given]


def _usual(names: set[str]) -> list[dict[str, str]]:
    """The readings of the first kind that the names allow: chats, then pairs, then plain text."""
    if chats := [{"messages": name} for name in _MESSAGES if name in names]:
        return chats[:1]
    if {"prompt", "completion"} <= names:
        return [{"prompt": "prompt", "completion": "completion"}]
    prompts = [name for name in _PROMPTS if name in names]
    contexts = [{"context": name} for name in _CONTEXTS if name in names and prompts != [name]]
    pairs = [
        {"prompt": prompt, **context, "completion": completion}
        for prompt in prompts
        if prompt not in _CONTEXTS or prompts == [prompt]
        for completion in _COMPLETIONS
        if completion in names
        for context in contexts or [{}]
    ]
    pairs = pairs or [{"prompt": a, "completion": b} for a, b in _OTHER_PAIRS if a in names and b in names]
    if pairs:
        return pairs
    if "text" in names:
        return [{"text": "text"}]
    # Beside a prompt, an answer or a role, "content" is half of something and not a text of its own.
    if names.isdisjoint((*_PROMPTS, *_COMPLETIONS, "role")):
        return [{"text": name} for name in _TEXTS if name in names]
    return []
