"""Finds tokens by the letters that they begin or end with."""

import bisect
from collections.abc import Mapping

_LAST_CHARACTER = chr(0x10FFFF)


class Spellings:
    def __init__(self, spellings: Mapping[int, str]) -> None:
        ordered = sorted((text, token) for token, text in spellings.items() if text)
        self._texts = [text for text, _ in ordered]
        self._tokens = [token for _, token in ordered]

    def _between(self, first: str, last: str) -> list[int]:
        return self._tokens[bisect.bisect_left(self._texts, first) : bisect.bisect_right(self._texts, last)]

    def agreeing_with(self, text: str) -> list[int]:
        """The tokens that begin with `text`, and those that `text` begins with."""
        shorter = (token for size in range(1, len(text)) for token in self._between(text[:size], text[:size]))
        return [*shorter, *self._between(text, text + _LAST_CHARACTER)]
