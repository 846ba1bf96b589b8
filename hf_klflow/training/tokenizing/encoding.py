"""From a dataset's rows to texts, and from texts to tokens, a bounded amount at a time.

A tokenizer needs some forty times its input's size in memory, so it never gets a whole book.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from hf_klflow.data.records.chats import parse
from hf_klflow.data.records.columns import MEDIA_COLUMN, fold
from hf_klflow.data.records.marks import VERDICTS, WEIGHTS, marks_row
from hf_klflow.text.codec import TextCodec, end_token
from hf_klflow.text.reasoning import reasoning_of

Row = Mapping[str, Any]  # of a user's dataset, whose columns may hold anything
Item = TypeVar("Item")

PIECE_CHARACTERS = 1 << 16
BATCH_CHARACTERS = 1 << 18
_PAIR = ["prompt", "completion"]
TEMPLATE_COLUMN = "chat_template_kwargs"  # as in TRL
# The last place where tokenizers cut anyway: before a lone space, else after a lone line break, else after a mark.
_CUTS = [re.compile(rf"(?s).*{place}") for place in (r"\S(?= \S)", r"\S\n(?=\S)", r"[^\w\s](?=\w)")]


def kind_of(row: Row) -> str:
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


def text_of(row: Row, column: str) -> str:
    if not isinstance(value := row[column], str | None):
        raise ValueError(f"The column {column!r} must hold text, but holds the {type(value).__name__} {value!r:.60}.")
    return value or ""


def row_texts(row: Row) -> Iterator[str]:
    """All that a raw row says."""
    for column in {"text": ["text"], "pairs": _PAIR, "chat": ["messages"] if "messages" in row else _PAIR}[
        kind_of(row)
    ]:
        if isinstance(value := row[column], str):
            yield value
        for turn in (turn for turn in value if isinstance(turn, dict)) if isinstance(value, list) else ():
            parts = content if isinstance(content := turn.get("content"), list) else [content]
            texts = (part.get("text") if isinstance(part, dict) else part for part in [reasoning_of(turn), *parts])
            yield from (text for text in texts if text and isinstance(text, str))


def bears_on_row(column: str) -> bool:
    """Whether a column changes what is learnt from a row, without being its text."""
    return fold(column) in (*WEIGHTS, *VERDICTS, TEMPLATE_COLUMN) or bool(MEDIA_COLUMN.fullmatch(column))


def _is_empty(cell: object) -> bool:
    return cell is None or (isinstance(cell, str | list | dict | bool) and not parse(cell))


def reason_to_drop(row: Row) -> str:
    """The note for a row that its other columns mark as bad, or as not whole without its image. As in the readers."""
    kind = kind_of(row)
    for name, value in row.items():
        if marks_row(name, value) and (kind != "text" or fold(name) in WEIGHTS):  # a plain text's label is its class
            return f"dropped: marked by {name!r} as not to be learnt (to learn such rows, remove that column)"
        if kind == "chat" and MEDIA_COLUMN.fullmatch(name) and not _is_empty(value):
            return f"dropped: {name!r} is not text (to learn the text alone, remove that column)"
    return ""


def mark_remover(codec: TextCodec) -> Callable[[str], str]:
    """Takes a start token's spelling off a text's start, and an end token's off its end. The layout puts in both."""
    tokenizer = codec.tokenizer
    token = end_token(codec.tokenizer)
    start = tokenizer.bos_token or ""
    end = "" if token is None else tokenizer.convert_ids_to_tokens(token)

    def remove(text: str) -> str:
        while end and text[-len(end) - 16 :].rstrip().endswith(end):
            text = text[: text.rindex(end)]
        return text.removeprefix(start)

    return remove


def cut_text(text: str) -> Iterator[str]:
    """Pieces of bounded size, whose tokens are those of the whole unless it has very long runs without a space."""
    start = 0
    while len(text) - start > PIECE_CHARACTERS:
        limit = start + PIECE_CHARACTERS
        found = (cut.match(text, limit - PIECE_CHARACTERS // 2, limit) for cut in _CUTS)
        stop = next((match.end() for match in found if match), limit)
        yield text[start:stop]
        start = stop
    yield text[start:]


def batches(items: Iterable[Item], size_of: Callable[[Item], int]) -> Iterator[list[Item]]:
    batch = []
    size = 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if size >= BATCH_CHARACTERS:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def _rest_of(pieces: Iterable[str], codec: TextCodec) -> Iterator[int]:
    for batch in batches(pieces, len):
        for tokens in codec.encode_inner(batch):
            yield from tokens


def encode_texts(texts: Iterable[str], codec: TextCodec, *, inner: bool = False) -> Iterator[Iterator[int]]:
    """Each text's tokens. A long one is encoded as it is read."""
    for batch in batches(texts, len):
        pieces = [cut_text(text) for text in batch]
        heads = (codec.encode_inner if inner else codec.encode_all)([next(each) for each in pieces])
        yield from (itertools.chain(head, _rest_of(rest, codec)) for head, rest in zip(heads, pieces, strict=True))
