"""The drafter's network: one layer that guesses a token from the token and the state before it.

Entry j of the context holds the parent's states at token j, and token j + 1. A guess attends to the entries of the text
that is final. It predicts the parent's last state, which the parent's own head turns into logits. One more attention
head points at entries, and raises the logits of their tokens, so that the drafter can copy.

Shapes: B texts, L entries of context, N guesses for each text, and V tokens in the `Shortlist`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from hf_klflow.drafting.configuration import KLFlowDrafterConfig

LONGEST_MATCH = 8
DISTANCES = 12  # each twice as far as the last
PADDING = -1
SOFT_TOKENS = 4
LARGEST_SCORE = 30.0  # of the pointer, whose exponential must stay finite


class Context(NamedTuple):
    """Shapes: [B, L + 1], [B, L, head_dim] twice, and [B, L] for the place of each entry's token in the shortlist."""

    text: Tensor
    keys: Tensor
    values: Tensor
    columns: Tensor


class Relations(NamedTuple):
    """How each guess relates to each entry. Shapes: [B, N, L].

    Attributes:
        distances: The rounded logarithm of how far back the entry lies, or `DISTANCES` if it is not final yet.
        matches: How many tokens before the entry's token equal those before the guess.
    """

    distances: Tensor
    matches: Tensor

    @classmethod
    def of(cls, text: Tensor, anchors: Tensor) -> "Relations":
        """For the guesses that directly follow the entries `anchors` [B, N]."""
        back = anchors[..., None] - torch.arange(text.shape[1] - 1, device=text.device)
        distances = (back.clamp(min=0) + 0.5).log2().add(1.5).long().clamp(max=DISTANCES - 1)
        windows = F.pad(text, (LONGEST_MATCH - 1, 0), value=PADDING).unfold(1, LONGEST_MATCH, 1).flip(-1)
        ends = windows.take_along_dim(anchors[..., None] + 1, 1)
        matches = (windows[:, None, :-1] == ends[:, :, None]).cumprod(-1, dtype=torch.uint8).sum(-1)
        return cls(distances.masked_fill(back < 0, DISTANCES), matches)

    def after(self, text: Tensor, tokens: Tensor) -> "Relations":
        """For the guesses that follow `tokens` [B, N]."""
        before = F.pad(self.matches, (1, -1))
        same = text[:, None, :-1] == tokens[..., None]
        return Relations(self.distances, (before + 1).clamp(max=LONGEST_MATCH) * same)

    def continued(self, count: int) -> "Relations":
        """For `count` guesses in a row in place of each, if every match goes on. Shapes: [B, N × count, L]."""
        matches = torch.stack([F.pad(self.matches, (shift, 0))[..., : -shift or None] for shift in range(count)], 2)
        return Relations(self.distances.repeat_interleave(count, 1), matches.flatten(1, 2))


def soft_embeddings(probabilities: Tensor, ids: Tensor, embed: Callable[[Tensor], Tensor]) -> Tensor:
    """The mean embedding of the likeliest tokens. Shapes: [..., V] and [V] -> [..., embedding]."""
    weights, columns = probabilities.topk(min(SOFT_TOKENS, len(ids)))
    embeddings = embed(ids[columns])
    return ((weights / weights.sum(-1, keepdim=True)).to(embeddings)[..., None] * embeddings).sum(-2)


def _norm(x: Tensor) -> Tensor:
    return F.rms_norm(x, x.shape[-1:], eps=1e-6)


class Standardize(nn.Module):
    """A few channels of a parent's states are far larger than the rest. The trainer measures them once."""

    mean: Tensor
    spread: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("spread", torch.ones(size))

    def fit(self, sample: Tensor) -> None:
        spread = sample.std(0, correction=0)
        self.mean.copy_(sample.mean(0))
        self.spread.copy_(spread + spread.median() / 10 + 1e-4)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.spread


