"""Checks what a user's sampler returns. The built-in ones are spared, since a check waits for the device."""

from torch import Tensor

from hf_klflow.flow.checks import check_tokens
from hf_klflow.flow.samplers.step import FreshNoise, SamplerStep


def _described(value: object) -> str:
    if isinstance(value, FreshNoise):
        return f"FreshNoise({_described(value.tokens)})"
    return f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__


def _fits(moved: object, count: int, vocab_size: int) -> bool:
    if isinstance(moved, FreshNoise):
        return isinstance(moved.tokens, Tensor) and moved.tokens.shape == (count,)
    return isinstance(moved, Tensor) and moved.shape == (count, vocab_size) and moved.is_floating_point()


def check_move(moved: Tensor | FreshNoise, step: SamplerStep, count: int, vocab_size: int) -> None:
    """`moved` is what a sampler returned for `count` positions."""
    if not _fits(moved, count, vocab_size):
        raise TypeError(
            f"A sampler must return the next log_z, as floats [n, {vocab_size}], or FreshNoise(tokens), with a "
            f"tensor of ids [n]. For n = {count} it returned {_described(moved)}."
        )
    if isinstance(moved, FreshNoise):
        check_tokens("FreshNoise's tokens", moved.tokens, vocab_size)
    elif not moved.amax(-1).isfinite().all():
        raise ValueError(
            f"In step {step.index}, the sampler returned a log_z with NaN, with +inf, or with -inf for every token."
        )
