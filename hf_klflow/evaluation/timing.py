"""One way to time and to count network calls, for the benchmarks and the baselines."""

import contextlib
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import nn
from transformers import TrainerCallback

from hf_klflow.common.hardware import cpu_capabilities

Job = Callable[[], object]


def _wait_for_device() -> None:
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def seconds(job: Job) -> float:
    _wait_for_device()
    start = time.perf_counter()
    job()
    _wait_for_device()
    return time.perf_counter() - start


def race(jobs: Sequence[Job], rounds: int, warm_up: Sequence[Job] | None = None) -> list[list[float]]:
    """Each job's seconds in each round. The jobs take turns, since the speed of a shared machine drifts."""
    for job in jobs if warm_up is None else warm_up:
        job()
    by_round = [[seconds(job) for job in jobs] for _ in range(rounds)]
    return [list(times) for times in zip(*by_round, strict=True)]


def time_ratio(ours: Sequence[float], theirs: Sequence[float]) -> str:
    """The median of the rounds' ratios, and their range."""
    ratios = [a / b for a, b in zip(ours, theirs, strict=True)]
    spread = f" ({min(ratios):.2f}-{max(ratios):.2f})" if len(ratios) > 1 else ""
    return f"{statistics.median(ratios):.2f}{spread}"


@contextlib.contextmanager
def counting_calls(network: nn.Module) -> Iterator[list[None]]:
    """A list that grows by one with each call of `network`."""
    calls: list[None] = []
    with network.register_forward_hook(lambda *_: calls.append(None)):
        yield calls


class StepClock(TrainerCallback):
    """The seconds of each training step. On a CPU it counts processor time, which leaves other programs out."""

    def __init__(self) -> None:
        self.now = time.perf_counter if torch.accelerator.is_available() else time.process_time
        self.seconds: list[float] = []

    def on_step_begin(self, *args: object, **kwargs: object) -> None:
        self.start = self.now()

    def on_step_end(self, *args: object, **kwargs: object) -> None:
        self.seconds.append(self.now() - self.start)


def describe_machine() -> str:
    if torch.cuda.is_available():
        return f"{torch.cuda.get_device_name()}, torch {torch.__version__}"
    name = cpu_capabilities().get("cpu_name") or platform.processor()
    instructions = torch.backends.cpu.get_cpu_capability()
    return f"{name} ({instructions}), {torch.get_num_threads()} threads, torch {torch.__version__}"
