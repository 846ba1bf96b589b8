"""The drafter's loss: it drafts from every place of an answer, and learns what the parent predicted there.

A guess counts only if those before it were right, so it may be given the true tokens before it. Its state is its own.
Shapes: B answers, A places in the longest, and V tokens that the step's softmax is taken over.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from hf_klflow.drafting.bound import Bound
from hf_klflow.drafting.network import Context, Relations, soft_embeddings
from hf_klflow.drafting.noise import TRAINING_TEMPERATURE, racing
from hf_klflow.network.batch import upload
from hf_klflow.training.drafter.answers import Answer

DEPTH = 5  # of a draft from left to right
SURVIVORS = 0.6  # the share of the drafts that get one more guess: those that most likely are right so far
STATE_WEIGHT = 1.0


class Guesses(NamedTuple):
    """The place in its answer of each guess [B, N], its predicted state, and its logits [B, N, V]."""

    places: Tensor
    states: Tensor
    logits: Tensor


def _take(values: Tensor, index: Tensor) -> Tensor:
    """Shapes: [B, M, ...] and [B, N] -> [B, N, ...]. An index beyond the end gives the last."""
    rows = torch.arange(len(values), device=values.device)[:, None]
    return values[rows, index.clamp(max=values.shape[1] - 1)]


def posterior_noise(probabilities: Tensor, winners: Tensor) -> Tensor:
    """Noise E from Exp(1), given that argmax p / E is `winners`. Shapes: [..., V] and [...] -> [..., V].

    The smallest E / p is itself Exp(1), and every other exceeds it by a fresh exponential.
    """
    smallest = torch.empty_like(probabilities[..., :1]).exponential_()
    excess = torch.empty_like(probabilities).exponential_().scatter_(-1, winners[..., None], 0)
    return (probabilities * smallest + excess).clamp_(min=1e-30)


class DraftLoss:
    """For one batch. The softmax is taken over the tokens `common` and those of the batch."""

    def __init__(self, bound: Bound, answers: Sequence[Answer], common: Tensor) -> None:
        device = common.device
        self.bound = bound
        self.layer = bound.layer
        text = pad_sequence([answer.tokens for answer in answers], batch_first=True).to(device)
        states = pad_sequence([answer.states for answer in answers], batch_first=True).to(bound.like)
        self.ids = torch.cat([common, text.flatten()]).unique()
        self.head = bound.head_for(self.ids)
        columns = torch.searchsorted(self.ids, text[:, 1:].contiguous())
        entries = self.layer.entries(states, bound.embed(text[:, 1:]))
        keys, values = self.layer.keys_and_values(entries).chunk(2, -1)
        self.context = Context(text, keys, values, columns)

        self.lengths = upload([answer.guessable for answer in answers], device)[:, None]
        self.temperatures = upload([answer.temperature for answer in answers], device, torch.float32)[:, None, None]
        longest = max(1, *(answer.guessable for answer in answers))
        self.places = torch.arange(longest, device=device).expand(len(answers), -1)
        anchors = upload([answer.prompt_length - 1 for answer in answers], device)[:, None] + self.places
        anchors = anchors.clamp(max=entries.shape[1] - 1)
        self.first = _take(entries, anchors)
        self.relations = Relations.of(text, anchors)
        self.true_columns = _take(columns, anchors + 1)
        self.true_states = _take(states[..., -self.layer.head_size :], anchors + 1)
        self.true_logits = self.head(self.true_states).float()

    def _left_to_right(self) -> Iterator[Guesses]:
        x, relations, places = self.first, self.relations, self.places
        chances = torch.ones_like(places, dtype=torch.float32)
        for depth in range(1, DEPTH + 1):
            hidden, states, logits = self.layer(x, self.context, relations, self.head)
            yield Guesses(places, states, logits)
            if depth == DEPTH:
                return
            columns = _take(self.true_columns, places)
            right = (logits.detach() / TRAINING_TEMPERATURE).softmax(-1).gather(-1, columns[..., None])[..., 0]
            chances = torch.where(places + 1 < self.lengths, chances.clamp(min=0) * right, -1)
            chances, kept = chances.topk(math.ceil(SURVIVORS * places.shape[1]))
            tokens = self.ids[_take(columns, kept)]
            x = self.layer.following(_take(hidden, kept), self.bound.embed(tokens))
            relations = Relations(*(_take(each, kept) for each in relations)).after(self.context.text, tokens)
            places = _take(places, kept) + 1

    def _all_at_once(self, calls: int, count: int) -> Iterator[Guesses]:
        """The calls of `NetworkGuesser`, with noise under which the parent would have written this very answer."""
        temperatures = self.temperatures.where(self.temperatures > 0, TRAINING_TEMPERATURE)
        noise = posterior_noise((self.true_logits / temperatures).softmax(-1), self.true_columns)
        noise = noise.where(self.temperatures > 0, 1)
        x = torch.cat([self.first[:, :, None], self.layer.blank(self.first, count - 1)], 2).flatten(1, 2)
        places = (self.places[..., None] + torch.arange(count, device=x.device)).flatten(1)
        relations = self.relations.continued(count)
        for open_places in range(count, count - calls, -1):
            hidden, states, logits = self.layer(x, self.context, relations, self.head)
            yield Guesses(places, states, logits)
            if open_places == count - calls + 1:
                return
            hidden, logits, places, *related = (
                each.unflatten(1, (-1, open_places))[:, :, :-1].flatten(1, 2)
                for each in (hidden, logits.detach(), places, *relations)
            )
            columns, probabilities = racing(logits, _take(noise, places), temperatures)
            x = self.layer.following(hidden, soft_embeddings(probabilities, self.ids, self.bound.embed))
            relations = Relations(*related).after(self.context.text, self.ids[columns])
            places = places + 1

    def total(self) -> Tensor:
        """The sum over all guesses of the divergence from the parent's distribution, and of the error of the state."""
        config = self.bound.config
        count = config.max_draft_tokens
        calls = config.num_flow_steps
        wanted = (self.true_logits / TRAINING_TEMPERATURE).softmax(-1)
        spread = self.layer.standardize_states.spread[-self.layer.head_size :]
        losses = []
        for places, states, logits in self._all_at_once(min(calls, count), count) if calls else self._left_to_right():
            predicted = F.log_softmax(logits / TRAINING_TEMPERATURE, -1)
            loss = -(_take(wanted, places) * predicted).sum(-1)
            loss = loss + STATE_WEIGHT * ((states - _take(self.true_states, places)) / spread).square().mean(-1)
            losses.append(loss.where(places < self.lengths, 0).sum())
        return torch.stack(losses).sum()
