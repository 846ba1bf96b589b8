"""A trained drafter at work on one batch: its context, the tokens that it guesses among, and its two schedules."""

import itertools
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.drafting.bound import ReadyDrafter
from hf_klflow.drafting.network import Context, Relations, soft_embeddings
from hf_klflow.drafting.pace import Guess
from hf_klflow.drafting.rounds import Choose, Guesser
from hf_klflow.network.batch import upload

GROWTH = 128  # entries of context


class NetworkGuesser(Guesser):
    """The states are only collected until a draft is asked for, so a drafter that is not used costs nothing."""

    def __init__(self, drafter: ReadyDrafter, rows: int) -> None:
        self.drafter = drafter
        self.bound = bound = drafter.bound
        self.unread: list[list[Tensor]] = [[] for _ in range(rows)]
        self.lengths = [0] * rows  # the entries of each row
        self.tokens = drafter.shortlist.new_zeros(rows, 0, 3)  # each entry's own token, the next, and that one's column
        self.keys_and_values = bound.like.new_zeros(rows, 0, 2 * bound.config.head_dim)
        self.rare: dict[int, int] = {}  # the columns of the texts' tokens that are not on the shortlist
        self.rare_head = bound.head_for(drafter.shortlist[:0])
        self.ids = drafter.shortlist

    def read(self, states: Sequence[Tensor]) -> None:
        for unread, more in zip(self.unread, states, strict=True):
            unread.append(more)

    def keep(self, rows: list[int]) -> None:
        index = upload(rows, self.ids.device)
        self.unread = [self.unread[row] for row in rows]
        self.lengths = [self.lengths[row] for row in rows]
        self.tokens = self.tokens[index]
        self.keys_and_values = self.keys_and_values[index]

    def add_rows(self, count: int) -> None:
        self.unread += [[] for _ in range(count)]
        self.lengths += [0] * count
        self.tokens = F.pad(self.tokens, (0, 0, 0, 0, 0, count))
        self.keys_and_values = F.pad(self.keys_and_values, (0, 0, 0, 0, 0, count))

    def _column(self, token: int) -> int:
        common = self.drafter.columns
        return common[token] if token in common else self.rare.setdefault(token, len(common) + len(self.rare))

    def _logits(self, states: Tensor) -> Tensor:
        return torch.cat([self.drafter.head(states), self.rare_head(states)], -1)

    def _catch_up(self, texts: Sequence[list[int]]) -> tuple[Tensor, Context, Relations]:
        """Adds what is unread to the context. Each row's last entry [batch, 1, W] is the input of its first guess."""
        bound = self.bound
        device = self.ids.device
        new = [
            (row, place, text[place], text[place + 1], self._column(text[place + 1]))
            for row, text in enumerate(texts)
            for place in range(self.lengths[row], len(text) - 1)
        ]
        ends = itertools.accumulate(len(text) - 1 - length for text, length in zip(texts, self.lengths, strict=True))
        lasts = upload([end - 1 for end in ends], device)
        self.lengths = [len(text) - 1 for text in texts]
        if len(self.rare) > len(self.rare_head.ids):
            self.rare_head = bound.head_for(upload(list(self.rare), device))
            self.ids = torch.cat([self.drafter.shortlist, self.rare_head.ids])
        length = max(self.lengths)
        if (lacking := length - self.tokens.shape[1]) > 0:
            self.tokens = F.pad(self.tokens, (0, 0, 0, lacking + GROWTH))
            self.keys_and_values = F.pad(self.keys_and_values, (0, 0, 0, lacking + GROWTH))

        added = upload(new, device)
        states = torch.cat([states for unread in self.unread for states in unread]).to(bound.like)
        self.unread = [[] for _ in texts]
        entries = self.drafter.layer.entries(states, bound.embed(added[:, 3]))
        self.tokens[added[:, 0], added[:, 1]] = added[:, 2:]
        self.keys_and_values[added[:, 0], added[:, 1]] = self.drafter.layer.keys_and_values(entries)
        text = torch.cat([self.tokens[:, :1, 0], self.tokens[:, :length, 1]], 1)
        keys, values = self.keys_and_values[:, :length].chunk(2, -1)
        context = Context(text, keys, values, self.tokens[:, :length, 2])
        return entries[lasts, None], context, Relations.of(text, added[lasts, 1:2])

    def guesses(self, texts: Sequence[list[int]], choose: Choose, most: int) -> Iterator[Guess]:
        x, context, relations = self._catch_up(texts)
        if self.bound.config.num_flow_steps:
            yield from self._all_at_once(x, context, relations, choose, most)
            return
        layer = self.drafter.layer
        for offset in range(most):
            hidden, _, logits = layer(x, context, relations, self._logits)
            columns, probabilities = choose(logits[:, 0], self.ids, offset)
            yield self._guess(columns, probabilities)
            tokens = self.ids[columns, None]
            x = layer.following(hidden, self.bound.embed(tokens))
            relations = relations.after(context.text, tokens)

    def _all_at_once(
        self, first: Tensor, context: Context, relations: Relations, choose: Choose, most: int
    ) -> Iterator[Guess]:
        """Each call guesses every open place from the last call's soft guess of the place before, and settles one."""
        layer = self.drafter.layer
        count = min(most, self.bound.config.max_draft_tokens)
        x = torch.cat([first, layer.blank(first[:, 0], count - 1)], 1)
        relations = relations.continued(count)
        calls = min(count, self.bound.config.num_flow_steps or 1)
        for call in range(calls):
            hidden, _, logits = layer(x, context, relations, self._logits)
            chosen = [choose(each, self.ids, call + place) for place, each in enumerate(logits.unbind(1))]
            yield self._guess(*chosen[0])
            if call < calls - 1:
                columns, probabilities = (torch.stack(parts, 1) for parts in zip(*chosen[:-1], strict=True))
                x = layer.following(hidden[:, :-1], soft_embeddings(probabilities, self.ids, self.bound.embed))
                relations = Relations(*(each[:, :-1] for each in relations)).after(context.text, self.ids[columns])
        yield from itertools.starmap(self._guess, chosen[1:])

    def _guess(self, columns: Tensor, probabilities: Tensor) -> Guess:
        confidence = probabilities.gather(-1, columns[:, None])[:, 0].nan_to_num(0).clamp(0, 1)
        return Guess(self.ids[columns].tolist(), confidence.tolist())
