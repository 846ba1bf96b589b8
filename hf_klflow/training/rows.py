"""From a dataset's text to rows of tokens, each of which fits one canvas.

A row has `tokens`, the `prompt` that goes with them, how many of them count as `written` already, and a `note`
that says what was lost, if anything. Long texts and long answers become several rows, so only prompts are ever cut.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

Columns = Mapping[str, list[Any]]  # a batch of a user's dataset
Message = dict[str, str]
_Row = tuple[list[int], list[int], int, str]

NO_TEXT = "dropped: no text"
NO_ANSWER = "dropped: no answer"
PROMPT_CUT = "prompt cut to fit the model (its end is kept)"


def kind_of(row: Mapping[str, object]) -> str:
    """The form of a dataset, from one of its rows: "tokens", "chat", "pairs" or "text"."""
    if "input_ids" in row:
        return "tokens"
    if "messages" in row or (isinstance(row.get("prompt"), list) and "completion" in row):
        return "chat"
    if "prompt" in row and "completion" in row:
        return "pairs"
    if "text" in row:
        return "text"
    raise ValueError(
        f"The dataset has the columns {', '.join(row)}, and needs 'text', or 'prompt' and 'completion', or 'messages', "
        "or 'input_ids'. Rename them, or read it with hf_klflow.data.load_data, which knows the usual names."
    )


def _texts(batch: Columns, column: str) -> list[str]:
    for value in batch[column]:
        if not isinstance(value, str | None):
            raise ValueError(
                f"The column {column!r} must hold text, but holds the {type(value).__name__} {value!r:.60}."
            )
    return [value or "" for value in batch[column]]


def encode_pairs(batch: Columns, codec: TextCodec) -> Iterator[tuple[list[int], list[int] | None]]:
    """Prompts and answers as tokens; `None` for a missing answer. A chat gives a pair for each assistant turn."""
    if kind_of({name: values[0] for name, values in batch.items()}) == "pairs":
        answers = codec.encode_inner(_texts(batch, "completion"))
        present = (None if text is None else answer for text, answer in zip(batch["completion"], answers, strict=True))
        yield from zip(codec.encode_all(_texts(batch, "prompt")), present, strict=True)
        return
    if "messages" in batch:
        chats: list[tuple[list[Message], list[Message]]] = [([], chat or []) for chat in batch["messages"]]
    else:
        chats = list(zip(batch["prompt"], batch["completion"], strict=True))
    for given, rest in chats:
        chat = [*given, *rest]
        if not all(isinstance(turn, dict) and "role" in turn and isinstance(turn.get("content"), str) for turn in chat):
            raise ValueError(
                f"A chat must be a list of messages with a 'role' and a text 'content', but is {chat!r:.200}."
            )
        turns = [index for index in range(max(1, len(given)), len(chat)) if chat[index]["role"] == "assistant"]
        for index in turns:
            yield codec.encode_chat(chat[:index]), codec.encode_inner([chat[index]["content"]])[0]
        if not turns:
            yield [], None


def pack(documents: Iterable[list[int]], length: int, start: int, end: int) -> Iterator[list[int]]:
    """Joins documents, each between `start` and `end`, into windows of at most `length`. No token is lost or repeated.

    A document that does not fit starts a new window when under a third of the old one is left. So some windows
    begin where a text begins, as generation from nothing does.
    """
    window: list[int] = []
    for document in documents:
        room = length - len(window)
        if window and len(document) + 2 > room and 3 * room < length:
            yield window
            window = []
        window += [*([] if window[-1:] == [start] else [start]), *document, end]
        whole = len(window) - len(window) % length
        yield from (window[offset : offset + length] for offset in range(0, whole, length))
        window = window[whole:]
        if window == [end] and start != end:  # an end token alone has no context to be learnt from
            window = []
    if len(window) > 1:
        yield window


@dataclass
class RowMaker:
    """The function for `dataset.map(batched=True)`."""

    codec: TextCodec
    layout: Layout
    tasks: tuple[str, ...]
    separate: bool = False  # whether each text has windows of its own
    spare: int = 0  # positions that a window leaves free
    version: int = 2  # part of the key of `datasets`' cache: raise it when the rows for the same text change

    def __call__(self, batch: Columns) -> dict[str, list[object]]:
        text = kind_of({name: values[0] for name, values in batch.items()}) == "text"
        rows = list(self._text_rows(_texts(batch, "text")) if text else self._pair_rows(batch))
        return {name: [row[i] for row in rows] for i, name in enumerate(("prompt", "tokens", "written", "note"))}

    def _windows(self, documents: list[list[int]]) -> Iterator[list[int]]:
        layout = self.layout
        assert layout.start_token_id is not None and layout.end_token_id is not None
        # A gap task reads one document of a window, so without "continue" each document keeps its own windows.
        for group in (
            [documents] if "continue" in self.tasks and not self.separate else [[document] for document in documents]
        ):
            yield from pack(group, layout.length - self.spare, layout.start_token_id, layout.end_token_id)

    def _text_rows(self, texts: list[str]) -> Iterator[_Row]:
        yield from (([], [], 0, NO_TEXT) for text in texts if not text.strip())
        documents = self.codec.encode_all([text for text in texts if text.strip()])
        yield from (([], window, 0, "") for window in self._windows(documents))

    def _pair_rows(self, batch: Columns) -> Iterator[_Row]:
        layout, answering = self.layout, "answer" in self.tasks
        room = layout.prompt_room if answering else layout.length // 2
        for prompt, answer in encode_pairs(batch, self.codec):
            if answer is None or not (answer or answering):
                yield [], [], 0, NO_ANSWER
                continue
            note = PROMPT_CUT if len(prompt) > room else ""
            prompt = prompt[-room:]
            blocks = self._answer_blocks(prompt, answer) if answering else ((w, 0) for w in self._windows([answer]))
            for tokens, written in blocks:
                yield prompt, tokens, written, note
                note = ""

    def _answer_blocks(self, prompt: list[int], answer: list[int]) -> Iterator[tuple[list[int], int]]:
        """A row for each block in which generation would write the answer and its end token."""
        written, length = 0, self.layout.length
        while written <= len(answer):
            first = max(0, written - length)
            yield answer[first : written + length], written - first
            slot = self.layout.answer(prompt, answer[first:written]).slots[0]
            written += slot.stop - slot.start
