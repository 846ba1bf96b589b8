"""Prompt lookup: the guess is what followed the longest earlier match of the text's end. It needs no training."""

from collections.abc import Iterator, Sequence

from hf_klflow.drafting.network import LONGEST_MATCH
from hf_klflow.drafting.pace import Guess
from hf_klflow.drafting.rounds import Choose, Guesser


def _lookup(text: str) -> tuple[int, int]:
    """The token after the latest of the longest matches, and the length of that match. A character is a token."""
    found = (ord(text[-1]), 0)
    for length in range(1, min(LONGEST_MATCH, len(text) - 1) + 1):
        if (start := text.rfind(text[-length:], 0, -1)) < 0:
            break
        found = (ord(text[start + length]), length)
    return found


class LookupGuesser(Guesser):
    def guesses(self, texts: Sequence[list[int]], choose: Choose, most: int) -> Iterator[Guess]:
        strings = ["".join(map(chr, text)) for text in texts]  # which Python searches much faster than lists
        while True:
            tokens, lengths = zip(*map(_lookup, strings), strict=True)
            if not any(lengths):
                return
            yield Guess(list(tokens), [length / (length + 2) for length in lengths])
            strings = [string + chr(token) for string, token in zip(strings, tokens, strict=True)]
