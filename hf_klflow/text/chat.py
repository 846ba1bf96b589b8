"""A tokenizer's chat template: the prompt for a chat, an answer as the template writes it, and its control tokens."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import jinja2
from transformers import PreTrainedTokenizerBase

from hf_klflow.common.upstream import template_variables
from hf_klflow.text.escapes import Escapes, Stretch
from hf_klflow.text.reasoning import (
    REASONING,
    THINK,
    ResponseTemplate,
    Tags,
    find_tags,
    known_format,
    reasoning_of,
    response_template,
)

Message = dict[str, str]
Arguments = Mapping[str, object]

# For a tokenizer that has none. Models have been trained with it, so it cannot change.
CHAT_TEMPLATE = (
    "{% for message in messages %}{{ message['role'] | capitalize }}: {{ message['content'] }}\n{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)
# Noncharacters that show where a rendering has put the end of the last question, of the reasoning and of the answer.
_QUESTION_END = "\ufdd1"
_REASONING_END = "\ufdd2"
_ANSWER_END = "\ufdd3"
_THINKING_SWITCHES = ("enable_thinking", "thinking")
_MARKUP = re.compile(r"\s*(<[^<>]+>|\[[^\[\]]+\])")
# Control tokens of well-known families that their tokenizers do not always name.
_UNNAMED_CONTROLS = frozenset(
    ("<|endoftext|>", "<|end_of_text|>", "<|begin_of_text|>", "<|eot_id|>", "<|eom_id|>", "<|padding|>")
) | {"<s>", "</s>", "<bos>", "<eos>", "<pad>", "<unk>", "<mask>"}


class TemplateArgumentError(ValueError):
    """An argument for the chat template would have no effect."""


class Answer(NamedTuple):
    reasoning: str | None
    content: str | None  # `None` if the message breaks off within its reasoning


class Exchange(NamedTuple):
    prompt: list[Stretch]
    answer: list[Stretch]  # without the marks that close the turn: the model's end token stands for them
    reasoning_left_out: bool


def plain_messages(messages: Sequence[Mapping[str, object]]) -> list[Message]:
    """Messages whose content is a string. A list of text parts is joined."""
    plain = []
    for message in messages:
        content = message.get("content")
        if content is None and message.get("tool_calls"):
            content = ""
        if isinstance(content, list):
            parts = [part.get("text") if isinstance(part, Mapping) else part for part in content]
            if not all(isinstance(part, str) for part in parts):
                raise ValueError(f"This model reads only text, and a message holds {content!r:.120}.")
            content = "".join(map(str, parts))
        if not isinstance(content, str):
            raise ValueError("The content of each chat message must be a string, or a list of text parts.")
        plain.append(cast(Message, {**message, "content": content}))
    return plain


def _chat_of(*roles: str) -> list[Message]:
    return [{"role": role, "content": _QUESTION_END} for role in roles]


def _thinking(on: bool) -> Arguments:
    return dict.fromkeys(_THINKING_SWITCHES, on)


class ChatTemplate:
    """The template that the tokenizer has now, or else the plain one. No message can write a control token."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        self.own: str | dict[str, str] | None = tokenizer.chat_template
        self.source = "\n".join(self.own.values()) if isinstance(self.own, dict) else self.own or CHAT_TEMPLATE

    def _call_template(self, messages: Sequence[Mapping[str, object]], arguments: Arguments, asks: bool) -> str:
        template = None if self.own else CHAT_TEMPLATE
        return self.tokenizer.apply_chat_template(
            list(messages), chat_template=template, tokenize=False, add_generation_prompt=asks, **arguments
        )

    @cached_property
    def _needs_parts(self) -> bool:
        """Some templates of multimodal models skip content that is a string."""
        try:
            return "text" in self.source and _QUESTION_END not in self._call_template(_chat_of("user"), {}, asks=True)
        except jinja2.TemplateError:
            return False

    def _render(self, messages: Sequence[Message], arguments: Arguments, *, asks: bool = True) -> str:
        if not self._needs_parts:
            return self._call_template(messages, arguments, asks)
        in_parts = [{**message, "content": [{"type": "text", "text": message["content"]}]} for message in messages]
        return self._call_template(in_parts, arguments, asks)

    def _samples(self, *chats: list[Message]) -> Iterator[str]:
        """The prompts for those of the chats that the template takes, with thinking as by default, on and off."""
        for chat in chats:
            for arguments in ({}, _thinking(True), _thinking(False)):
                try:
                    yield self._render(chat, arguments)
                except (jinja2.TemplateError, TypeError, ValueError):
                    continue

    @cached_property
    def arguments(self) -> frozenset[str]:
        """The names that the template reads, and that a caller may set."""
        taken = {*inspect.signature(self.tokenizer.apply_chat_template).parameters} - {"tools", "documents"}
        return template_variables(self.source) - {"messages", *taken, *self.tokenizer.special_tokens_map}

    def check(self, arguments: Arguments) -> None:
        if unknown := sorted(arguments.keys() - self.arguments):
            raise TemplateArgumentError(f"This model's chat template has no argument {unknown[0]!r:.40}.")

    @cached_property
    def response_template(self) -> ResponseTemplate | None:
        return response_template(self.tokenizer)

    @cached_property
    def _tags(self) -> Tags | None:
        return find_tags(self.source) or find_tags(" ".join(self.tokenizer.get_added_vocab()))

    @cached_property
    def _turn_marks(self) -> str:
        """What the template writes around turns. It may put a token together, as in `'<|' + role + '|>'`."""
        chats = _chat_of("user", "assistant", "user"), _chat_of("system", "user")
        return "\n".join(self._samples(*chats))

    @cached_property
    def control_tokens(self) -> dict[int, str]:
        """The special tokens that give a text its structure. Any other is a word of the user's data, such as <food>."""
        others = _chat_of("developer", "user"), _chat_of("user", "assistant", "tool")
        written = "\n".join([self.source, self._turn_marks, *self._samples(*others)])
        named = _UNNAMED_CONTROLS.union(map(str, self.tokenizer.special_tokens_map.values()))
        special = {i: token.content for i, token in self.tokenizer.added_tokens_decoder.items() if token.special}
        return {index: spelling for index, spelling in special.items() if spelling in named or spelling in written}

    @cached_property
    def _ordinary_turn_marks(self) -> frozenset[str]:
        """Added tokens that open a turn and yet are not special, as DeepSeek's are."""
        added = (token.content for token in self.tokenizer.added_tokens_decoder.values() if not token.special)
        marks = (spelling for spelling in added if _MARKUP.fullmatch(spelling) and spelling in self._turn_marks)
        return frozenset(spelling for spelling in marks if spelling not in "".join(self._tags or ()))

    @cached_property
    def _patterns(self) -> dict[str, re.Pattern[str]]:
        """What is escaped. Templates cut the assistant's text at its tags: rightly so only in the earlier turns."""
        controls = {*self.control_tokens.values(), *self._ordinary_turn_marks}
        tags = self._tags
        return {
            "text": Escapes.pattern(controls),
            "earlier answer": Escapes.pattern({mark for mark in controls if mark not in "".join(tags or ())}),
            "answer": Escapes.pattern(controls | ({tags.closing} if tags else set())),
        }

    def _escaped(self, messages: Sequence[Message], escapes: Escapes) -> list[Message]:
        kinds = ("earlier answer" if message["role"] == "assistant" else "text" for message in messages)
        return [escapes.hide(message, self._patterns[kind]) for message, kind in zip(messages, kinds, strict=True)]

    def prompt(self, messages: Sequence[Message], arguments: Arguments) -> list[Stretch]:
        """The prompt for the assistant's next turn."""
        escapes = Escapes(self._ordinary_turn_marks)
        arguments = escapes.hide(arguments, self._patterns["text"])
        return escapes.stretches(self._render(self._escaped(messages, escapes), arguments))

    @cached_property
    def _ends_of_prompts(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Arguments and dates change what follows a prompt's first mark, so only that mark counts."""
        samples = [text.split(_QUESTION_END) for text in self._samples(_chat_of("user"), _chat_of("system", "user"))]
        openings = (mark[0] if (mark := _MARKUP.match(parts[0])) else parts[0] for parts in samples)
        return tuple(openings), tuple(parts[-1] for parts in samples if parts[-1].strip())

    def is_rendered(self, text: str) -> bool:
        """Whether the whole of `text` came from the template: it opens as a chat does, and ends by asking."""
        openings, closings = self._ends_of_prompts
        return text.startswith(openings) and text.endswith(closings)

    @cached_property
    def _inline_tags(self) -> list[Tags]:
        """The tags by which data may hold reasoning in its content. To a template that has none, they are text."""
        return [find_tags(self.source) or THINK, THINK] if known_format(self.source) else []

    def answer_of(self, message: Message) -> Answer:
        """Reasoning is in a field of its own, or opens the content."""
        content = message["content"]
        if reasoning := reasoning_of(message).strip():
            return Answer(reasoning, content)
        for tags in self._inline_tags:
            opened = content.lstrip().startswith(tags.opening)
            reasoning, closed, rest = content.lstrip().removeprefix(tags.opening).partition(tags.closing)
            if opened or (closed and tags.opening not in reasoning):  # the opening was a part of some other prompt
                return Answer(reasoning.strip(), rest.lstrip("\n") if closed else None)
        return Answer(None, content)

    def _as_rendered(self, chat: list[Message], asking: str, answer: Answer, arguments: Arguments) -> str | None:
        """The answer in the template's own rendering, if that is whole and goes on from the request for it."""
        content = answer.content or ""
        message = {"role": "assistant", "content": f"{content}{_ANSWER_END} "}
        if answer.reasoning is not None:
            message[REASONING] = answer.reasoning + _REASONING_END
        turn = self._render([*chat, message], arguments, asks=False).rpartition(_QUESTION_END)[2]
        text, ended, rest = turn.removeprefix(asking).partition(_ANSWER_END)
        if not (turn.startswith(asking) and ended) or (answer.reasoning is not None and _REASONING_END not in text):
            return None
        trims = not rest.startswith(" ")
        return text.removesuffix(content[len(content.rstrip()) :]) if trims else text

    def _written(self, messages: list[Message], answer: Answer, arguments: Arguments) -> str | None:
        """What the model must write after its prompt. `None` if the reasoning has no place there."""
        # Only what follows the last question is compared, since some templates render earlier turns in another way
        # once an answer follows them.
        chat = [*messages[:-1], {**messages[-1], "content": messages[-1]["content"] + _QUESTION_END}]
        asking = self._render(chat, arguments).rpartition(_QUESTION_END)[2]
        tags = self._tags
        opened = tags is not None and asking.rstrip().endswith(tags.opening)
        closed = tags is not None and asking.rstrip().endswith(tags.closing)
        if closed and not answer.reasoning:
            answer = answer._replace(reasoning=None)
        elif opened:  # then the answer must close it, even with no reasoning
            answer = answer._replace(reasoning=answer.reasoning or "")
        if self.source != CHAT_TEMPLATE and (text := self._as_rendered(chat, asking, answer, arguments)) is not None:
            return text
        if answer.reasoning is None:
            return answer.content or ""
        if tags is None or closed:
            return None
        # Many templates are made for prompts only, and drop all reasoning.
        return f"{'' if opened else tags.before}{answer.reasoning}{_REASONING_END}{tags.after}{answer.content or ''}"

    def exchange(self, messages: Sequence[Message], answer: Answer, arguments: Arguments) -> Exchange:
        """A prompt and its answer. Reasoning gets the prompt that switches thinking on, if it needs that."""
        escapes = Escapes(self._ordinary_turn_marks)
        chat = self._escaped(messages, escapes)
        arguments = escapes.hide(arguments, self._patterns["text"])
        answer = Answer(*(escapes.hide(text, self._patterns["answer"]) for text in answer))
        text = self._written(chat, answer, arguments)
        if text is None and (text := self._written(chat, answer, {**_thinking(True), **arguments})) is not None:
            arguments = {**_thinking(True), **arguments}
        left_out = text is None and bool(answer.reasoning)
        if text is None:
            text = self._written(chat, answer._replace(reasoning=None), arguments) or ""
        text = text.partition(_REASONING_END)[0] if answer.content is None else text.replace(_REASONING_END, "")
        return Exchange(escapes.stretches(self._render(chat, arguments)), escapes.stretches(text), left_out)

    @cached_property
    def answer_opening(self) -> str:
        """What the template writes between its prompt and an answer, such as Mistral's space."""
        try:
            return (self._written([{"role": "user", "content": "a"}], Answer(None, "a"), {}) or "").removesuffix("a")
        except jinja2.TemplateError:
            return ""
