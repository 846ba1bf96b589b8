"""The elementwise passes over one tile [n, vocab], as functions of tensors alone.

`KLFlowModel.compile` hands each of them to `torch.compile`, which fuses its passes. The loops that call them stay
in Python, since their lengths depend on the batch.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.flow.geodesic import evidence, noisy_evidence, noisy_state
from hf_klflow.flow.noise import exponential_rows


def state_scores(log_z: Tensor, level: Tensor, log_unigram: Tensor | None, gap: float) -> Tensor:
    """Evidence + log unigram for the posterior denoiser; without a unigram, (1 - t) log z for the direct one."""
    if log_unigram is None:
        return log_z * (gap / (level + gap))
    return evidence(log_z, level).add_(log_unigram)


def noisy_scores(
    keys: Tensor, tokens: Tensor, level: Tensor, codes: Tensor, log_unigram: Tensor | None, gap: float
) -> Tensor:
    """`state_scores` of states drawn around `tokens`."""
    noise = exponential_rows(keys, codes)
    if log_unigram is None:
        return state_scores(noisy_state(noise, tokens, level), level, None, gap)
    return noisy_evidence(noise, tokens, level).add_(log_unigram)


def bucket_winners(weights: Tensor, buckets: int) -> Tensor:
    """The heaviest token of each residue class modulo `buckets`: a top-k that is ten times cheaper than `topk`.

    Non-negative floats order as their bit patterns do, so a token's rank in its class rides in the low bits through
    a plain maximum. Shapes: float32 [n, vocab] -> [n, buckets].
    """
    vocab_size = weights.shape[-1]
    depth = vocab_size // buckets
    extra = vocab_size % buckets
    low_bits = (1 << depth.bit_length()) - 1
    bits = weights.view(torch.int32) & ~low_bits
    ranks = torch.arange(depth, dtype=torch.int32, device=weights.device)[:, None]
    best = bits[:, : depth * buckets].unflatten(-1, (depth, buckets)).bitwise_or_(ranks).amax(1)
    best = torch.cat([torch.maximum(best[:, :extra], bits[:, depth * buckets :] | depth), best[:, extra:]], 1)
    return (best & low_bits) * buckets + torch.arange(buckets, device=weights.device)


def reduce_weights(weights: Tensor, buckets: int | None, dtype: torch.dtype, padding: int) -> tuple[Tensor, ...]:
    """Each row's largest weight; then all weights in `dtype` and `padding` zeros, or the bucket winners and theirs."""
    if not buckets:
        return weights.amax(-1), F.pad(weights.to(dtype), (0, padding)) if padding else weights.to(dtype)
    tokens = bucket_winners(weights, buckets)
    values = weights.gather(-1, tokens)
    return values.amax(-1), tokens, values


def nll_and_gradient(logits: Tensor, offset: Tensor | None, targets: Tensor) -> tuple[Tensor, Tensor]:
    """-log softmax(logits + offset)[target], and its gradient p - onehot. Overwrites `offset`."""
    logits = logits.float() if offset is None else offset.add_(logits)
    probs = logits.softmax(-1)
    targets = targets[:, None]
    # The largest probability gives the normaliser without a second pass through exp, and it cannot underflow.
    nll = logits.amax(-1) - logits.gather(-1, targets)[:, 0] - probs.amax(-1).log()
    return nll, probs.scatter_(-1, targets, probs.gather(-1, targets) - 1)
