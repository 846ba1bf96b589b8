"""Checks of what a researcher hands to the path and the denoiser. Each reads from the device."""

import torch
from torch import Tensor

ROUNDING = 1e-3  # how far a numerical solver may stray past a bound


def check_times(name: str, times: Tensor) -> None:
    wrong = ~((times >= -ROUNDING) & (times <= 1 + ROUNDING))
    if wrong.any():
        raise ValueError(f"{name} must be from 0 to 1, but has {times[wrong][0].item():g}.")


def time_of_each_sequence(flow_time: Tensor | float, x_t: Tensor) -> Tensor:
    times = torch.as_tensor(flow_time, dtype=torch.float32, device=x_t.device)
    if times.shape not in ((), (1,), (len(x_t),)):
        raise ValueError(
            f"flow_time must be one number, or one for each of the {len(x_t)} sequences, but has the shape "
            f"{list(times.shape)}. To mark the prompt, pass `given`."
        )
    check_times("flow_time", times)
    return times.expand(len(x_t))


def check_points(name: str, points: Tensor, vocab_size: int) -> None:
    if points.shape[-1:] != (vocab_size,):
        raise ValueError(f"{name} must have the shape [..., {vocab_size}], but has {list(points.shape)}.")
    if points.numel() and not (lowest := points.min().item()) >= -ROUNDING:
        raise ValueError(f"{name} must hold probabilities, and not their logarithms, but has {lowest:g}.")


def check_tokens(name: str, tokens: Tensor, vocab_size: int) -> None:
    if tokens.is_floating_point():
        raise TypeError(f"{name} must be token ids, but are {tokens.dtype}.")
    wrong = (tokens < 0) | (tokens >= vocab_size)
    if wrong.any():
        raise ValueError(f"{name} must be ids from 0 to {vocab_size - 1}, but have {tokens[wrong][0].item()}.")
