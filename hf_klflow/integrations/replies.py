"""The engine's events in OpenAI's forms: one whole reply, or the chunks of a stream."""

import collections
import time
import uuid
from collections.abc import AsyncIterator, Mapping

from hf_klflow.integrations.answers import Ending, Event
from hf_klflow.text.reasoning import CONTENT

Json = dict[str, object]


class Reply:
    """To one request for a chat completion, or else for a text completion."""

    def __init__(self, model: str, chat: bool, prompt_tokens: int, events: AsyncIterator[Event]) -> None:
        self.chat = chat
        self.prompt_tokens = prompt_tokens
        self.events = events
        self.endings: list[Ending] = []
        identifier = f"{'chatcmpl' if chat else 'cmpl'}-{uuid.uuid4().hex}"
        self.head: Json = {"id": identifier, "created": int(time.time()), "model": model}

    def _usage(self) -> Json:
        counts = {"prompt_tokens": self.prompt_tokens, "completion_tokens": sum(each.tokens for each in self.endings)}
        usage: Json = {**counts, "total_tokens": sum(counts.values())}
        if calls := sum(each.drafted[1] for each in self.endings):
            usage["tokens_per_call"] = round(sum(each.drafted[0] for each in self.endings) / calls, 3)
        return usage

    def _choice(self, index: int, key: str, message: Mapping[str, str | None], reason: str | None = None) -> Json:
        text = {key: message} if self.chat else {"text": message.get(CONTENT, "")}
        return {"index": index, **text, "logprobs": None, "finish_reason": reason}

    async def whole(self) -> Json:
        choices = {}
        texts = collections.defaultdict[int, dict[str, str]](dict)
        async for event in self.events:
            fields = texts[event.choice]
            if isinstance(event, Ending):
                message = {"role": "assistant", CONTENT: "", "refusal": None, **fields}
                choices[event.choice] = self._choice(event.choice, "message", message, event.reason)
                self.endings.append(event)
            else:
                fields[event.field] = fields.get(event.field, "") + event.text
        ordered = [choices[index] for index in sorted(choices)]
        kind = "chat.completion" if self.chat else "text_completion"
        return {**self.head, "object": kind, "choices": ordered, "usage": self._usage()}

    async def chunks(self, include_usage: bool) -> AsyncIterator[Json]:
        head = {**self.head, "object": "chat.completion.chunk" if self.chat else "text_completion"}
        head |= {"usage": None} if include_usage else {}
        begun = set()
        async for event in self.events:
            if self.chat and event.choice not in begun:
                begun.add(event.choice)
                yield {**head, "choices": [self._choice(event.choice, "delta", {"role": "assistant", CONTENT: ""})]}
            if isinstance(event, Ending):
                self.endings.append(event)
                yield {**head, "choices": [self._choice(event.choice, "delta", {}, event.reason)]}
            else:
                yield {**head, "choices": [self._choice(event.choice, "delta", {event.field: event.text})]}
        if include_usage:
            yield {**head, "choices": [], "usage": self._usage()}
