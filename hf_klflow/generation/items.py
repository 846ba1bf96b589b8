"""From a user's prompt, chat or text with gaps to the request that a model writes for."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.gaps.state import GapRequest
from hf_klflow.generation.sequence_state import Request, SequenceState
from hf_klflow.text.chat import Arguments, TemplateArgumentError, plain_messages
from hf_klflow.text.codec import TextCodec, check_unicode
from hf_klflow.text.layout import Layout

MAX_TOP_FILLS = 32


class Item(TypedDict, total=False):
    """One input on its way through the pipeline."""

    given: Any  # a string or a `Chat`, which transformers does not type
    texts: list[str]  # around the gaps, or before a continuation
    # After a chat template, new text is a "reply", which is parsed, or stays "raw", with the marks of its reasoning.
    form: Literal["reply", "raw"]
    begun: str  # the content of the message that is continued
    tools: object
    request: Any  # a `Request`, or with gaps a `GapRequest`
    outputs: list[SequenceState]


def refuse_template_arguments(arguments: Arguments, reason: str) -> None:
    if arguments:
        raise TemplateArgumentError(f"{next(iter(arguments))!r:.40} is for the chat template, and {reason}.")


@dataclass
class ItemMaker:
    codec: TextCodec
    layout: Layout

    def _opening(self, add_special_tokens: bool | None) -> list[int]:
        """The tokens that encoding puts before a text. A model's own start token is added later, with its canvas."""
        layout = self.layout
        if layout.start_token_id is not None:
            if add_special_tokens is False and self.codec.frame()[0]:
                raise ValueError("add_special_tokens=False cannot apply: this model opens every text with its token.")
            return []
        as_its_parent = not layout.trained if add_special_tokens is None else add_special_tokens
        return self.codec.frame()[0] if as_its_parent else []

    def _around_gaps(self, texts: list[str], opening: list[int]) -> list[list[int]]:
        first, *later = self.codec.encode_gaps(texts)[0]
        return [opening + first, *later]

    def gaps(
        self, texts: list[str], description: str, add_special_tokens: bool | None, top_fills: int | None = None
    ) -> Item:
        if top_fills is not None:
            check_integer("top_fills", top_fills, 1, MAX_TOP_FILLS)
        for text in texts:
            check_unicode(text)
        encode = functools.partial(self._around_gaps, texts, self._opening(add_special_tokens))
        if description and self.layout.chat:  # in training it was a prompt like any other
            described = self.codec.encode_chat([{"role": "user", "content": description}])
        else:
            described = self.codec.encode(description or "")
        described = self.layout.described(described, self.codec.encode("\n"))
        return {"texts": texts, "request": GapRequest(encode, 0, described, texts, top_fills)}

    def prompt(self, text: str, arguments: Arguments, add_special_tokens: bool | None) -> Item:
        layout = self.layout
        codec = self.codec
        has_template = layout.chat or (codec.tokenizer.chat_template and not layout.trained)
        if has_template and codec.template.is_rendered(text):
            refuse_template_arguments(arguments, "this prompt is rendered already")
            return {"form": "raw", "request": Request(codec.encode_all([text], markup=True), 0)}
        if layout.chat:
            return self.chat([{"role": "user", "content": text}], arguments, False)
        refuse_template_arguments(arguments, "this model reads a string as plain text")
        if layout.answer_tokens:
            return {"request": Request([self._opening(add_special_tokens) + codec.encode(text)], 0)}
        # To continue is to fill a gap at the end, and a space before it belongs to the next word.
        pieces = self._around_gaps([text, ""], self._opening(add_special_tokens))
        return {"texts": [text, ""], "request": Request(pieces[:1], 0, spaced=codec.gives_up_space(text))}

    def chat(self, given: Sequence[Mapping[str, object]], arguments: Arguments, continues: bool | str | None) -> Item:
        layout = self.layout
        codec = self.codec
        messages = plain_messages(given)
        begun = len(messages) > 1 and messages[-1]["role"] == "assistant"
        if continues and not begun:
            raise ValueError("continue_final_message needs a chat that ends with the assistant's message to somebody.")
        last = messages.pop() if begun and continues is not False else None
        item: Item = {} if last is None else {"begun": last["content"]}
        if not (layout.chat or (codec.tokenizer.chat_template and not layout.answer_tokens)):
            refuse_template_arguments(arguments, "this model has none, or was trained without it")
            prompt = codec.encode("\n\n".join(message["content"] for message in messages))
            return {**item, "request": Request([prompt], 0, begun=codec.encode_inner([item.get("begun", "")])[0])}
        codec.template.check(arguments)
        if last is not None:
            exchange = codec.template.exchange(messages, codec.template.answer_of(last), arguments)
            request = Request([codec.encode_stretches(exchange.prompt)], 0)
            request.begun = codec.encode_stretches(exchange.answer, inner=True)
            return {**item, "form": "raw", "request": request}
        request = Request([codec.encode_chat(messages, arguments)], 0)
        if arguments.get("tools"):  # only the tokenizer's own parser knows its calls, and ours would drop them
            return {"form": "raw", "tools": arguments["tools"], "request": request}
        return {"form": "reply", "request": request}
