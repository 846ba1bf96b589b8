"""Drawing tokens from logits."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from transformers import TopKLogitsWarper, TopPLogitsWarper


def draw_tokens(
    logits: Tensor, quantile: Tensor, top_k: int, top_p: float, warpers: Sequence[Callable[..., Tensor]] = ()
) -> Tensor:
    """Categorical draws by inverse CDF, which keeps the tail's mass. Shapes: [n, vocab], [n] in (0, 1] -> [n]."""
    if top_k == 1 or not len(logits):  # some of transformers' warpers fail on no rows
        return logits.max(-1).indices
    if top_k:
        logits = TopKLogitsWarper(top_k)(None, logits)
    if top_p < 1:
        logits = TopPLogitsWarper(top_p)(None, logits)
    for warper in warpers:
        logits = warper(None, logits)
    cdf = logits.softmax(-1).cumsum(-1)
    return torch.searchsorted(cdf, quantile[:, None] * cdf[:, -1:])[:, 0].clamp(max=logits.shape[-1] - 1)
