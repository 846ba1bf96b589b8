"""Text to tokens and back, the same way in training and in the pipeline.

Users' text stays text: the spelling of a special token inside it is never read as that token.
"""

import contextlib
import copy
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import cast

import jinja2
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

# Marks, while a chat template renders, the special-token spellings that came from a message. U+FDD0 is a noncharacter.
_ESCAPE = "\ufdd0"
_SURROGATE = re.compile("[\ud800-\udfff]")
LONGEST_PIECE = 12  # tokens; byte-level ones can end within a character several times in a row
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
    if end_token(tokenizer) != end_token_id:
        raise ValueError(
            f"The tokenizer's end token has id {end_token(tokenizer)}, and the model was trained with id "
            f"{end_token_id}. Use the tokenizer that the model was trained with."
        )
    if size < config.canvas_layout.get("tokenizer_size", 0):
        raise ValueError(
            f"The tokenizer has {size:,} tokens, and the model was trained with one of "
            f"{config.canvas_layout['tokenizer_size']:,}. Use the tokenizer that the model was trained with."
        )


def start_token(tokenizer: PreTrainedTokenizerBase) -> int | None:
    """BERT's kind of tokenizer has other names for the two ends of a text."""
    candidates = (tokenizer.bos_token_id, tokenizer.cls_token_id, end_token(tokenizer))
    return next((token for token in candidates if token is not None), None)


def end_token(tokenizer: PreTrainedTokenizerBase) -> int | None:
    return tokenizer.sep_token_id if tokenizer.eos_token_id is None else tokenizer.eos_token_id


def plain_messages(messages: Sequence[Mapping[str, object]]) -> list[dict[str, str]]:
    """Messages whose content is a string. A list of text parts is joined."""
    plain = []
    for message in messages:
        content = message.get("content")
        if isinstance(content, list):
            parts = [part.get("text") if isinstance(part, Mapping) else part for part in content]
            if not all(isinstance(part, str) for part in parts):
                raise ValueError(f"This model reads only text, and a message holds {content!r:.120}.")
            content = "".join(map(str, parts))
        if not isinstance(content, str):
            raise ValueError("The content of each chat message must be a string, or a list of text parts.")
        plain.append(cast(dict[str, str], {**message, "content": content}))
    return plain


