"""Keeps the control tokens that a message spells apart from those that the chat template writes.

transformers' `sanitize_control_tokens` does this for every special token, and so also for those of the user's data.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar, cast

Value = TypeVar("Value")

# U+FDD0 to U+FDEF are noncharacters. They are escaped too, so a caller can use the others to mark places.
_ESCAPE = "\ufdd0"
_NONCHARACTER = "[\ufdd0-\ufdef]"


class Stretch(NamedTuple):
    """A part of a rendered chat. Only with `markup` are the spellings of control tokens read as tokens."""

    text: str
    markup: bool


def any_of(spellings: Collection[str]) -> str:
    """A pattern that prefers the longest spelling."""
    return "|".join(map(re.escape, sorted(spellings, key=lambda spelling: (-len(spelling), spelling)))) or "(?!)"


class Escapes:
    """For one rendering. The spellings in `halved` are of tokens that a tokenizer reads even in plain text."""

    def __init__(self, halved: Collection[str]) -> None:
        self.halved = halved
        self.hidden: list[str] = []

    @staticmethod
    def pattern(spellings: Collection[str]) -> re.Pattern[str]:
        return re.compile(f"{_NONCHARACTER}|{any_of(spellings)}")

    def _placeholder(self, match: re.Match[str]) -> str:
        first = len(self.hidden)
        spelling = match[0]
        self.hidden += [spelling[:1], spelling[1:]] if spelling in self.halved else [spelling]
        return "".join(f"{_ESCAPE}{index}{_ESCAPE}" for index in range(first, len(self.hidden)))

    def hide(self, value: Value, pattern: re.Pattern[str]) -> Value:
        """`value` with a placeholder for each match, in every string at any depth."""
        if isinstance(value, str):
            return cast(Value, pattern.sub(self._placeholder, value))
        if isinstance(value, Mapping):
            return cast(Value, {self.hide(key, pattern): self.hide(item, pattern) for key, item in value.items()})
        if isinstance(value, list | tuple):
            return cast(Value, [self.hide(item, pattern) for item in value])
        return value

    def stretches(self, rendered: str) -> list[Stretch]:
        """The text with what was hidden back in place."""
        parts = enumerate(rendered.split(_ESCAPE))
        return [Stretch(self.hidden[int(part)], False) if index % 2 else Stretch(part, True) for index, part in parts]
