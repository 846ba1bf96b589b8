"""From a row of a dataset to the tokens that the parent is to answer."""

from collections.abc import Mapping, Sequence
from typing import Any

from transformers import PreTrainedTokenizerBase
from transformers.utils import logging

from hf_klflow.text.chat import plain_messages
from hf_klflow.text.codec import TextCodec

logger = logging.get_logger("transformers.hf_klflow")

COLUMNS = ("input_ids", "messages", "prompt", "text")


class PromptEncoder:
    """A prompt goes through the chat template, if any, a text is continued, and a chat loses its last answer."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase | None, vocab_size: int, longest: int) -> None:
        self.codec = None if tokenizer is None else TextCodec(tokenizer, vocab_size)
        self.vocab_size = vocab_size
        self.longest = longest

    def __call__(self, row: object, number: int) -> list[int]:
        fields: Mapping[str, Any] = row if isinstance(row, Mapping) else {"prompt": row}
        column = next((name for name in COLUMNS if fields.get(name) is not None), None)
        if column is None:
            raise ValueError(f"Row {number} has the columns {list(fields)}, and needs one of {', '.join(COLUMNS)}.")
        value = fields[column]
        tokens = [int(token) for token in value] if column == "input_ids" else self._encode(value, column, number)
        if not tokens or not all(0 <= token < self.vocab_size for token in tokens):
            raise ValueError(f"Row {number} is empty, or has a token beyond the parent's {self.vocab_size:,}.")
        if len(tokens) > self.longest:
            logger.warning_once(f"Prompts of more than {self.longest:,} tokens lose their start. See max_length.")
        return tokens[-self.longest :]

    def _encode(self, value: object, column: str, number: int) -> list[int]:
        if (codec := self.codec) is None:
            raise ValueError("Prompts need the parent's tokenizer. Pass it as processing_class.")
        has_template = bool(codec.tokenizer.chat_template)
        if isinstance(value, str):
            if has_template and codec.template.is_rendered(value):
                return codec.encode_all([value], markup=True)[0]
            if column == "text" or not has_template:
                return codec.frame()[0] + codec.encode(value)
            value = [{"role": "user", "content": value}]
        if not (isinstance(value, Sequence) and all(isinstance(each, Mapping) and "role" in each for each in value)):
            raise ValueError(f"Row {number} holds {value!r:.60}, which is no text and no list of chat messages.")
        messages = plain_messages(value)
        while messages and messages[-1]["role"] == "assistant":
            messages.pop()
        if has_template and messages:
            return codec.encode_chat(messages)
        return codec.frame()[0] + codec.encode("\n\n".join(message["content"] for message in messages))
