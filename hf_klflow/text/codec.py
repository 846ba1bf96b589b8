"""Text to tokens and back, the same way in training and in the pipeline.

Users' text stays text: the spelling of a special token inside it is never read as that token.
"""

import re
from collections.abc import Sequence

from transformers import PreTrainedConfig, PreTrainedTokenizerBase

# Marks, while a chat template renders, the special-token spellings that came from a message. U+FDD0 is a noncharacter.
_ESCAPE = "\ufdd0"
_SURROGATE = re.compile("[\ud800-\udfff]")
# For a tokenizer that has none. Models have been trained with it, so it cannot change.
CHAT_TEMPLATE = (
    "{% for message in messages %}{{ message['role'] | capitalize }}: {{ message['content'] }}\n{% endfor %}"
    "{% if add_generation_prompt %}Assistant:{% endif %}"
)


def check_tokenizer(tokenizer: PreTrainedTokenizerBase, config: PreTrainedConfig) -> None:
    """Refuses a tokenizer that cannot be the model's."""
    size = len(tokenizer)
    if size > config.vocab_size:
        raise ValueError(
            f"The tokenizer has {size:,} tokens and the model only {config.vocab_size:,}. Use the tokenizer that the "
            "model was trained with, or call model.resize_token_embeddings(len(tokenizer))."
        )
    end_token_id = (config.canvas_layout or {}).get("end_token_id")
    if end_token_id is None:
        return
    if tokenizer.eos_token_id != end_token_id:
        raise ValueError(
            f"The tokenizer's end token has id {tokenizer.eos_token_id}, and the model was trained with id "
            f"{end_token_id}. Use the tokenizer that the model was trained with."
        )
    if size < config.canvas_layout.get("tokenizer_size", 0):
        raise ValueError(
            f"The tokenizer has {size:,} tokens, and the model was trained with one of "
            f"{config.canvas_layout['tokenizer_size']:,}. Use the tokenizer that the model was trained with."
        )


class TextCodec:
    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        # SentencePiece-style tokenizers put a space before a text and take it off again. Inside a text that is
        # wrong, so there we work behind an anchor, and cut the anchor off.
        self._anchor = self.encode("\n")
        self._anchor_text = self.decode(self._anchor)
        self._adds_space = self.decode(self._anchor + self.encode("a")) != self._anchor_text + self.decode(
            self.encode("a")
        )

    def encode_all(self, texts: Sequence[str], *, markup: bool = False) -> list[list[int]]:
        """Token ids for texts that stand alone. Only with `markup` are special tokens' spellings read as such."""
        for text in texts:
            if not text.isascii() and (bad := _SURROGATE.search(text)):
                raise ValueError(f"The text is not valid Unicode: it has {bad[0]!a} at character {bad.start() + 1}.")
        options = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
        return self.tokenizer(list(texts), split_special_tokens=not markup, **options)["input_ids"] if texts else []

    def encode(self, text: str) -> list[int]:
        return self.encode_all([text])[0]

    def decode(self, tokens: Sequence[int]) -> str:
        return self.tokenizer.decode(list(tokens), skip_special_tokens=True, clean_up_tokenization_spaces=False)

    def encode_inner(self, texts: Sequence[str], *, markup: bool = False) -> list[list[int]]:
        """Token ids for texts that follow other text."""
        plain = self.encode_all(texts, markup=markup)
        if not self._adds_space:
            return plain
        skip = len(self._anchor)
        anchored = self.encode_all(["\n" + text for text in texts], markup=markup)
        return [ids[skip:] if ids[:skip] == self._anchor else alone for ids, alone in zip(anchored, plain, strict=True)]

    def decode_inner(self, tokens: Sequence[int]) -> str:
        """The text of tokens that follow other text."""
        return self.decode([*self._anchor, *tokens])[len(self._anchor_text) :]

    def encode_gaps(self, pieces: Sequence[str], fills: Sequence[str] = ()) -> tuple[list[list[int]], list[list[int]]]:
        """Token ids for the context around gaps and, in training, for the fills.

        Tokenizers join a space to the word after it, so a space before a gap moves into the gap.
        """
        context = [piece.removesuffix(" ") for piece in pieces[:-1]] + [pieces[-1]]
        fills = [" " * piece.endswith(" ") + fill for piece, fill in zip(pieces, fills, strict=False)]
        return [self.encode(context[0]), *self.encode_inner(context[1:])], self.encode_inner(fills)

    def decode_fills(self, pieces: Sequence[str], fills: Sequence[Sequence[int]]) -> list[str]:
        """The text for each gap, without the space that `encode_gaps` moved into it."""
        texts = [self.decode_inner(fill) for fill in fills]
        return [text.removeprefix(" " * piece.endswith(" ")) for piece, text in zip(pieces, texts, strict=False)]

    def encode_chat(self, messages: Sequence[dict[str, str]]) -> list[int]:
        """Token ids of the prompt for the assistant's next turn."""
        specials = [token.content for token in self.tokenizer.added_tokens_decoder.values() if token.special]
        pattern = re.compile("|".join(map(re.escape, [_ESCAPE, *sorted(specials, key=len, reverse=True)])))
        escaped: list[str] = []

        def escape(match: re.Match[str]) -> str:
            escaped.append(match[0])
            return f"{_ESCAPE}{len(escaped) - 1}{_ESCAPE}"

        safe = [{**message, "content": pattern.sub(escape, message["content"])} for message in messages]
        template = None if self.tokenizer.chat_template else CHAT_TEMPLATE
        text = self.tokenizer.apply_chat_template(
            safe, chat_template=template, tokenize=False, add_generation_prompt=True
        )
        first, *parts = text.split(_ESCAPE)
        tokens = self.encode_all([first], markup=True)[0]
        for index, after in zip(parts[::2], parts[1::2], strict=True):
            tokens += self.encode_inner([escaped[int(index)]])[0] + self.encode_inner([after], markup=True)[0]
        return tokens
