"""From a dataset's texts, pairs and chats to tokens, a bounded amount at a time.

A tokenizer needs some forty times its input's size in memory, so it never gets a whole book.
"""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import jinja2

from hf_klflow.text.codec import CHAT_TEMPLATE, TextCodec, end_token, plain_messages

Row = Mapping[str, Any]  # of a user's dataset, whose columns may hold anything
Item = TypeVar("Item")

PIECE_CHARACTERS = 1 << 16
BATCH_CHARACTERS = 1 << 18
NO_ANSWER = "dropped: no answer"
ONLY_A_CALL = "dropped: the assistant's turn is a tool call with no text (to learn calls, write them as its content)"
CALL_LEFT_OUT = "whose answer is learnt without its tool call (to learn calls, write them as its content)"
# The last place where tokenizers cut anyway: before a lone space, else after a lone line break, else after a mark.
_CUTS = [re.compile(rf"(?s).*{place}") for place in (r"\S(?= \S)", r"\S\n(?=\S)", r"[^\w\s](?=\w)")]
_USUAL_ROLES = {"function_call": "assistant", "observation": "tool"}  # templates skip the roles they do not know


class Pair(NamedTuple):
    prompt: list[int]
    answer: list[int] | None  # `None` if there is nothing to learn, for the reason in `note`
    note: str = ""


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


def mark_remover(codec: TextCodec) -> Callable[[str], str]:
    """Takes a start token's spelling off a text's start, and an end token's off its end. The layout puts in both."""
    tokenizer, token = codec.tokenizer, end_token(codec.tokenizer)
    start, end = tokenizer.bos_token or "", "" if token is None else tokenizer.convert_ids_to_tokens(token)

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


def _batches(items: Iterable[Item], size_of: Callable[[Item], int]) -> Iterator[list[Item]]:
    batch, size = [], 0
    for item in items:
        batch.append(item)
        size += size_of(item)
        if size >= BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _rest_of(pieces: Iterable[str], codec: TextCodec) -> Iterator[int]:
    for batch in _batches(pieces, len):
        for tokens in codec.encode_inner(batch):
            yield from tokens


def encode_texts(texts: Iterable[str], codec: TextCodec, *, inner: bool = False) -> Iterator[Iterator[int]]:
    """Each text's tokens. A long one is encoded as it is read."""
    for batch in _batches(texts, len):
        pieces = [cut_text(text) for text in batch]
        heads = (codec.encode_inner if inner else codec.encode_all)([next(each) for each in pieces])
        yield from (itertools.chain(head, _rest_of(rest, codec)) for head, rest in zip(heads, pieces, strict=True))


def _plain_pairs(rows: Iterable[Row], codec: TextCodec) -> Iterator[Pair]:
    unmarked = mark_remover(codec)
    for batch in _batches(rows, lambda row: len(text_of(row, "prompt")) + len(text_of(row, "completion"))):
        prompts = encode_texts((text_of(row, "prompt") for row in batch), codec)
        answers = encode_texts((unmarked(text_of(row, "completion")) for row in batch), codec, inner=True)
        for row, prompt, answer in zip(batch, prompts, answers, strict=True):
            yield Pair([], None, NO_ANSWER) if row["completion"] is None else Pair(list(prompt), list(answer))


def _calls_a_tool(turn: Row) -> bool:
    return bool(turn.get("tool_calls") or turn.get("function_call"))


def _messages(chat: list[Row], codec: TextCodec) -> list[dict[str, str]]:
    """The turns as the chat template takes them. Arrow gives each turn every other turn's keys, as `None`."""
    template, messages = str(codec.tokenizer.chat_template or CHAT_TEMPLATE), []
    for turn in chat:
        if not (isinstance(turn, dict) and "role" in turn and (turn.get("content") is not None or _calls_a_tool(turn))):
            raise ValueError(
                f"A chat must be a list of messages with a 'role' and a text 'content', but is {chat!r:.200}."
            )
        known = template == CHAT_TEMPLATE or turn["role"] in template
        role = turn["role"] if known else _USUAL_ROLES.get(turn["role"], turn["role"])
        messages.append({"content": ""} | {k: v for k, v in turn.items() if v is not None} | {"role": role})
    return plain_messages(messages)


def _chat_pairs(row: Row, codec: TextCodec, unmarked: Callable[[str], str]) -> Iterator[Pair]:
    given, rest = ([], row["messages"]) if "messages" in row else (row["prompt"] or [], row["completion"])
    chat = [*given, *(rest or [])]
    messages = _messages(chat, codec)
    answers = [index for index, turn in enumerate(chat) if turn["role"] == "assistant"]
    for index in answers:
        messages[index]["content"] = unmarked(messages[index]["content"])
    learnt = [index for index in answers if index >= max(1, len(given)) and chat[index].get("weight") != 0]
    for index in learnt:
        text, calls = messages[index]["content"], _calls_a_tool(chat[index])
        if calls and not text.strip():
            yield Pair([], None, ONLY_A_CALL)
            continue
        try:
            prompt = codec.encode_chat(messages[:index])
        except jinja2.TemplateError as error:
            raise ValueError(f"The tokenizer's chat template refuses the chat {chat!r:.200}: {error}") from error
        yield Pair(prompt, list(next(encode_texts([text], codec, inner=True))), CALL_LEFT_OUT * calls)
    if not learnt:
        yield Pair([], None, NO_ANSWER)


def encode_pairs(rows: Iterable[Row], codec: TextCodec) -> Iterator[Pair]:
    """Prompts and answers as tokens. A chat gives a pair for each assistant turn whose weight is not 0."""
    unmarked = mark_remover(codec)
    for kind, alike in itertools.groupby(rows, kind_of):
        if kind == "pairs":
            yield from _plain_pairs(alike, codec)
        else:
            yield from (pair for row in alike for pair in _chat_pairs(row, codec, unmarked))
