"""The denoiser p(x_1 | x_t) on a batch of canvases: from states to embeddings, through the backbone, to logits.

Only the open (generated) positions have a state. They are handled as one flat list of rows, so given positions and
padding cost no vocabulary-sized work. Both denoisers describe a state by `scores`, whose softmax is embedded:

    posterior   scores = evidence + log unigram     logits = head(hidden) + scores
    direct      scores = log x_t + const            logits = head(hidden)
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.network.batch import Batch
from hf_klflow.network.kernels import noisy_scores, state_scores
from hf_klflow.network.parts import Parts
from hf_klflow.network.tiles import Rows
from hf_klflow.network.transformer import rms_norm

Embedded = tuple[Tensor, Tensor]  # softmax(scores) @ W [count, width], and the largest weight of each row [count]


class Denoiser:
    """One model's parts bound to one batch."""

    def __init__(self, parts: Parts, batch: Batch) -> None:
        self.parts, self.batch, self.recipe = parts, batch, parts.recipe
        self.prior = parts.log_unigram if self.recipe.posterior else None

    def scores(self, log_z: Tensor, level: Tensor) -> Tensor:
        return self.parts.fuse(state_scores)(log_z, level, self.prior, self.recipe.path.gap)

    @torch.compiler.disable
    def noisy_scores(self, tokens: Tensor, levels: Tensor, keys: Tensor) -> Rows:
        """The scores of states drawn around `tokens` at `levels`, made from `keys` on demand. Shapes: [count]."""
        kernel, constants = self.parts.fuse(noisy_scores), (self.parts.codes, self.prior, self.recipe.path.gap)
        return lambda tile: kernel(keys[tile], tokens[tile], levels[tile, None], *constants)

    @torch.compiler.disable
    def embed(self, scores: Rows) -> Embedded:
        return self.parts.mixer(lambda tile: scores(tile).softmax(-1), self.batch.count)

    def _inputs(self, embedded: Embedded | None, previous: Tensor | None) -> Tensor:
        parts, batch, where = self.parts, self.batch, self.batch.where
        if batch.count < batch.input_ids.numel():
            x = F.embedding(batch.input_ids.masked_fill(batch.is_open, 0), parts.table)
        else:  # a look-up would only cost a [vocab, width] gradient of zeros
            x = parts.table.new_zeros(*batch.input_ids.shape, parts.table.shape[1])
        if embedded is not None:
            mixed, peak = embedded
            if parts.unknown_proj is not None:
                mixed = mixed + parts.unknown_proj((1 - peak[:, None]).to(x.dtype)).to(x.device)
            x = x.index_put(where, mixed.to(x.dtype))
        if not self.recipe.posterior:
            x = rms_norm(x)
        if embedded is not None and parts.previous_proj is not None:
            # Applied to zeros too, so that every process has a gradient for every parameter in every step.
            previous = torch.zeros_like(mixed) if previous is None else previous
            x = x.index_put(where, x[where] + parts.previous_proj(previous.to(x.dtype)).to(x.device, x.dtype))
        roles = torch.zeros_like(batch.input_ids[:, :1]) if batch.role_ids is None else batch.role_ids
        return x + parts.embed_roles(roles).to(x.device)

    def hidden(self, embedded: Embedded | None, previous: Tensor | None, flow_time: Tensor) -> Tensor:
        """What the head reads: at the open positions [count, width], or without `embedded` at all positions.

        `previous` is the last prediction's p @ W, and `flow_time` is [batch].
        """
        if self.recipe.posterior:  # past the trained range the evidence carries on: the network need not extrapolate
            flow_time = flow_time.clamp(max=self.recipe.last_time)
        hidden = self.parts.backbone(self._inputs(embedded, previous), self.batch.mask, flow_time).to(self.batch.device)
        return hidden if embedded is None else hidden[self.batch.where]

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
        mixer, products = self.parts.mixer, []
        for block in self.parts.head.tiles(hidden):
            logits = (self.logits(head, scores(tile) if self.recipe.posterior else None) for tile, head in block)
            products.append(mixer.finish([mixer.reduce(tile.softmax(-1)) for tile in logits])[0])
        return torch.cat(products)
