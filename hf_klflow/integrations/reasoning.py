"""Tells a chat model's reasoning from its answer while it writes, with transformers' parser of responses."""

import re
from typing import Any

from transformers import PreTrainedTokenizerBase
from transformers.utils.chat_parsing import ResponseParser

from hf_klflow.text.codec import TextCodec

CONTENT, REASONING = "content", "reasoning_content"
ResponseTemplate = dict[str, Any]  # transformers' format, for which it has no type


def _between(opening: str, closing: str) -> ResponseTemplate:
    """Reasoning comes first or not at all. The prompt may have opened it already."""
    mark = re.escape(opening)
    return {
        "start_anchor_pattern": rf"(?s)\A.*?(?={mark}\s*\Z|\Z)",
        "fields": {REASONING: {"open_pattern": rf"\A\s*{mark}", "close": closing}, CONTENT: {}},
    }


# For a tokenizer without a `response_template`, by a mark that its chat template or its added tokens hold.
_KNOWN: dict[str, ResponseTemplate] = {
    "</think>": _between("<think>", "</think>"),
    "[/THINK]": _between("[THINK]", "[/THINK]"),
    "<channel|>": _between("<|channel>thought", "<channel|>"),
    "<|channel|>": {
        "start_anchor": "<|start|>assistant",
        "fields": {
            REASONING: {"open": "<|channel|>analysis<|message|>", "close": "<|end|>"},
            CONTENT: {"open": "<|channel|>final<|message|>"},
        },
    },
}


def response_template(tokenizer: PreTrainedTokenizerBase) -> ResponseTemplate | None:
    """How this model marks its reasoning, if it does. Tool calls are not parsed, since no request has tools."""
    own = getattr(tokenizer, "response_template", None) or {"fields": {}}
    name = next((name for name in (REASONING, "thinking", "reasoning") if name in own["fields"]), None)
    if name is not None:
        fields = {REASONING: own["fields"][name], CONTENT: own["fields"].get(CONTENT, {})}
        return {**own, "fields": {field: {**rules, "optional": True} for field, rules in fields.items()}}
    marks = f"{tokenizer.chat_template} {tokenizer.get_added_vocab().keys()}"
    return next((template for mark, template in _KNOWN.items() if mark in marks), None)


class ReasoningSplitter:
    """For the answer to one prompt."""

    def __init__(self, template: ResponseTemplate, codec: TextCodec, prompt: list[int]) -> None:
        self.codec, self.parser = codec, ResponseParser(template, prefix=codec.decode(prompt, special=True))
        marks = str(template["fields"]).replace("\\", "")
        added = codec.tokenizer.added_tokens_decoder
        self.hidden = {index for index, token in added.items() if token.special and token.content not in marks}
        self.texts = {REASONING: "", CONTENT: ""}
        self.read = 0  # characters that the parser has had
        self.found_a_field = False

    def decode(self, tokens: list[int]) -> str:
        """The only special tokens that are spelt out are the marks."""
        return self.codec.decode_inner([token for token in tokens if token not in self.hidden], special=True)

    def split(self, text: str, finished: bool) -> dict[str, str]:
        """The two fields of `text`, which only grows from call to call. So do they."""
        events = self.parser.feed(text[self.read :]) + (self.parser.finalize()[1] if finished else [])
        self.read = len(text)
        self.found_a_field |= bool(events)
        for event in events:
            if event["type"] == "region_chunk":
                self.texts[event["field"]] += event["text"]
        if finished and not self.found_a_field:  # a template that has a mark for the answer drops text without it
            self.texts[CONTENT] = text
        return {REASONING: self.texts[REASONING].strip(), CONTENT: self.texts[CONTENT].lstrip()}
