"""Where prompts, answers, gaps and fillers sit. Training and generation both build their input here.

    continuation   <start> context [ text ... ]
    answer         <start> prompt [ answer <end> <end> ... ]
    gaps           description <start> context [ fill <end> ... ] context [ fill <end> ... ] context

Brackets are slots: the open positions, which the model writes. What a slot holds ends at its first end token, and
the same token is the filler, so the model chooses a length by choosing where the filler starts. Parts are told apart
by a role for each position rather than by separator tokens: any tokenizer will do, and no text can forge one.
"""

from bisect import bisect_left
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

TEXT, PROMPT, ANSWER, GAP = range(4)
NUM_ROLES = 4
IGNORE = -100
# Values of `Canvas.steps`, besides 0 and the step numbers of lanes.
IN_ORDER, MASKED, UNMASKED = -1, -2, -3
_PADDING = {"input_ids": 0, "attention_mask": 0, "labels": IGNORE, "role_ids": TEXT, "step_ids": 0}


@dataclass
class Canvas:
    """One sequence. In training the slots hold their targets; in generation, anything.

    `steps` says when each position is written: 0 if it is given or the flow writes it, n if a lane writes it in its
    n-th step, and `IN_ORDER` if it is context that a causal network learns from left to right. In a slot as the
    `confident` sampler meets it, a position is `MASKED` or `UNMASKED`.
    """

    tokens: list[int] = field(default_factory=list)
    roles: list[int] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    steps: list[int] = field(default_factory=list)
    slots: list[slice] = field(default_factory=list)

    def give(self, tokens: Sequence[int], role: int) -> "Canvas":
        self.tokens += tokens
        self.roles += [role] * len(tokens)
        self.labels += [IGNORE] * len(tokens)
        self.steps += [0] * len(tokens)
        return self

    def open(self, tokens: Sequence[int], role: int) -> "Canvas":
        self.slots.append(slice(len(self.tokens), len(self.tokens) + len(tokens)))
        self.give(tokens, role).labels[self.slots[-1]] = tokens
        return self

    def as_lanes(self, end: int | None = None) -> "Canvas":
        """Makes a lane of each slot. What follows the first `end` in one is filler, which is not scored."""
        for slot in self.slots:
            tokens = self.tokens[slot]
            self.steps[slot] = range(1, len(tokens) + 1)
            if end in tokens:
                self.leave_unscored(slot.start + tokens.index(end) + 1, slot.stop)
        return self

    def without_filler(self, end: int) -> "Canvas":
        """Each slot holds its text and one `end`, which a slot that was full gains."""
        canvas = Canvas()
        done = 0
        for slot in self.slots:
            tokens = [*self.tokens[slot], end]
            canvas._give_from(self, done, slot.start).open(tokens[: tokens.index(end) + 1], GAP)
            done = slot.stop
        return canvas._give_from(self, done, len(self.tokens))

    def _give_from(self, other: "Canvas", start: int, stop: int) -> "Canvas":
        for token, role in zip(other.tokens[start:stop], other.roles[start:stop], strict=True):
            self.give([token], role)
        return self

    @property
    def open_positions(self) -> list[int]:
        return [position for slot in self.slots for position in range(slot.start, slot.stop)]

    def mask(self, blanks: Collection[int]) -> "Canvas":
        """Leaves the positions `blanks` to be predicted, and shows the rest of the slots."""
        for position in self.open_positions:
            self.steps[position] = MASKED if position in blanks else UNMASKED
            if position not in blanks:
                self.labels[position] = IGNORE
        return self

    def without_prompt(self, start: int | None, close: int | None = None) -> "Canvas":
        """The same slots without the prompt or the description, or where there is none, without the text around them.

        The tokens that `start` and `close` every text stay.
        """
        dropped = PROMPT if PROMPT in self.roles else TEXT
        kept = {*self.open_positions, *(position for position, role in enumerate(self.roles) if role != dropped)}
        kept |= {
            position for position, mark in ((0, start), (len(self.tokens) - 1, close)) if self.tokens[position] == mark
        }
        return self._only(sorted(kept))

    def without_known_filler(self, end: int | None) -> "Canvas":
        """Each gap of a masked canvas ends before its first filler that is shown."""
        dropped: set[int] = set()
        for slot in self.slots:
            places = range(slot.start, slot.stop)
            shown = (at for at in places if (self.tokens[at], self.steps[at], self.roles[at]) == (end, UNMASKED, GAP))
            dropped.update(range(next(shown, slot.stop), slot.stop))
        return self._only([position for position in range(len(self.tokens)) if position not in dropped])

    def _only(self, positions: list[int]) -> "Canvas":
        """A canvas of these positions, which are in order."""
        tokens, roles, labels, steps = (
            [values[at] for at in positions] for values in (self.tokens, self.roles, self.labels, self.steps)
        )
        slots = [slice(bisect_left(positions, slot.start), bisect_left(positions, slot.stop)) for slot in self.slots]
        return Canvas(tokens, roles, labels, steps, slots)

    def leave_unscored(self, start: int, stop: int) -> None:
        self.labels[start:stop] = [IGNORE] * (stop - start)

    def cut_after_labels(self) -> None:
        length = max(index for index, label in enumerate(self.labels) if label != IGNORE) + 1
        for values in (self.tokens, self.roles, self.labels, self.steps):
            del values[length:]
        self.slots = [slice(slot.start, min(slot.stop, length)) for slot in self.slots if slot.start < length]

    def learn_context(self, start: int) -> "Canvas":
        """Also scores the given tokens from `start` up to the first slot, from left to right."""
        span = slice(start, self.slots[0].start if self.slots else len(self.tokens))
        self.labels[span] = self.tokens[span]
        self.steps[span] = [IN_ORDER] * len(self.tokens[span])
        return self

    def at_step(self, step: int, ahead: int = 1) -> "Canvas":
        """What a network with full attention sees in a step: earlier tokens are given, and the others blank.

        The tokens of this step are scored, and those of the next `ahead - 1`.
        """
        labels = [
            label if step <= own < step + ahead else IGNORE for label, own in zip(self.labels, self.steps, strict=True)
        ]
        return replace(self, labels=labels, steps=[own * (own >= step) for own in self.steps])

    @property
    def count(self) -> int:
        """The number of open positions."""
        return sum(slot.stop - slot.start for slot in self.slots)

    def features(self) -> dict[str, list[int]]:
        """The model's inputs for this sequence."""
        clocks = {"step_ids": self.steps} if any(self.steps) else {}
        return {"input_ids": self.tokens, "labels": self.labels, "role_ids": self.roles, **clocks}


def collate(rows: Sequence[Mapping[str, Any]], multiple: int = 1) -> dict[str, Tensor]:
    """Pads features on the right, to a `multiple`. Padding is known by the mask alone, so no pad token is needed."""
    length = -(-max(len(row["input_ids"]) for row in rows) // multiple) * multiple
    usual = {"attention_mask": 1} | ({"step_ids": 0} if any("step_ids" in row for row in rows) else {})
    rows = [{**{name: [value] * len(row["input_ids"]) for name, value in usual.items()}, **row} for row in rows]
    for row in rows:
        if len(row.get("labels", row["input_ids"])) != len(row["input_ids"]):
            raise ValueError(
                f"A row has {len(row['input_ids'])} input_ids and {len(row['labels'])} labels. Put prompt and answer "
                "in input_ids, with the label -100 at each token of the prompt."
            )
    batch = {
        name: torch.tensor([[*row[name], *[padding] * (length - len(row[name]))] for row in rows], device="cpu")
        for name, padding in _PADDING.items()
        if name in rows[0]
    }
    if "noise_seed" in rows[0]:
        batch["noise_seed"] = torch.tensor([row["noise_seed"] for row in rows], device="cpu")
    return batch