class DraftLayer(nn.Module):
    def __init__(self, config: KLFlowDrafterConfig) -> None:
        super().__init__()
        width = config.hidden_size
        self.heads = config.num_attention_heads
        self.query_sizes = [config.head_dim, LONGEST_MATCH + 1, DISTANCES]
        self.head_size = config.parent_embedding_size
        self.standardize_states = Standardize(config.state_size)
        self.standardize_tokens = Standardize(self.head_size)
        self.state_proj = nn.Linear(config.state_size, width, bias=False)
        self.token_proj = nn.Linear(self.head_size, width, bias=False)
        self.carry_proj = nn.Linear(width, width, bias=False)
        self.q_proj = nn.Linear(width, (self.heads + 1) * sum(self.query_sizes))
        self.kv_proj = nn.Linear(width, 2 * config.head_dim, bias=False)
        self.o_proj = nn.Linear(self.heads * config.head_dim, width, bias=False)
        self.up_proj = nn.Linear(width, 2 * config.intermediate_size, bias=False)
        self.down_proj = nn.Linear(config.intermediate_size, width, bias=False)
        self.out_proj = nn.Linear(width, self.head_size)
        if config.num_flow_steps:
            self.blanks = nn.Embedding(config.max_draft_tokens - 1, width)
        self._initialize()

    @torch.no_grad()
    def _initialize(self) -> None:
        """It begins as prompt lookup: every head prefers long matches and near entries."""
        for module in (self.q_proj, self.o_proj, self.down_proj, self.out_proj):
            module.weight.mul_(0.2)
        _, matches, distances = self.q_proj.bias.zero_().view(self.heads + 1, -1).split(self.query_sizes, -1)
        eagerness = torch.linspace(0, 1, self.heads + 1, device=matches.device)[:, None]
        matches.copy_(3 * eagerness * torch.arange(LONGEST_MATCH + 1, device=matches.device).sqrt())
        distances.copy_((eagerness - 1) * torch.arange(DISTANCES, device=matches.device))

    def entries(self, states: Tensor, embeddings: Tensor) -> Tensor:
        """From the parent's states at some tokens and its embeddings of the next. The last one begins a draft."""
        return self.state_proj(self.standardize_states(states)) + self.token_proj(self.standardize_tokens(embeddings))

    def keys_and_values(self, entries: Tensor) -> Tensor:
        return self.kv_proj(_norm(entries))

    def following(self, hidden: Tensor, embeddings: Tensor) -> Tensor:
        """The input of the guess that follows the one with this `hidden` state and token."""
        return self.carry_proj(hidden) + self.token_proj(self.standardize_tokens(embeddings))

    def blank(self, entries: Tensor, count: int) -> Tensor:
        """The inputs of `count` later guesses, with no token known before them. [..., W] -> [..., count, W]"""
        return self.carry_proj(_norm(entries))[..., None, :] + self.blanks.weight[:count]

    def forward(
        self, x: Tensor, context: Context, relations: Relations, head: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The hidden states [B, N, W], the parent's predicted last states, and the logits [B, N, V]."""
        rows, count, _ = x.shape
        queries = self.q_proj(_norm(x)).view(rows, count, self.heads + 1, -1)
        queries, by_match, by_distance = queries.split(self.query_sizes, -1)
        by_distance = F.pad(by_distance, (0, 1), value=-1e4)
        scores = (queries.flatten(1, 2) @ context.keys.mT).view(rows, count, self.heads + 1, -1)
        bias = by_match.gather(-1, relations.matches[:, :, None].expand_as(scores))
        bias = bias + by_distance.gather(-1, relations.distances[:, :, None].expand_as(scores))
        attention, pointer = bias.add(scores, alpha=queries.shape[-1] ** -0.5).split([self.heads, 1], 2)
        x = x + self.o_proj((attention.softmax(-1).flatten(1, 2) @ context.values).view(rows, count, -1))
        gate, up = self.up_proj(_norm(x)).chunk(2, -1)
        hidden = _norm(x + self.down_proj(F.silu(gate) * up))

        last = slice(-self.head_size, None)
        standard = self.standardize_states
        state = torch.addcmul(standard.mean[last], self.out_proj(hidden), standard.spread[last])
        logits = head(state).float()
        pointed = pointer[:, :, 0].float().clamp(-LARGEST_SCORE, LARGEST_SCORE).exp()
        weights = torch.ones_like(logits).scatter_add_(-1, context.columns[:, None].expand_as(pointed), pointed)
        return hidden, state, logits + weights.log()
