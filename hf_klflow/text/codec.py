"""Text to tokens and back, the same way in training and in the pipeline.

Users' text stays text: the spelling of a control token inside it is never read as that token. The other special tokens
are words of the user's data, such as `<food>`, and are read and shown as any word is.
"""

import copy
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property

from tokenizers.models import WordPiece
from transformers import PreTrainedConfig, PreTrainedTokenizerBase

from hf_klflow.text.chat import Arguments, ChatTemplate, Message
from hf_klflow.text.cut_words import CutWord, word_at_end, word_at_start
from hf_klflow.text.escapes import Stretch, any_of
from hf_klflow.text.reasoning import marks_of
from hf_klflow.text.spacing import close_up, without_token_spaces
from hf_klflow.text.spellings import Spellings

_SURROGATE = re.compile("[\ud800-\udfff]")
_PLAIN = {"add_special_tokens": False, "return_attention_mask": False, "verbose": False}
_MARKS = ("bos", "cls", "sep", "pad", "mask", "unk")
LONGEST_PIECE = 12  # tokens; byte-level ones can end within a character several times in a row
NEAR = 400  # characters before a gap that can bear on its spaces
_RESIZE = "Use the tokenizer that the model was trained with, or call model.resize_token_embeddings(len(tokenizer))."


def _named_tokens(tokenizer: PreTrainedTokenizerBase, *names: str) -> list[int]:
    return [token for name in names if (token := getattr(tokenizer, f"{name}_token_id")) is not None]


def _are_spare(tokens: range, tokenizer: PreTrainedTokenizerBase) -> bool:
    """Whether text can do without these tokens. Gemma 3 1B has no row for its tokenizer's image token."""
    special = {index for index, token in tokenizer.added_tokens_decoder.items() if token.special}
    needed = _named_tokens(tokenizer, "eos", *_MARKS)
    return special.difference(needed).issuperset(tokens)


def check_tokenizer(tokenizer: PreTrainedTokenizerBase, config: PreTrainedConfig) -> None:
    """Refuses a tokenizer that cannot be the model's."""
    size = len(tokenizer)
    if size > config.vocab_size and not _are_spare(range(config.vocab_size, size), tokenizer):
        raise ValueError(f"The tokenizer has {size:,} tokens and the model only {config.vocab_size:,}. {_RESIZE}")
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


def check_unicode(text: str) -> None:
    if not text.isascii() and (bad := _SURROGATE.search(text)):
        raise ValueError(f"The text is not valid Unicode: it has {bad[0]!a} at character {bad.start() + 1}.")


def start_token(tokenizer: PreTrainedTokenizerBase) -> int | None:
    """BERT's kind of tokenizer has other names for the two ends of a text."""
    candidates = (tokenizer.bos_token_id, tokenizer.cls_token_id, end_token(tokenizer))
    return next((token for token in candidates if token is not None), None)


def end_token(tokenizer: PreTrainedTokenizerBase) -> int | None:
    return tokenizer.sep_token_id if tokenizer.eos_token_id is None else tokenizer.eos_token_id


