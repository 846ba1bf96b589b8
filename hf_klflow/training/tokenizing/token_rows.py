"""From a dataset's text to rows of tokens, each of which fits one canvas.

Long texts and long answers become several rows, so only prompts are ever cut.
"""

import collections
import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypedDict

from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout
from hf_klflow.training.tokenizing.encoding import (
    Row,
    encode_texts,
    kind_of,
    mark_remover,
    reason_to_drop,
    row_texts,
    text_of,
)
from hf_klflow.training.tokenizing.pairs import NO_ANSWER, encode_pairs
from hf_klflow.training.tokenizing.spelling import Speller, describe_losses, read_note

logger = logging.getLogger(__name__)

GROUP_ROWS = 256  # texts are packed within a group, so that a stream can start again at any group
NO_TEXT = "dropped: no text"
PROMPT_CUT = "prompt cut to fit the model (its end is kept)"


class TokenRow(TypedDict):
    prompt: list[int]
    tokens: list[int]
    written: int  # how many of the tokens count as written already
    note: str  # what was lost, if anything, with a line for each thing


def _dropped(note: str) -> TokenRow:
    return TokenRow(prompt=[], tokens=[], written=0, note=note)


def is_kept(note: str) -> bool:
    return not note.startswith("dropped")


def report_notes(name: str, notes: Counter[str]) -> None:
    rows = Counter[str]()
    characters = Counter[str]()
    for note, count in notes.items():
        for line in filter(None, note.split("\n")):
            if lost := read_note(line):
                characters.update({character: times * count for character, times in lost.items()})
            else:
                rows[line] += count
    for line, count in sorted(rows.items()):
        logger.warning("%s data: %s row%s %s", name.capitalize(), f"{count:,}", "s" * (count != 1), line)
    if characters:
        logger.warning("%s data: %s", name.capitalize(), describe_losses(characters))


def in_groups(rows: Iterable[Row]) -> Iterator[Iterator[Row]]:
    """No group is held in memory. What is left of one is skipped when the next is asked for."""
    rows = iter(rows)
    for first in rows:
        group = itertools.chain([first], itertools.islice(rows, GROUP_ROWS - 1))
        yield group
        collections.deque(group, maxlen=0)


def pack(documents: Iterable[Iterable[int]], length: int, start: int, end: int) -> Iterator[list[int]]:
    """Joins documents, each between `start` and `end`, into windows of at most `length`. No token is lost or repeated.

    A document that does not fit starts a new window when under a third of the old one is left. So some windows
    begin where a text begins, as generation from nothing does.
    """
    window: list[int] = []
    for document in map(iter, documents):
        head = list(itertools.islice(document, length))
        room = length - len(window)
        if window and len(head) + 2 > room and 3 * room < length:
            yield window
            window = []
        window += [*([] if window[-1:] == [start] else [start]), *head]
        while more := list(itertools.islice(document, length)):
            yield window[:length]
            window = window[length:] + more
        window.append(end)
        whole = len(window) - len(window) % length
        yield from (window[offset : offset + length] for offset in range(0, whole, length))
        window = window[whole:]
        if window == [end] and start != end:  # an end token alone has no context to be learnt from
            window = []
    if len(window) > 1:
        yield window


@dataclass
class RowMaker:
    """Makes the rows of tokens for one group of a dataset's rows."""

    codec: TextCodec
    layout: Layout
    tasks: tuple[str, ...]
    separate: bool = False  # whether each text has windows of its own
    spare: int = 0  # positions that a window leaves free
    version: int = 4  # part of the cache's key: raise it when the rows for the same text change
    speller: Speller = field(default_factory=Speller)

    def __call__(self, group: Iterable[Row]) -> Iterator[TokenRow]:
        for kind, rows in itertools.groupby(self._spellchecked(group), kind_of):
            for row in (self._text_rows if kind == "text" else self._pair_rows)(rows):
                yield {**row, "note": row["note"] + self.speller.take_note()}

    def _spellchecked(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            for text in () if reason_to_drop(row) else row_texts(row):
                self.speller.read(text, self.codec)
            yield row

    def _windows(self, documents: Iterable[Iterable[int]]) -> Iterator[list[int]]:
        layout = self.layout
        assert layout.start_token_id is not None and layout.end_token_id is not None
        # A gap task reads one document of a window, so without "continue" each document keeps its own windows.
        together = "continue" in self.tasks and not self.separate
        for group in [documents] if together else ([document] for document in documents):
            yield from pack(group, layout.length - self.spare, layout.start_token_id, layout.end_token_id)

    def _text_rows(self, rows: Iterable[Row]) -> Iterator[TokenRow]:
        unmarked = mark_remover(self.codec)
        dropped = []

        def texts() -> Iterator[str]:
            for row in rows:
                text = unmarked(text_of(row, "text"))
                if note := reason_to_drop(row) or NO_TEXT * (not text or text.isspace()):
                    dropped.append(_dropped(note))
                else:
                    yield text

        for window in self._windows(encode_texts(texts(), self.codec)):
            yield TokenRow(prompt=[], tokens=window, written=0, note="")
        yield from dropped

    def _pair_rows(self, rows: Iterable[Row]) -> Iterator[TokenRow]:
        layout = self.layout
        answering = "answer" in self.tasks
        room = layout.prompt_room if answering else layout.length // 2
        for prompt, answer, note in encode_pairs(rows, self.codec, chat=layout.chat, as_written=answering):
            if answer is None or not (answer or answering):
                yield _dropped(note if answer is None else NO_ANSWER)
                continue
            note += f"\n{PROMPT_CUT}" * (len(prompt) > room)
            prompt = prompt[-room:]
            blocks = self._answer_blocks(prompt, answer) if answering else ((w, 0) for w in self._windows([answer]))
            for tokens, written in blocks:
                yield TokenRow(prompt=prompt, tokens=tokens, written=written, note=note)
                note = ""

    def _answer_blocks(self, prompt: list[int], answer: list[int]) -> Iterator[tuple[list[int], int]]:
        """A row for each block in which generation would write the answer and its end token."""
        written = 0
        length = self.layout.length
        while written <= len(answer):
            first = max(0, written - length)
            yield answer[first : written + length], written - first
            slot = self.layout.answer(prompt, answer[first:written]).slots[0]
            written += slot.stop - slot.start
