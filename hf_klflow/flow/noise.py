"""Noise as a pure function of a key.

Every generated position has a 64-bit key, and its noise is a hash of that key and the token index. There is no
generator state, so the noise does not depend on the batch, the chunking, the process or the device, and it can be
made again instead of being stored. On a CPU the hash is also ten times faster than `torch.rand`.
"""

import hashlib
from typing import TypeVar

import torch
from torch import Tensor

from hf_klflow.common.checks import check_integer

Keys = TypeVar("Keys", Tensor, int)  # on the device, or one on the host


def derive_seed(*parts: int | str) -> int:
    """A seed in [0, 2^63) that depends on every part and on their order."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=8).digest(), "little") >> 1


def random_seeds(count: int) -> Tensor:
    """Seeds from torch's global generator, so that `set_seed` governs calls that bring none. Shape: [count]."""
    return torch.randint(2**62, (count,), device="cpu")


def resolve_seed(seed: int | None) -> int:
    if seed is None:
        return int(random_seeds(1))
    check_integer("seed", seed, -(2**64))
    return int(seed)


def _wrap(value: Keys) -> Keys:
    """A Python integer as int64 would hold it."""
    return (value + 2**63) % 2**64 - 2**63 if isinstance(value, int) else value


def fork(keys: Keys, index: Keys | int) -> Keys:
    """Output number `index` of the SplitMix64 streams that start at `keys` (int64; products wrap)."""
    stride = (index + 1) * -0x61C8864680B583EB
    x = _wrap(keys + (_wrap(stride) if isinstance(stride, int) else stride))
    x = _wrap((x ^ ((x >> 30) & (2**34 - 1))) * -0x40A7B892E31B1A47)
    x = _wrap((x ^ ((x >> 27) & (2**37 - 1))) * -0x6B2FB644ECCEEE15)
    return x ^ ((x >> 31) & (2**33 - 1))


def uniform(keys: Tensor) -> Tensor:
    """One float32 draw from (0, 1] for each key."""
    return (((keys >> 40) & (2**24 - 1)) + 1).float() * 2.0**-24


def host_uniform(key: int) -> float:
    """`uniform` of one key."""
    return (((key >> 40) & (2**24 - 1)) + 1) * 2.0**-24


def token_codes(vocab_size: int, device: torch.device) -> Tensor:
    """A distinct, random-looking, odd int32 for each token. Each line is a bijection on 31 bits. Shape: [vocab]."""
    x = torch.arange(1, vocab_size + 1, device=device)
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B5):
        x = (x * multiplier) & (2**31 - 1)
        x = x ^ (x >> 15)
    return (2 * x + 1 - 2**31).int()


def uniform_rows(keys: Tensor, codes: Tensor) -> Tensor:
    """Draws from (0, 1] for every key and token: |(code xor k) * m| / 2^31. Shapes: [n], [vocab] -> [n, vocab].

    k is even and m is odd, so the product is never 0: the smallest draw is 2^-31, and has its true probability.
    """
    even = (keys >> 32).int() & -2
    odd = keys.int() | 1
    return (codes ^ even[:, None]).mul_(odd[:, None]).float().abs_().mul_(2.0**-31)


def exponential_rows(keys: Tensor, codes: Tensor) -> Tensor:
    """Strictly positive Exp(1) draws. Divided by their sum, a row is a draw from Dirichlet(1). Shape: [n, vocab]."""
    return uniform_rows(keys, codes).log_().neg_().clamp_(min=2.0**-25)
