"""From a dataset's pairs and chats to the tokens of prompts and answers."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jinja2

from hf_klflow.data.records.marks import is_marked_turn
from hf_klflow.text.chat import CHAT_TEMPLATE, Answer, Arguments, Message, plain_messages
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.escapes import Stretch
from hf_klflow.training.tokenizing.encoding import (
    TEMPLATE_COLUMN,
    Row,
    batches,
    cut_text,
    encode_texts,
    kind_of,
    mark_remover,
    reason_to_drop,
    text_of,
)

NO_ANSWER = "dropped: no answer"
ONLY_A_CALL = "dropped: the assistant's turn is a tool call with no text (to learn calls, write them as its content)"
ONLY_REASONING = "dropped: the assistant's turn is reasoning with no answer after it"
PARTLY_MARKED = "dropped: only a part of the answer is marked as not to be learnt"
CALL_LEFT_OUT = "whose answer is learnt without its tool call (to learn calls, write them as its content)"
REASONING_LEFT_OUT = (
    "whose answer is learnt without its reasoning, for which the chat template has no place (to learn it, write it in "
    "the content)"
)
ARGUMENT_LEFT_OUT = f"whose {TEMPLATE_COLUMN!r} names something that the chat template does not read"
_USUAL_ROLES = {"function_call": "assistant", "observation": "tool"}  # templates skip the roles they do not know


class Pair(NamedTuple):
    prompt: list[int]
    answer: list[int] | None  # `None` if there is nothing to learn, for the reason in `note`
    note: str = ""


def _calls_a_tool(turn: Row) -> bool:
    return bool(turn.get("tool_calls") or turn.get("function_call"))


def _marks(turn: Row) -> set[bool]:
    """Whether a turn is marked as not to be learnt. Both values, if only some of its parts are."""
    parts = turn["content"] if isinstance(turn.get("content"), list) else ()
    whole = is_marked_turn(turn)
    return {whole or (isinstance(part, dict) and is_marked_turn(part)) for part in parts} or {whole}


@dataclass
class _Encoder:
    codec: TextCodec
    as_written: bool
    unmarked: Callable[[str], str]

    def plain_pairs(self, rows: Iterable[Row]) -> Iterator[Pair]:
        for batch in batches(rows, lambda row: len(text_of(row, "prompt")) + len(text_of(row, "completion"))):
            prompts = encode_texts((text_of(row, "prompt") for row in batch), self.codec)
            completions = (self.unmarked(text_of(row, "completion")) for row in batch)
            answers = encode_texts(completions, self.codec, inner=True)
            for row, prompt, answer in zip(batch, prompts, answers, strict=True):
                yield Pair([], None, NO_ANSWER) if row["completion"] is None else Pair(list(prompt), list(answer))

    def _messages(self, chat: list[Row]) -> list[Message]:
        """The turns as the chat template takes them. Arrow gives each turn every other turn's keys, as `None`."""
        template = self.codec.template.source
        messages = []
        for turn in chat:
            if not (
                isinstance(turn, dict) and "role" in turn and (turn.get("content") is not None or _calls_a_tool(turn))
            ):
                raise ValueError(
                    f"A chat must be a list of messages with a 'role' and a text 'content', but is {chat!r:.200}."
                )
            known = template == CHAT_TEMPLATE or turn["role"] in template
            role = turn["role"] if known else _USUAL_ROLES.get(turn["role"], turn["role"])
            messages.append({"content": ""} | {k: v for k, v in turn.items() if v is not None} | {"role": role})
        return plain_messages(messages)

    def _answer_tokens(self, answer: Iterable[Stretch]) -> list[int]:
        pieces = [Stretch(piece, markup) for text, markup in answer for piece in cut_text(text)]
        return self.codec.encode_stretches(pieces, inner=True)

    def _exchange(self, messages: list[Message], answer: Answer, arguments: Arguments) -> Pair:
        exchange = self.codec.template.exchange(messages, answer, arguments)
        written = exchange.answer if self.as_written else [Stretch(answer.content or "", markup=False)]
        note = REASONING_LEFT_OUT * exchange.reasoning_left_out
        return Pair(self.codec.encode_stretches(exchange.prompt), self._answer_tokens(written), note)

    def _turn(self, turn: Row, messages: list[Message], given: Arguments) -> Pair:
        """For the last of the messages, which was made from `turn`."""
        template = self.codec.template
        calls = _calls_a_tool(turn)
        answer = template.answer_of(messages[-1])
        if True in _marks(turn):
            return Pair([], None, PARTLY_MARKED)
        if (calls or answer.reasoning) and not (answer.content or "").strip():
            return Pair([], None, ONLY_A_CALL if calls else ONLY_REASONING)
        arguments = {name: value for name, value in given.items() if name in template.arguments}
        try:
            pair = self._exchange(messages[:-1], answer, arguments)
        except jinja2.TemplateError as error:
            raise ValueError(f"The tokenizer's chat template refuses the chat {messages!r:.200}: {error}") from error
        notes = (pair.note, CALL_LEFT_OUT * calls, ARGUMENT_LEFT_OUT * (arguments != given))
        return pair._replace(note="\n".join(filter(None, notes)))

    def chat_pairs(self, row: Row) -> Iterator[Pair]:
        given, rest = ([], row["messages"]) if "messages" in row else (row["prompt"] or [], row["completion"])
        chat = [*given, *(rest or [])]
        messages = self._messages(chat)
        if not isinstance(column := row.get(TEMPLATE_COLUMN) or {}, dict):
            raise ValueError(f"The column {TEMPLATE_COLUMN!r} must hold a dict, but holds {column!r:.60}.")
        arguments = {name: value for name, value in column.items() if value is not None}
        answers = [index for index, turn in enumerate(chat) if turn["role"] == "assistant"]
        for index in answers:
            messages[index]["content"] = self.unmarked(messages[index]["content"])
        learnt = [index for index in answers if index >= max(1, len(given)) and False in _marks(chat[index])]
        yield from (self._turn(chat[index], messages[: index + 1], arguments) for index in learnt)
        if not learnt:
            yield Pair([], None, NO_ANSWER)

    def pair_as_chat(self, row: Row) -> Iterator[Pair]:
        """As in the pipeline, a prompt is a user's message, unless the template has rendered it already."""
        prompt = text_of(row, "prompt")
        completion = text_of(row, "completion")
        if row["completion"] is None:
            yield Pair([], None, NO_ANSWER)
        elif self.codec.template.is_rendered(prompt):
            answer = self._answer_tokens([Stretch(self.unmarked(completion), markup=True)])
            yield Pair(self.codec.encode_all([prompt], markup=True)[0], answer)
        else:
            chat = [{"role": "user", "content": prompt}, {"role": "assistant", "content": completion}]
            yield from self.chat_pairs({**row, "messages": chat})


def encode_pairs(rows: Iterable[Row], codec: TextCodec, *, chat: bool, as_written: bool = True) -> Iterator[Pair]:
    """Prompts and answers as tokens. A chat gives a pair for each assistant turn that is not marked as context.

    With `chat`, pairs go through the chat template too. Without `as_written`, an answer is only its content.
    """
    encoder = _Encoder(codec, as_written, mark_remover(codec))
    for (kind, dropped), alike in itertools.groupby(rows, lambda row: (kind_of(row), reason_to_drop(row))):
        if dropped:
            yield from (Pair([], None, dropped) for _ in alike)
        elif kind == "pairs" and not chat:
            yield from encoder.plain_pairs(alike)
        else:
            yield from itertools.chain.from_iterable(
                map(encoder.pair_as_chat if kind == "pairs" else encoder.chat_pairs, alike)
            )
