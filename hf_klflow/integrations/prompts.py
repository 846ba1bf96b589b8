"""The prompts of a request to the server, as the pipeline would prepare them."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass

import jinja2

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.items import Item
from hf_klflow.generation.records import new_text
from hf_klflow.generation.sequence_state import Request
from hf_klflow.integrations.protocol import ChatBody, CompletionBody, Refusal
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.chat import Arguments, TemplateArgumentError
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout


@dataclass
class Prompt:
    item: Item
    decode: Callable[[list[int]], str]  # the text of the tokens that follow it

    @property
    def tokens(self) -> list[int]:
        return self.item["request"].prompt


class PromptReader:
    def __init__(self, pipe: KLFlowPipeline) -> None:
        self.pipe = pipe
        self.codec = TextCodec(pipe.tokenizer)
        self.layout = Layout.of(pipe.model.config)
        # A model that was trained on pairs without its template gets none.
        templated = pipe.tokenizer.chat_template and (self.layout.chat or not self.layout.answer_tokens)
        self.template: str = pipe.tokenizer.get_chat_template() if templated else ""

    def read(self, body: ChatBody | CompletionBody) -> list[Prompt]:
        if isinstance(body, ChatBody):
            prompts = [self._chat(body)]
            field = "messages"
        else:
            prompts = [self._completion(prompt) for prompt in body.prompt]
            field = "prompt"
        for prompt in prompts:
            tokens = prompt.item["request"].pieces[0]
            held = self.layout.length
            if len(prompt.tokens) >= held or self.layout.truncated(tokens) != tokens:
                message = f"The prompt has {len(prompt.tokens)} tokens, and this model holds {held} with its answer."
                raise Refusal(message, field, code="context_length_exceeded")
        return prompts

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
