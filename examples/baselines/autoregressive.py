"""The paper's GPT-2 baseline: one token at a time, left to right.

On a canvas, an open position sees all given tokens and the open ones before it. For gaps this is the paper's
adaptation, which writes the hidden lines in order after reading the rest. There is no key-value cache: for the
speed of autoregressive decoding, see benchmarks/speed.py.
"""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from common import cross_entropy, model_class
from torch import Tensor

from hf_klflow.flow.noise import uniform
from hf_klflow.generation.flow_run import FlowPreview
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.denoiser import Denoiser


def hidden_states(denoiser: Denoiser, tokens: Tensor) -> Tensor:
    """States at the open positions [count]. Each of those is fed the token before it, and marked as open."""
    parts, is_open, where = denoiser.parts, denoiser.batch.is_open, denoiser.batch.where
    x = F.embedding(denoiser.batch.input_ids.index_put(where, tokens), denoiser.parts.table)
    before = F.pad(x, (0, 0, 1, -1)) + parts.unknown_proj.weight[:, 0]
    # The first position of a later gap is also fed the last token of the gap before it, which nothing else shows.
    resumes = (denoiser.batch.rows == denoiser.batch.rows.roll(1)) & (
        denoiser.batch.where[1] > denoiser.batch.where[1].roll(1) + 1
    )
    before = before.index_put(where, resumes[:, None] * x[where].roll(1, 0), accumulate=True)
    x = torch.where(is_open[..., None], before, x)
    if denoiser.batch.role_ids is not None:
        x = x + parts.embed_roles(denoiser.batch.role_ids)
    earlier = torch.ones(x.shape[1], x.shape[1], dtype=torch.bool, device=x.device).tril()
    visible = ~is_open[:, None, :] | (is_open[:, :, None] & earlier)
    if denoiser.batch.mask is not None:
        visible = visible & denoiser.batch.mask[:, None, :]
    return parts.backbone(x, denoiser.batch.mask, x.new_zeros(len(x)), visible)[where]


class AutoregressiveMethod:
    def loss(self, denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
        return cross_entropy(denoiser, hidden_states(denoiser, targets), targets)

    def bound(self, denoiser: Denoiser, targets: Tensor, num_draws: int) -> Tensor:
        """The exact negative log-likelihood."""
        return denoiser.batch.spread(self.loss(denoiser, targets)[1]).sum(-1)

    def follow(
        self, denoiser: Denoiser, token_sampler: TokenSampler, steps: int, previews: bool
    ) -> Iterator[FlowPreview]:
        ranks = denoiser.batch.is_open.cumsum(-1)[denoiser.batch.where]
        tokens, keys = torch.zeros_like(ranks), denoiser.batch.position_keys(denoiser.batch.keys)
        for rank in range(1, int(ranks.max()) + 1):
            now = ranks == rank
            logits = token_sampler.logits(
                denoiser.parts.head(hidden_states(denoiser, tokens)[now]), denoiser.prior, now
            )
            tokens[now] = token_sampler.draw(logits, uniform(keys[now]), now)
            yield FlowPreview(tokens)


Autoregressive = model_class(AutoregressiveMethod())
