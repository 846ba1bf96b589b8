"""How one model lays out its canvases: its special tokens, and the widths of its slots."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

from transformers import PreTrainedConfig

from hf_klflow.text.canvas import ANSWER, GAP, PROMPT, TEXT, Canvas

_ALWAYS_SAVED = ("start_token_id", "end_token_id", "answer_tokens", "gap_tokens", "chat", "tokenizer_size")


@dataclass(frozen=True)
class Layout:
    """How a model was trained to be prompted. All but `length` is saved as `config.canvas_layout`.

    Attributes:
        length: The most positions on a canvas.
        start_token_id: Opens every text. `None` for a model that was trained on ready-made token ids.
        end_token_id: Ends a text, an answer or a fill, and fills the rest of a slot.
        answer_tokens: The width of an answer's slot. `None` for a model that continues its prompt.
        gap_tokens: The widest gap seen in training. `None` for a model that saw none.
        chat: Whether prompts went through the chat template.
        tokenizer_size: The number of tokens in the tokenizer, by which a wrong one is noticed.
        max_length: The most positions on a training canvas, where that was fewer than `length`.
        block_tokens: The widest slot for text in the flow. `None` is all that a canvas holds.
        lane_tokens: The widest lane seen in training. `None` for a model that saw none.
        empty_token_id: Stands for an empty prompt, where there is no start token.
        trained: False for a converted model that is still its parent.
        masked_share: The share of answers and gaps that training showed as the `confident` sampler meets them.
        prompt_dropout: The share that it showed without their prompt, for guidance.
        close_token_id: Follows a text with gaps, and an answer's slot. A masked parent predicts worse without it.
        drops_filler: Whether filler that `confident` has made final leaves the canvas, so that a gap closes up.
        single_line_gaps: Whether no fill in training held a line break. For `confident`, one then ends a fill.
        cached_gaps: Whether each gap is written from left to right, on a context that does not see the fill.
    """

    length: int
    start_token_id: int | None = None
    end_token_id: int | None = None
    answer_tokens: int | None = None
    gap_tokens: int | None = None
    chat: bool = False
    tokenizer_size: int = 0
    max_length: int | None = None
    block_tokens: int | None = None
    lane_tokens: int | None = None
    empty_token_id: int | None = None
    trained: bool = True
    masked_share: float = 0.0
    prompt_dropout: float = 0.0
    close_token_id: int | None = None
    drops_filler: bool = False
    single_line_gaps: bool = False
    cached_gaps: bool = False

    @classmethod
    def of(cls, config: PreTrainedConfig) -> "Layout":
        return cls(config.max_position_embeddings, **(config.canvas_layout or {}))

    def save_to(self, config: PreTrainedConfig) -> None:
        config.canvas_layout = {
            field.name: getattr(self, field.name)
            for field in fields(self)[1:]
            if field.name in _ALWAYS_SAVED or getattr(self, field.name) != field.default
        }

    def started(self, tokens: Sequence[int]) -> list[int]:
        """`tokens` behind exactly one start token."""
        if not tokens and self.start_token_id is None and self.empty_token_id is not None:
            return [self.empty_token_id]
        if self.start_token_id is None or (tokens and tokens[0] == self.start_token_id):
            return list(tokens)
        return [self.start_token_id, *tokens]

    @property
    def closing(self) -> list[int]:
        return [] if self.close_token_id is None else [self.close_token_id]

    @property
    def longest_prompt(self) -> int:
        """The most tokens in a prompt, its start token included. A continuation can drop that one."""
        if self.answer_tokens:
            return self.prompt_room + (self.start_token_id is not None)
        return self.length + (self.start_token_id is not None)

    @property
    def prompt_room(self) -> int:
        """The length to which a prompt is cut, so that it leaves its answer a slot of useful width."""
        slot = min(self.answer_tokens or self.length, max(1, self.length // 4))
        return max(1, self.length - 1 - slot - len(self.closing))

    def truncated(self, prompt: list[int]) -> list[int]:
        """The end of a prompt that is too long."""
        if len(self.started(prompt)) <= self.longest_prompt:
            return prompt
        return prompt[-(self.prompt_room if self.answer_tokens else self.length) :]

    def _slot(self, tokens: Sequence[int], width: int) -> list[int]:
        return [*tokens[:width], *[self.end_token_id or 0] * (width - len(tokens))]

    def next_block(self, context: Sequence[int], wanted: int, room: int) -> tuple[Sequence[int], int]:
        """Shares `room` between the latest context and a slot. Context goes only when the slot would be a sliver."""
        width = min(wanted, room - len(context))
        if width < min(wanted, max(1, room // 4)):
            width = min(wanted, max(1, room // 2))
        return context[max(0, len(context) + width - room) :], width

    def widest_block(self, given: int) -> int:
        """The widest slot for text after `given` tokens that is like those of training."""
        trained = self.max_length and max(self.max_length - given, self.max_length // 2)
        return self.block_tokens or trained or self.length

    def continuation(self, context: Sequence[int], wanted: int, target: Sequence[int] = ()) -> Canvas:
        """The canvas for up to `wanted` tokens after `context`. Text need not end within it."""
        context, width = self.next_block(context, min(wanted, self.widest_block(len(context))), self.length)
        return Canvas().give(context, TEXT).open(self._slot(target, width), TEXT)

    def answer(self, prompt: Sequence[int], written: Sequence[int], target: Sequence[int] = ()) -> Canvas:
        """The canvas for the next block of an answer, of which `written` exists already.

        The slot's width depends neither on the answer nor on the caller's budget. So it gives the length away in
        no training example, and no budget is new to the model.
        """
        prompt = self.started(prompt)
        room = self.length - len(prompt) - len(self.closing)
        written, width = self.next_block(written, self.answer_tokens or self.length, room)
        canvas = Canvas().give(prompt, PROMPT).give(written, ANSWER).open(self._slot(target, width), ANSWER)
        return canvas.give(self.closing, TEXT)

    def gap_width(self, given: int, gaps: int, wanted: int) -> int:
        """The widest slot, up to `wanted` and the trained width, at which `gaps` of them fit beside `given` tokens."""
        return min(wanted, self.gap_tokens or wanted, (self.length - given - len(self.closing)) // gaps)

    def described(self, description: list[int], line_break: list[int]) -> list[int]:
        """A model with `cached_gaps` reads a description as the first line of its text."""
        return description + line_break if description and self.cached_gaps else description

    def gaps(
        self,
        description: Sequence[int],
        pieces: Sequence[Sequence[int]],
        width: int,
        fills: Sequence[Sequence[int]] = (),
    ) -> Canvas:
        """The canvas with a slot between each two `pieces` of context."""
        start = pieces[0][:1] if self.cached_gaps else []
        canvas = Canvas().give(start, TEXT).give(description, PROMPT).give(pieces[0][len(start) :], TEXT)
        for index, piece in enumerate(pieces[1:]):
            canvas.open(self._slot(fills[index] if fills else (), width), GAP).give(piece, TEXT)
        return canvas if list(pieces[-1][-1:]) == self.closing else canvas.give(self.closing, TEXT)
