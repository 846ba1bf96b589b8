"""The prompts of a request to the server, as the pipeline would prepare them."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

import jinja2

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.gaps.searched import REACH
from hf_klflow.generation.gaps.state import has_gaps
from hf_klflow.generation.items import Item, ItemMaker
from hf_klflow.generation.records import new_text
from hf_klflow.generation.sequence_state import Request
from hf_klflow.integrations.protocol import AnyBody, ChatBody, CompletionBody, Refusal
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.chat import Arguments, TemplateArgumentError
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

CHARACTERS_PER_TOKEN = 32  # no real text has more on average, so a longer prompt is refused without being tokenized


@dataclass
class Prompt:
    item: Item
    decode: Callable[[list[int]], str]  # the text of the tokens that follow it

    @property
    def is_gap(self) -> bool:
        return has_gaps(self.item["request"])

    @property
    def token_count(self) -> int:
        request = self.item["request"]
        return sum(map(len, request.pieces)) if self.is_gap else len(request.prompt)


class PromptReader:
    def __init__(self, pipe: KLFlowPipeline) -> None:
        self.pipe = pipe
        self.codec = TextCodec(pipe.tokenizer)
        self.layout = Layout.of(pipe.model.config)
        # A model that was trained on pairs without its template gets none.
        templated = pipe.tokenizer.chat_template and (self.layout.chat or not self.layout.answer_tokens)
        self.template: str = pipe.tokenizer.get_chat_template() if templated else ""

    def read(self, body: AnyBody) -> list[Prompt]:
        if isinstance(body, ChatBody):
            self._check_characters(sum(len(str(message.content)) for message in body.messages), "messages")
            return [self._fitting(self._chat(body), "messages")]
        # At the end of a file, a model that was trained on gaps alone still fills one.
        if body.asks_for_fill or (body.suffix is not None and self.layout.cached_gaps):
            return [self._gap(body, prompt) for prompt in body.prompt]
        for prompt in body.prompt:
            self._check_characters(len(prompt), "prompt")
        return [self._fitting(self._completion(prompt), "prompt") for prompt in body.prompt]

    def _too_long(self, size: str, field: str) -> Refusal:
        message = f"The prompt has {size}, and this model holds {self.layout.length} tokens with its answer."
        return Refusal(message, field, code="context_length_exceeded")

    def _check_characters(self, count: int, field: str) -> None:
        if count > CHARACTERS_PER_TOKEN * self.layout.length:
            raise self._too_long(f"{count:,} characters", field)

    def _fitting(self, prompt: Prompt, field: str) -> Prompt:
        tokens = prompt.item["request"].pieces[0]
        if prompt.token_count >= self.layout.length or self.layout.truncated(tokens) != tokens:
            raise self._too_long(f"{prompt.token_count} tokens", field)
        return prompt

    def _gap(self, body: CompletionBody, before: str | list[int]) -> Prompt:
        is_masked = (self.pipe.model.config.parent or {}).get("kind") == "masked"
        if not (is_masked or self.layout.gap_tokens):
            raise Refusal("This model cannot fill gaps, so it takes no suffix. Serve bundled-infill.", "suffix")
        if not isinstance(before, str):
            raise Refusal("With a suffix, the prompt must be text and not token ids.", "prompt")
        if body.frequency_penalty or body.presence_penalty:
            raise Refusal("A fill takes repetition_penalty, and neither of OpenAI's two penalties.", "suffix")
        item = ItemMaker(self.codec, self.layout).gaps([before[-REACH:], (body.suffix or "")[:REACH]], "", None)
        return Prompt(item, self.codec.decode_inner)

    def _preprocess(self, given: object, arguments: Arguments | None = None) -> Prompt:
        try:
            item = self.pipe.preprocess(given, gap_marker=None, chat_template_kwargs=arguments)
        except TemplateArgumentError as error:
            raise Refusal(str(error), "chat_template_kwargs") from error
        except (jinja2.TemplateError, TypeError) as error:  # a template that meets a value of another type
            raise Refusal(f"The model's chat template refuses these messages: {error}", "messages") from error
        return Prompt(item, functools.partial(new_text, self.codec, item))

    def _completion(self, given: str | list[int]) -> Prompt:
        if isinstance(given, str):
            return self._preprocess(given)
        for token in given:
            check_integer("A token id in prompt", token, 0, self.pipe.model.config.vocab_size - 1)
        decode = self.codec.decode_answer if self.layout.answer_tokens else self.codec.decode_inner
        return Prompt({"given": given, "request": Request([given], 0)}, decode)

    def _chat(self, body: ChatBody) -> Prompt:
        messages = [message.model_dump() for message in body.messages]
        knows_developer = re.search("""["']developer["']""", self.template)  # OpenAI's newer name for "system"
        for message in messages:
            if message["role"] == "developer" and not knows_developer:
                message["role"] = "system"
        return self._preprocess(messages, body.chat_template_kwargs)
