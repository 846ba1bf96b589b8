"""Times training."""

import time
from typing import Any

from transformers import TrainerCallback

from hf_klflow.common.hardware import default_device


class StepClock(TrainerCallback):
    """Seconds in each step: of processor time on a CPU, so that other work on the machine does not count."""

    def __init__(self) -> None:
        self.now, self.seconds = time.process_time if default_device().type == "cpu" else time.perf_counter, []

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self.start = self.now()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.seconds.append(self.now() - self.start)