class TextCodec:
    def __init__(self, tokenizer: PreTrainedTokenizerBase) -> None:
        self.tokenizer = tokenizer
        special = {index for index, token in tokenizer.added_tokens_decoder.items() if token.special}
        self._special = special | set(tokenizer.all_special_ids)
        # SentencePiece-style tokenizers put a space before a text and take it off again. Inside a text that is
        # wrong, so there we work behind an anchor, and cut the anchor off.
        self._anchor, letter = self.encode("\n"), self.encode("a")
        self._keeps_spaces = "\n" in self.decode(self._anchor)  # WordPiece drops them, and puts its own between words
        self._adds_space = self.decode(self._anchor + letter) != self.decode(self._anchor) + self.decode(letter)
        self._before = self._anchor if self._keeps_spaces else letter
        self._before_text = self.decode(self._before)
        self._pieces: dict[int, str] = {}

    @cached_property
    def _literal(self) -> PreTrainedTokenizerBase:
        """`split_special_tokens` switches a tokenizer's state, under other threads' feet. So it gets a copy."""
        return copy.deepcopy(self.tokenizer)

    def _spells_special(self, text: str, tokens: list[int]) -> bool:
        found = self._special.intersection(tokens)
        return bool(found - {self.tokenizer.unk_token_id}) or (bool(found) and str(self.tokenizer.unk_token) in text)

    def encode_all(self, texts: Sequence[str], *, markup: bool = False) -> list[list[int]]:
        """Token ids for texts that stand alone. Only with `markup` are special tokens' spellings read as such."""
        for text in texts:
            if not text.isascii() and (bad := _SURROGATE.search(text)):
                raise ValueError(f"The text is not valid Unicode: it has {bad[0]!a} at character {bad.start() + 1}.")
        options = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
        encoded = self.tokenizer(list(texts), split_special_tokens=False, **options)["input_ids"] if texts else []
        return [
            self._literal(text, split_special_tokens=True, **options)["input_ids"]
            if not markup and self._spells_special(text, tokens)
            else tokens
            for text, tokens in zip(texts, encoded, strict=True)
        ]

    def frame(self) -> tuple[list[int], list[int]]:
        """The special tokens that the tokenizer puts before a text, and after it."""
        framed, plain = self.tokenizer("a")["input_ids"], self.encode("a")
        start = framed.index(plain[0]) if plain and plain[0] in framed else 0
        return framed[:start], framed[start + len(plain) :]

    def encode(self, text: str) -> list[int]:
        return self.encode_all([text])[0]

    def decode(self, tokens: Sequence[int], *, special: bool = False) -> str:
        return self.tokenizer.decode(list(tokens), skip_special_tokens=not special, clean_up_tokenization_spaces=False)

    def encode_inner(self, texts: Sequence[str], *, markup: bool = False) -> list[list[int]]:
        """Token ids for texts that follow other text."""
        plain = self.encode_all(texts, markup=markup)
        if not self._adds_space:
            return plain
        skip = len(self._anchor)
        anchored = self.encode_all(["\n" + text for text in texts], markup=markup)
        return [ids[skip:] if ids[:skip] == self._anchor else alone for ids, alone in zip(anchored, plain, strict=True)]

    def decode_inner(self, tokens: Sequence[int], *, special: bool = False) -> str:
        """The text of tokens that follow other text. With `special`, such tokens are spelt out."""
        return self.decode([*self._before, *tokens], special=special)[len(self._before_text) :]

    def decode_answer(self, tokens: Sequence[int]) -> str:
        """The same, without a space that only the tokenizer has put there."""
        return self.decode_inner(tokens) if self._keeps_spaces else self.decode(tokens)

    def pieces(self, tokens: Sequence[int]) -> Iterator[tuple[int, str]]:
        """The text of each token, or of the few that share a character, with the index after them."""
        start = 0
        for stop, token in enumerate(tokens, 1):
            if token not in self._pieces:
                self._pieces[token] = self.decode_inner([token])
            text = self._pieces[token] if stop == start + 1 else self.decode_inner(tokens[start:stop])
            if not text.endswith("\ufffd") or stop == len(tokens) or stop - start == LONGEST_PIECE:
                yield stop, text
                start = stop

    @cached_property
    def marks(self) -> list[int]:
        """The special tokens that frame, pad or hide text, and are never a part of it."""
        names = ("bos", "cls", "sep", "pad", "mask", "unk")
        return [token for name in names if (token := getattr(self.tokenizer, f"{name}_token_id")) is not None]

    @cached_property
    def _spellings(self) -> dict[int, str]:
        """The text of each ordinary token, where it follows other text."""
        tokens = [token for token in range(len(self.tokenizer)) if token not in self._special]
        rows = [[*self._before, token] for token in tokens]
        texts = self.tokenizer.batch_decode(rows, clean_up_tokenization_spaces=False)
        return {token: text[len(self._before_text) :] for token, text in zip(tokens, texts, strict=True)}

    def _spelt(self, fits: Callable[[str], object]) -> list[int]:
        """The tokens whose text `fits`, unless all do: then nothing would be left to write."""
        tokens = [token for token, text in self._spellings.items() if fits(text)]
        return tokens if len(tokens) < len(self._spellings) else []

    @cached_property
    def glued_tokens(self) -> list[int]:
        """The tokens that would join the word before them, and so cannot follow a space that was taken off."""
        return self._spelt(lambda text: not text[:1].isspace())

    @cached_property
    def spaced_tokens(self) -> list[int]:
        """The tokens that bring a space of their own. WordPiece's spaces are not its tokens'."""
        return self._spelt(lambda text: text[:1].isspace()) if self._keeps_spaces else []

    @cached_property
    def line_break_tokens(self) -> list[int]:
        return self._spelt(lambda text: "\n" in text or "\r" in text)

    @cached_property
    def blank_tokens(self) -> list[int]:
        return self._spelt(str.isspace)

    def gives_up_space(self, piece: str) -> bool:
        """Whether the text before a gap ends with a space that belongs to the next word.

        Most tokenizers join a space to the word after it. Some keep an indent whole, with a token for each depth.
        """
        spaces = piece[len(piece.rstrip(" ")) :]
        if len(spaces) < 2 or not self._keeps_spaces:
            return bool(spaces)
        return self.decode_inner(self.encode_inner([f"a\n{spaces}a"])[0][-1:]).startswith(" ")

    def encode_gaps(self, pieces: Sequence[str], fills: Sequence[str] = ()) -> tuple[list[list[int]], list[list[int]]]:
        """Token ids for the context around gaps and, in training, for the fills. A space may move into its gap."""
        moved = [" " * self.gives_up_space(piece) for piece in pieces[:-1]]
        context = [piece.removesuffix(space) for piece, space in zip(pieces, [*moved, ""], strict=True)]
        fills = [space + fill for space, fill in zip(moved, fills, strict=False)]
        return [self.encode(context[0]), *self.encode_inner(context[1:])], self.encode_inner(fills)

    def decode_fills(self, pieces: Sequence[str], fills: Sequence[Sequence[int]]) -> list[str]:
        """The text for each gap, without the space that `encode_gaps` moved into it."""
        pairs = zip(pieces, map(self.decode_inner, fills), strict=False)
        return [text.removeprefix(" " * self.gives_up_space(piece)) for piece, text in pairs]

    def _render(self, messages: Sequence[dict[str, str]]) -> str:
        template = None if self.tokenizer.chat_template else CHAT_TEMPLATE
        return self.tokenizer.apply_chat_template(
            list(messages), chat_template=template, tokenize=False, add_generation_prompt=True
        )

    def is_rendered(self, text: str) -> bool:
        """Whether the whole of `text` came from the chat template: it opens as a chat does, and ends by asking."""
        user = {"role": "user", "content": _ESCAPE}
        opening, *_, closing = self._render([user]).split(_ESCAPE)
        openings = [opening]
        with contextlib.suppress(jinja2.TemplateError):  # not every template takes a system message
            openings.append(self._render([{**user, "role": "system"}, user]).partition(_ESCAPE)[0])
        return bool(closing.strip()) and text.endswith(closing) and text.startswith(tuple(openings))

    def encode_chat(self, messages: Sequence[dict[str, str]]) -> list[int]:
        """Token ids of the prompt for the assistant's next turn."""
        specials = [token.content for token in self.tokenizer.added_tokens_decoder.values() if token.special]
        pattern = re.compile("|".join(map(re.escape, [_ESCAPE, *sorted(specials, key=len, reverse=True)])))
        escaped: list[str] = []

        def escape(match: re.Match[str]) -> str:
            escaped.append(match[0])
            return f"{_ESCAPE}{len(escaped) - 1}{_ESCAPE}"

        safe = [{**message, "content": pattern.sub(escape, message["content"])} for message in messages]
        first, *parts = self._render(safe).split(_ESCAPE)
        tokens = self.encode_all([first], markup=True)[0]
        for index, after in zip(parts[::2], parts[1::2], strict=True):
            tokens += self.encode_inner([escaped[int(index)]])[0] + self.encode_inner([after], markup=True)[0]
        return tokens