class TextCodec:
    """With `vocab_size`, a text that needs a token beyond the model's embedding is refused."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, vocab_size: int | None = None) -> None:
        self.tokenizer = tokenizer
        self._template = ChatTemplate(tokenizer)
        self._skipped = {index: t.content for index, t in tokenizer.added_tokens_decoder.items() if t.special}
        self._special = self._skipped.keys() | set(tokenizer.all_special_ids)
        self._lacking = {token for token in self._special if vocab_size is not None and token >= vocab_size}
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

    @property
    def template(self) -> ChatTemplate:
        """A user may give the tokenizer another one at any time."""
        if self._template.own is not self.tokenizer.chat_template:
            self._template = ChatTemplate(self.tokenizer)
        return self._template

    def data_tokens(self, tokens: Collection[int]) -> set[int]:
        """Those of the tokens that are special, and yet words of the user's data."""
        special = self._skipped.keys() & tokens
        return special and special - self.template.control_tokens.keys()

    def _spells_control(self, text: str, tokens: list[int]) -> bool:
        found = self._special.intersection(tokens)
        found -= self.data_tokens(found)
        return bool(found - {self.tokenizer.unk_token_id}) or (bool(found) and str(self.tokenizer.unk_token) in text)

    def _spell_out(self, text: str, tokens: list[int]) -> list[int]:
        """Token ids in which control tokens are letters. `tokens` are those in which they are not."""
        words = {self._skipped[token]: token for token in self.data_tokens(tokens)}
        first, *rest = re.split(f"({any_of(words)})", text)
        spelt = self._literal(first, split_special_tokens=True, **_PLAIN)["input_ids"]
        for word, after in zip(rest[::2], self.encode_inner(rest[1::2]), strict=True):
            spelt += [words[word], *after]
        return spelt

    def encode_all(self, texts: Sequence[str], *, markup: bool = False) -> list[list[int]]:
        """Token ids for texts that stand alone. Only with `markup` are control tokens' spellings read as such."""
        for text in texts:
            check_unicode(text)
        encoded = self.tokenizer(list(texts), split_special_tokens=False, **_PLAIN)["input_ids"] if texts else []
        encoded = [
            self._spell_out(text, tokens) if not markup and self._spells_control(text, tokens) else tokens
            for text, tokens in zip(texts, encoded, strict=True)
        ]
        for tokens in encoded if self._lacking else ():
            if lacking := self._lacking.intersection(tokens):
                spelling = self.tokenizer.convert_ids_to_tokens(min(lacking))
                raise ValueError(f"The text has the token {spelling}, for which the model has no embedding. {_RESIZE}")
        return encoded

    def frame(self) -> tuple[list[int], list[int]]:
        """The special tokens that the tokenizer puts before a text, and after it."""
        framed = self.tokenizer("a")["input_ids"]
        plain = self.encode("a")
        start = framed.index(plain[0]) if plain and plain[0] in framed else 0
        return framed[:start], framed[start + len(plain) :]

    def encode(self, text: str) -> list[int]:
        return self.encode_all([text])[0]

    def without_controls(self, tokens: Sequence[int], *, reasoning: bool = False, data: bool = True) -> list[int]:
        """The tokens that a reader is shown. With `reasoning` its marks stay, and with `data` the data's tokens."""
        hidden = self._skipped.keys() & tokens
        hidden -= self.data_tokens(hidden) if data else set()
        if hidden and reasoning and (response := self.template.response_template):
            marks = marks_of(response)
            hidden = {token for token in hidden if self._skipped[token] not in marks}
        return [token for token in tokens if token not in hidden]

    def decode(self, tokens: Sequence[int], *, special: bool = False) -> str:
        shown = list(tokens) if special else self.without_controls(tokens)
        return self.tokenizer.decode(shown, skip_special_tokens=False, clean_up_tokenization_spaces=False)

    def encode_inner(self, texts: Sequence[str], *, markup: bool = False) -> list[list[int]]:
        """Token ids for texts that follow other text."""
        return self._behind("\n", texts, markup) if self._adds_space else self.encode_all(texts, markup=markup)

    def encode_joined(self, texts: Sequence[str]) -> list[list[int]]:
        """The same where no space may come between. XLM-R's tokenizer reads a line break as one, and so adds one."""
        if self._keeps_spaces or self.guesses_spaces:
            return self.encode_inner(texts)
        return self._behind("§", texts, markup=False)

    def _behind(self, anchor: str, texts: Sequence[str], markup: bool) -> list[list[int]]:
        own = self.encode(anchor)
        anchored = self.encode_all([anchor + text for text in texts], markup=markup)
        return [
            ids[len(own) :] if ids[: len(own)] == own else self.encode_all([text], markup=markup)[0]
            for ids, text in zip(anchored, texts, strict=True)
        ]

    def decode_inner(self, tokens: Sequence[int], *, special: bool = False) -> str:
        """The text of tokens that follow other text. With `special`, control tokens are spelt out."""
        return self.decode([*self._before, *tokens], special=special)[len(self._before_text) :]

    @cached_property
    def guesses_spaces(self) -> bool:
        """Whether the tokens do not tell where the spaces between words and marks were."""
        model = getattr(getattr(self.tokenizer, "backend_tokenizer", None), "model", None)
        return isinstance(model, WordPiece) or hasattr(self.tokenizer, "wordpiece_tokenizer")

    def respaced(self, text: str, before: str = "", after: str = "") -> str:
        """Decoded text as it is written between `before` and `after`. Only WordPiece's changes."""
        return close_up(text, before, after) if self.guesses_spaces else text

    def decode_answer(self, tokens: Sequence[int], *, special: bool = False) -> str:
        """The text of an answer, without a space that only the tokenizer has put there."""
        return self.respaced((self.decode_inner if self._keeps_spaces else self.decode)(tokens, special=special))

    def without_opening(self, reply: str) -> str:
        """A reply, which may be unfinished, less what its template writes before every answer."""
        # With a response template, the parser needs the opening marks.
        if self.template.response_template or not self.template.answer_opening:
            return reply
        opening = self.decode_answer(self.encode_inner([self.template.answer_opening], markup=True)[0])
        return "" if opening.startswith(reply) else reply.removeprefix(opening)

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
        return _named_tokens(self.tokenizer, *_MARKS)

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
    def spelt_forwards(self) -> Spellings:
        return Spellings(self._spellings)

    @cached_property
    def spelt_backwards(self) -> Spellings:
        return Spellings({token: text[::-1] for token, text in self._spellings.items()})

    @cached_property
    def glued_tokens(self) -> list[int]:
        """The tokens that would join the word before them, and so cannot follow a space that was taken off."""
        return self._spelt(lambda text: not text[:1].isspace())

    @cached_property
    def spaced_tokens(self) -> list[int]:
        """The tokens that bring a space of their own. WordPiece's spaces are not its tokens'."""
        return [] if self.guesses_spaces else self._spelt(lambda text: text[:1].isspace())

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
        return [self.encode(context[0]), *self.encode_joined(context[1:])], self.encode_joined(fills)

    def cut_word(self, before: str, after: str) -> CutWord:
        """What a fill between two texts writes again. A space before it counts as a part of its first word."""
        start, end = (
            word if self.tokenizer.unk_token_id not in self.encode(word) else ""
            for word in (word_at_end(before), word_at_start(after))
        )
        return CutWord(" " * self.gives_up_space(before[-NEAR:].removesuffix(start)) + start, end)

    def as_written(self, word: str) -> str:
        """A word as the model writes it. A tokenizer may change its case, or drop its accents."""
        return word[: len(word) - len(word.lstrip())] + self.decode_inner(self.encode_joined([word])[0]).strip()

    def encode_fill(self, before: str, fill: str) -> list[int]:
        """The tokens of a fill, with the space that `encode_gaps` moves into it."""
        return self.encode_joined([" " * self.gives_up_space(before[-NEAR:]) + fill])[0]

    def fitted(self, fill: str, before: str, after: str) -> str:
        """A decoded fill without the spaces that only its tokens have."""
        return without_token_spaces(self.respaced(fill, before, after), before, after)

    def without_cut_words(self, pieces: Sequence[str], keep_ends: bool) -> tuple[list[str], list[CutWord]]:
        """The text around gaps less the words that they cut, and those words. With `keep_ends`, their ends stay."""
        kept = list(pieces)
        words: list[CutWord] = []
        for gap in reversed(range(len(pieces) - 1)):  # a word between two gaps goes to the second
            words.insert(0, self.cut_word(kept[gap], kept[gap + 1]))
            kept[gap] = kept[gap].removesuffix(words[0].start)
            kept[gap + 1] = kept[gap + 1] if keep_ends else kept[gap + 1].removeprefix(words[0].end)
        return kept, words

    def decode_fills(
        self, pieces: Sequence[str], fills: Sequence[Sequence[int]], *, special: bool = False
    ) -> list[str]:
        """The text for each gap, without the space that `encode_gaps` moved into it."""
        texts = []
        before = ""
        for piece, fill, after in zip(pieces, fills, [*pieces[1:], ""], strict=False):
            text = self.decode_inner(fill, special=special).removeprefix(" " * self.gives_up_space(piece))
            texts.append(self.fitted(text, before + piece, after))
            before = (before + piece + texts[-1])[-NEAR:]
        return texts

    def encode_stretches(self, stretches: Sequence[Stretch], *, inner: bool = False) -> list[int]:
        """Token ids for a rendered chat, or with `inner` for a later part of one."""
        tokens: list[int] = []
        for index, (text, markup) in enumerate(stretches):
            tokens += (self.encode_inner if inner or index else self.encode_all)([text], markup=markup)[0]
        return tokens

    def encode_chat(self, messages: Sequence[Message], arguments: Arguments | None = None) -> list[int]:
        """Token ids of the prompt for the assistant's next turn. `arguments` go to the template."""
        return self.encode_stretches(self.template.prompt(messages, arguments or {}))
