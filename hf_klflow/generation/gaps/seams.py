"""How a fill joins the text on both sides: the word that it must write again, and the spaces at its edges."""

from collections.abc import Sequence

from hf_klflow.text.codec import TextCodec
from hf_klflow.text.cut_words import CutWord


class Seams:
    """For the gap between `before` and `after`. A path's text must begin with `start`, and end with `end`."""

    def __init__(self, codec: TextCodec, before: str, after: str, word: CutWord) -> None:
        self.codec = codec
        self.before = before
        self.after = after
        self.word = word
        is_alone = not (before.rpartition("\n")[2] + after.partition("\n")[0]).strip()
        self.is_whole_line = is_alone and "\n" in before + after
        self.start = codec.as_written(word.start)
        self.end = codec.as_written(word.end).strip()
        if codec.guesses_spaces and word.start:  # its tokens have a space wherever a word begins
            within_name = before.removesuffix(word.start)[-1:].isalnum() and word.start[0] != " "
            self.start = " " * (not within_name) + self.start.strip()
        self.own_tokens = tuple(codec.encode_joined([word.start])[0])
        self.last_tokens = codec.spelt_backwards.agreeing_with(self.end[::-1]) if self.end else []

    def allowed_after(self, tokens: Sequence[int], text: str) -> list[int] | None:
        """The tokens that go on with `start`. `None` once that is written, when any token may follow."""
        if text.startswith(self.start):
            return None
        # A token can hold a part of a character, and then has no spelling.
        own = self.own_tokens[len(tokens) :][:1] if tuple(tokens) == self.own_tokens[: len(tokens)] else ()
        spelt = self.codec.spelt_forwards.agreeing_with(self.start[len(text) :]) if self.start.startswith(text) else []
        return [*own, *spelt]

    def is_complete(self, text: str) -> bool:
        has_both = len(text) >= len(self.start) + len(self.end)
        return has_both and text.startswith(self.start) and text.endswith(self.end)

    def fill(self, text: str) -> str:
        """What is new in a path's text, which need not be complete."""
        new = text[len(self.start) :]
        new = new.removesuffix(self.end) if self.is_complete(text) else new
        return self.codec.fitted(new, self.before, self.after)
