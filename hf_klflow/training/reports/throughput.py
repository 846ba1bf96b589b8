"""The speed and the memory of a run, which are added to each log of the loss."""

import sys
import time

import torch
from accelerate import Accelerator
from torch import Tensor
from transformers import TrainerCallback

from hf_klflow.training.costs import peak_flops


def peak_memory(device: torch.device) -> int | None:
    """In bytes. On a CPU it is the whole process's, which Windows does not tell."""
    if device.type != "cpu":
        is_told = device.type != "mps" and torch.accelerator.is_available()
        return torch.accelerator.max_memory_allocated(device) if is_told else None
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


class Throughput(TrainerCallback):
    """Counts the time of the steps with the loading of their data, and leaves out evaluations and saves."""

    def __init__(self) -> None:
        self.tokens: Tensor | float = 0.0
        self.flops = 0.0
        self.seconds = 0.0
        self.since = time.perf_counter()

    def count(self, tokens: Tensor | int, flops: float = 0.0) -> None:
        """A tensor stays on its device until the next log."""
        self.tokens = self.tokens + tokens
        self.flops += flops

    def _restart(self, *_: object, **__: object) -> None:
        self.since = time.perf_counter()

    on_train_begin = on_evaluate = on_save = _restart

    def on_step_end(self, *_: object, **__: object) -> None:
        self.seconds += time.perf_counter() - self.since
        self._restart()

    def take(self, accelerator: Accelerator) -> dict[str, float]:
        """The figures since the last call. Every process must call it."""
        own = torch.tensor([float(self.tokens), self.flops], device=accelerator.device)
        tokens, flops = accelerator.reduce(own, "sum").tolist()
        seconds = self.seconds + time.perf_counter() - self.since
        self.tokens = self.flops = self.seconds = 0.0
        self._restart()
        figures = {"tokens_per_second": round(tokens / seconds, 1)}
        if memory := peak_memory(accelerator.device):
            figures["peak_memory_gb"] = round(memory / 1e9, 2)
        if flops and (peak := peak_flops(accelerator.device)):
            figures["peak_flops_share"] = round(flops / seconds / (peak * accelerator.num_processes), 4)
        return figures
