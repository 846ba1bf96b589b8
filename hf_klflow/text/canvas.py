"""Where prompts, answers, gaps and fillers sit. Training and generation both build their input here.

    continuation   <start> context [ text ... ]
    answer         <start> prompt [ answer <end> <end> ... ]
    gaps           description <start> context [ fill <end> ... ] context [ fill <end> ... ] context

Brackets are slots: the open positions, which the model writes. What a slot holds ends at its first end token, and
the same token is the filler, so the model chooses a length by choosing where the filler starts. Parts are told apart
by a role for each position rather than by separator tokens: any tokenizer will do, and no text can forge one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedConfig

TEXT, PROMPT, ANSWER, GAP = range(4)
NUM_ROLES = 4
IGNORE = -100


@dataclass
class Canvas:
    """One sequence. In training the slots hold their targets; in generation, anything."""

    tokens: list[int] = field(default_factory=list)
    roles: list[int] = field(default_factory=list)
    slots: list[slice] = field(default_factory=list)

    def give(self, tokens: Sequence[int], role: int) -> "Canvas":
        self.tokens += tokens
        self.roles += [role] * len(tokens)
        return self

    def open(self, tokens: Sequence[int], role: int) -> "Canvas":
        self.slots.append(slice(len(self.tokens), len(self.tokens) + len(tokens)))
        return self.give(tokens, role)

    @property
    def count(self) -> int:
        """The number of open positions."""
        return sum(slot.stop - slot.start for slot in self.slots)

    def features(self) -> dict[str, list[int]]:
        """The model's inputs for this sequence."""
        labels = [IGNORE] * len(self.tokens)
        for slot in self.slots:
            labels[slot] = self.tokens[slot]
        return {"input_ids": self.tokens, "labels": labels, "role_ids": self.roles}


def collate(rows: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
    """Pads features on the right. Padding is known by the mask alone, so no pad token is needed."""
    length = max(len(row["input_ids"]) for row in rows)
    rows = [{"attention_mask": [1] * len(row["input_ids"]), **row} for row in rows]
    for row in rows:
        if len(row.get("labels", row["input_ids"])) != len(row["input_ids"]):
            raise ValueError(
                f"A row has {len(row['input_ids'])} input_ids and {len(row['labels'])} labels. Put prompt and answer "
                "in input_ids, with the label -100 at each token of the prompt."
            )
    batch = {
        name: torch.tensor([[*row[name], *[padding] * (length - len(row[name]))] for row in rows], device="cpu")
        for name, padding in (("input_ids", 0), ("attention_mask", 0), ("labels", IGNORE), ("role_ids", TEXT))
        if name in rows[0]
    }
    if "noise_seed" in rows[0]:
        batch["noise_seed"] = torch.tensor([row["noise_seed"] for row in rows], device="cpu")
    return batch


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
    """

    length: int
    start_token_id: int | None = None
    end_token_id: int | None = None
    answer_tokens: int | None = None
    gap_tokens: int | None = None
    chat: bool = False
    tokenizer_size: int = 0

    @classmethod
    def of(cls, config: PreTrainedConfig) -> "Layout":
        return cls(config.max_position_embeddings, **(config.canvas_layout or {}))

    def save_to(self, config: PreTrainedConfig) -> None:
        config.canvas_layout = {name: value for name, value in vars(self).items() if name != "length"}

    def started(self, tokens: Sequence[int]) -> list[int]:
        """`tokens` behind exactly one start token."""
        if self.start_token_id is None or (tokens and tokens[0] == self.start_token_id):
            return list(tokens)
        return [self.start_token_id, *tokens]

    @property
    def longest_prompt(self) -> int:
        """The most tokens in a prompt, its start token included. A continuation can drop that one."""
        if self.answer_tokens:
            return self.prompt_room + (self.start_token_id is not None)
        return self.length + (self.start_token_id is not None)

    @property
    def prompt_room(self) -> int:
        """The length to which a prompt is cut, so that it leaves its answer a slot of useful width."""
        return max(1, self.length - 1 - min(self.answer_tokens or self.length, max(1, self.length // 4)))

    def _slot(self, tokens: Sequence[int], width: int) -> list[int]:
        return [*tokens[:width], *[self.end_token_id or 0] * (width - len(tokens))]

    def _next_block(self, context: Sequence[int], wanted: int, room: int) -> tuple[Sequence[int], int]:
        """Shares `room` between the latest context and a slot. Context goes only when the slot would be a sliver."""
        width = min(wanted, room - len(context))
        if width < min(wanted, max(1, room // 4)):
            width = min(wanted, max(1, room // 2))
        return context[max(0, len(context) + width - room) :], width

    def continuation(self, context: Sequence[int], wanted: int, target: Sequence[int] = ()) -> Canvas:
        """The canvas for up to `wanted` tokens after `context`. Text need not end within it."""
        context, width = self._next_block(context, wanted, self.length)
        return Canvas().give(context, TEXT).open(self._slot(target, width), TEXT)

    def answer(self, prompt: Sequence[int], written: Sequence[int], target: Sequence[int] = ()) -> Canvas:
        """The canvas for the next block of an answer, of which `written` exists already.

        The slot's width depends neither on the answer nor on the caller's budget. So it gives the length away in
        no training example, and no budget is new to the model.
        """
        prompt = self.started(prompt)
        written, width = self._next_block(written, self.answer_tokens or self.length, self.length - len(prompt))
        return Canvas().give(prompt, PROMPT).give(written, ANSWER).open(self._slot(target, width), ANSWER)

    def gap_width(self, given: int, gaps: int, wanted: int) -> int:
        """The widest slot, up to `wanted` and the trained width, at which `gaps` of them fit beside `given` tokens."""
        return min(wanted, self.gap_tokens or wanted, (self.length - given) // gaps)

    def gaps(
        self,
        description: Sequence[int],
        pieces: Sequence[Sequence[int]],
        width: int,
        fills: Sequence[Sequence[int]] = (),
    ) -> Canvas:
        """The canvas with a slot between each two `pieces` of context."""
        canvas = Canvas().give(description, PROMPT).give(pieces[0], TEXT)
        for index, piece in enumerate(pieces[1:]):
            canvas.open(self._slot(fills[index] if fills else (), width), GAP).give(piece, TEXT)
        return canvas
