"""The denoiser p(x_1 | x_t) on a batch of canvases: from states to embeddings, through the backbone, to logits.

Only the open (generated) positions have a state. They are handled as one flat list of rows, so given positions and
padding cost no vocabulary-sized work. Both denoisers describe a state by `scores`, whose softmax is embedded:

    posterior   scores = evidence + log unigram     logits = head(hidden) + scores
    direct      scores = log x_t + const            logits = head(hidden)
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.network.batch import Batch, upload
from hf_klflow.network.parents.pretrained import Places
from hf_klflow.network.parts import ModelParts
from hf_klflow.network.transformer import rms_norm
from hf_klflow.network.vocabulary.kernels import noisy_scores, state_scores
from hf_klflow.network.vocabulary.tiles import Rows
from hf_klflow.text.canvas import MASKED

Embedded = tuple[Tensor, Tensor]  # softmax(scores) @ W [count, width], and the largest weight of each row [count]


class LaneToken(NamedTuple):
    """A token that a lane has written."""

    row: int
    column: int
    token: int
    role: int
    last: bool  # whether it is on its lane's last position


class Denoiser:
    """One model's parts bound to one batch. This one is for the paper's backbone, which has full attention."""

    def __init__(self, parts: ModelParts, batch: Batch) -> None:
        self.parts = parts
        self.batch = batch
        self.flow = parts.flow
        self.prior = parts.log_unigram if self.flow.posterior else None

    def scores(self, log_z: Tensor, level: Tensor) -> Tensor:
        return self.parts.fuse(state_scores)(log_z, level, self.prior, self.flow.path.gap)

    @torch.compiler.disable
    def noisy_scores(self, tokens: Tensor, levels: Tensor, keys: Tensor) -> Rows:
        """The scores of states drawn around `tokens` at `levels`, made from `keys` on demand. Shapes: [count]."""
        kernel = self.parts.fuse(noisy_scores)
        constants = (self.parts.codes, self.prior, self.flow.path.gap)
        return lambda tile: kernel(keys[tile], tokens[tile], levels[tile, None], *constants)

    @torch.compiler.disable
    def embed(self, scores: Rows) -> Embedded:
        return self.parts.soft_embedding(lambda tile: scores(tile).softmax(-1), self.batch.count)

    def _lookup(self, ids: Tensor) -> Tensor:
        return F.embedding(ids, self.parts.table)

    def _unknown(self, amounts: Tensor) -> Tensor:
        assert self.parts.unknown_proj is not None
        return self.parts.unknown_proj(amounts[:, None].to(self.parts.dtype)).to(amounts.device)

    def _uncertain(self, embedded: Embedded) -> Tensor:
        """The input at the open positions [count, width]."""
        return embedded[0] + self._unknown(1 - embedded[1]) if self.flow.posterior else embedded[0]

    @cached_property
    def blank(self) -> Tensor:
        """The input at a position of which nothing is known [width]."""
        if not self.flow.posterior:
            raise ValueError("Blanks need denoiser='posterior': the direct one cannot tell them from noise.")
        mean, peak = self.parts.prior_embedding
        return self._uncertain((mean[None], peak[None]))[0]

    def _blanks(self) -> Tensor:
        return (self.batch.step_ids > 0) | (self.batch.step_ids == MASKED)

    def _roles(self) -> Tensor | None:
        return self.batch.role_ids

    def _inputs(self, embedded: Embedded | None, previous: Tensor | None) -> Tensor:
        parts = self.parts
        batch = self.batch
        where = self.batch.where
        if batch.count < batch.input_ids.numel():
            x = self._lookup(batch.input_ids.masked_fill(batch.is_open, 0))
        else:  # a look-up would only cost a [vocab, width] gradient of zeros
            x = parts.table.new_zeros(*batch.input_ids.shape, parts.table.shape[1])
        if embedded is not None:
            x = x.index_put(where, self._uncertain(embedded).to(x.dtype))
        if any(row.blocked > row.open for row in batch.row_info):
            x = torch.where(self._blanks()[..., None], self.blank.to(x.dtype), x)
        if not self.flow.posterior:
            x = rms_norm(x)
        if previous is not None and parts.previous_proj is not None:
            x = x.index_put(where, x[where] + parts.previous_proj(previous.to(x.dtype)).to(x))
        roles = self._roles()
        return x + parts.embed_roles(torch.zeros_like(batch.input_ids[:, :1]) if roles is None else roles).to(x)

    def _run(self, x: Tensor, flow_time: Tensor, wanted: Places | None) -> Tensor:
        if self.flow.posterior:  # past the trained range the evidence carries on: the network need not extrapolate
            flow_time = flow_time.clamp(max=self.flow.last_time)
        hidden = self.parts.backbone(x, self.batch.mask, flow_time)
        return hidden if wanted is None else hidden.to(x.device)[wanted]

    def hidden(
        self, embedded: Embedded | None, previous: Tensor | None, flow_time: Tensor, wanted: Places | None = None
    ) -> Tensor:
        """What the head reads for the `wanted` positions: by default the open ones, or without `embedded` all.

        `previous` is the last prediction's p @ W, and `flow_time` is [batch].
        """
        wanted = self.batch.where if wanted is None and embedded is not None else wanted
        return self._run(self._inputs(embedded, previous), flow_time, wanted).to(self.batch.device)

    def with_jump(self, embedded: Embedded, level: Tensor, next_level: Tensor) -> Embedded:
        """Tells a distilled network which jump to take."""
        if self.parts.jump_proj is None:
            return embedded
        jump = self.parts.jump_proj(self.flow.path.time(torch.stack([level, next_level])))
        return embedded[0] + jump.to(embedded[0]), embedded[1]

    def masked_hidden(self, tokens: Tensor, known: Tensor) -> Tensor:
        """What the head reads at the open positions, when those that are not `known` are blank. Shapes: [count]."""
        mean, peak = self.parts.prior_embedding
        embedded = torch.where(known[:, None], self._lookup(tokens), mean), torch.where(known, 1.0, peak)
        return self.hidden(embedded, None, torch.zeros(len(self.batch.row_info), device=self.batch.device))

    def lane_step(self, step: int, written: list[LaneToken], wanted: list[tuple[int, int]]) -> Tensor:
        """What the head reads for the `wanted` (row, column) pairs, once the step before has `written` its tokens."""
        batch = self.batch
        if written:
            rows, columns, tokens = upload([each[:3] for each in written], batch.device).T
            steps = batch.step_ids * (batch.step_ids >= step)
            self.batch = replace(batch, input_ids=batch.input_ids.index_put((rows, columns), tokens), step_ids=steps)
        rows, columns = upload(wanted, batch.device).T
        return self.hidden(None, None, torch.zeros(len(batch.row_info), device=batch.device), (rows, columns))

    def blank_loss(self, hidden: Tensor) -> tuple[Tensor, Tensor]:
        """The summed NLL of the scored positions, whose own state says nothing, and each one's."""
        head = self.parts.blank_head
        return head.loss(hidden, self.batch.input_ids[self.batch.scored], None, self.parts.fuse)

    def lane_losses(self) -> Tensor:
        """The NLL of each scored position, in one pass. Shape: [batch, length]."""
        times = torch.zeros(len(self.batch.row_info), device=self.batch.device)
        return self.batch.spread(self.blank_loss(self.hidden(None, None, times, self.batch.scored))[1])

    def logits(self, head_logits: Tensor, scores: Tensor | None, temperature: float = 1.0) -> Tensor:
        """Joins the head's output and the state's scores. Temperature leaves the evidence as it is."""
        if temperature != 1:
            if self.prior is not None:
                head_logits = head_logits + (1 - temperature) * self.prior
            head_logits = head_logits / temperature
        return head_logits + scores if self.prior is not None and scores is not None else head_logits

    @torch.compiler.disable
    @torch.no_grad()
    def predicted_embedding(self, hidden: Tensor, scores: Rows) -> Tensor:
        """p @ W, the input of self-conditioning. Shape: [count, width]."""
        soft_embedding = self.parts.soft_embedding
        products = []
        for chunk in self.parts.head.tiles(hidden):
            logits = (self.logits(head, scores(tile) if self.flow.posterior else None) for tile, head in chunk)
            products.append(soft_embedding.finish([soft_embedding.reduce(tile.softmax(-1)) for tile in logits])[0])
        return torch.cat(products)
