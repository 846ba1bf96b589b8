"""How chat models mark their reasoning, and how it is told from the answer, with transformers' parser of responses."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from transformers import PreTrainedTokenizerBase
from transformers.utils.chat_parsing import ResponseParser

CONTENT = "content"
REASONING = "reasoning_content"
REASONING_KEYS = (REASONING, "thinking", "reasoning")  # of a message; transformers takes them for the same field
ResponseTemplate = dict[str, Any]  # transformers' format, for which it has no type


class Tags(NamedTuple):
    """What stands before and after reasoning that opens an answer, with the usual white space."""

    before: str
    after: str

    @property
    def opening(self) -> str:
        return self.before.strip()

    @property
    def closing(self) -> str:
        return self.after.strip()


THINK = Tags("<think>\n", "\n</think>\n\n")
_TAGS = (THINK, Tags("[THINK]", "[/THINK]"), Tags("<|channel>thought\n", "\n<channel|>"))


def _between(tags: Tags) -> ResponseTemplate:
    """Reasoning comes first or not at all. The prompt may have opened it already."""
    mark = re.escape(tags.opening)
    return {
        "start_anchor_pattern": rf"(?s)\A.*?(?={mark}\s*\Z|\Z)",
        "fields": {REASONING: {"open_pattern": rf"\A\s*{mark}", "close": tags.closing}, CONTENT: {}},
    }


def _in_channels(anchor: str, reasoning: str, close: str, content: str) -> ResponseTemplate:
    return {
        "start_anchor": anchor,
        "fields": {REASONING: {"open": reasoning, "close": close}, CONTENT: {"open": content}},
    }


# Formats in which the answer has a mark too, by a mark that the chat template or the added tokens hold.
_CHANNELS = {
    "<|channel|>": _in_channels(
        "<|start|>assistant", "<|channel|>analysis<|message|>", "<|end|>", "<|channel|>final<|message|>"
    ),
    "to=self": _in_channels("<|start|>assistant", "to=self<|message|>", "<|eom|>", "to=user<|message|>"),
    "<|content_thinking|>": _in_channels(
        "<|message_model|>", "<|content_thinking|>", "<|end_message|>", "<|content_text|>"
    ),
}


def reasoning_of(message: Mapping[str, object]) -> str:
    """The text of a message's field for reasoning, under any of its names."""
    return next((value for key in REASONING_KEYS if isinstance(value := message.get(key), str) and value.strip()), "")


def find_tags(text: str) -> Tags | None:
    """The tags that a chat template or a list of tokens holds."""
    return next((tags for tags in _TAGS if tags.opening in text or tags.closing in text), None)


def known_format(text: str) -> ResponseTemplate | None:
    """The format of reasoning whose marks a chat template or a list of tokens holds."""
    if tags := find_tags(text):
        return _between(tags)
    return next((template for mark, template in _CHANNELS.items() if mark in text), None)


def response_template(tokenizer: PreTrainedTokenizerBase) -> ResponseTemplate | None:
    """How this model marks its reasoning, if it does. Tool calls are left out."""
    own = getattr(tokenizer, "response_template", None) or {"fields": {}}
    name = next((name for name in REASONING_KEYS if name in own["fields"]), None)
    if name is None:
        return known_format(str(tokenizer.chat_template)) or known_format(" ".join(tokenizer.get_added_vocab()))
    fields = {REASONING: own["fields"][name], CONTENT: own["fields"].get(CONTENT, {})}
    return {**own, "fields": {field: {**rules, "optional": True} for field, rules in fields.items()}}


def marks_of(template: ResponseTemplate) -> str:
    """A text that spells every mark of a response. Where the answer has a channel, it starts a turn of its own too."""
    fields = template["fields"]
    return str(template if "open" in fields[CONTENT] else fields).replace("\\", "")


class ReasoningSplitter:
    """For the answer to one prompt. Both are texts in which the marks are spelt out."""

    def __init__(self, template: ResponseTemplate, prompt: str) -> None:
        self.parser = ResponseParser(template, prefix=prompt)
        self.texts = {REASONING: "", CONTENT: ""}
        self.read = 0  # characters that the parser has had
        self.found_a_field = False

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
