"""Which checks run on this machine, and in which order: those that compile come last, since they take the longest."""

import contextlib
import functools
import io
from collections.abc import Callable

import torch
import transformers

from device_checks.features import FEATURES, Feature
from device_checks.places import Place
from device_checks.report import PASSED, SKIPPED, Outcome
from device_checks.timings import Timings
from hf_klflow.common.hardware import default_device
from hf_klflow.evaluation.timing import describe_machine


class Plan:
    def __init__(self, shrunk: bool, rounds: int, only: list[str] | None) -> None:
        self.device = default_device()
        self.reference = Place("cpu")
        self.timings = Timings(self.device, shrunk or self.device.type == "cpu", rounds)
        places = [Place("cpu" if self.device.type == "cpu" else f"{self.device.type}:0")]
        if torch.cuda.device_count() > 1:
            places.append(Place("cuda:0", "cuda:1"))
        if self.device.type == "cpu":  # PyTorch traces the graphs, but builds no kernels, which takes minutes here
            torch.compiler.set_stance(force_backend="eager")
        self.checks: dict[str, Callable[[], Outcome]] = {}
        for compiles in (False, True):
            for timing in (self.timings.training, self.timings.sampling):
                name = f"time of {timing.__name__}, {'compiled' if compiles else 'eager'}"
                self.checks[name] = functools.partial(timing, compiles)
            for place in places[:1] if compiles else places:
                for name, feature in FEATURES.items():
                    if feature.compiles == compiles:
                        self.checks[f"{name} on {place}"] = functools.partial(self._compare, feature, place)
        for text in only or ():
            if not any(text in name for name in self.checks):
                raise ValueError(f"No check has {text!r} in its name.")
        self.checks = {name: each for name, each in self.checks.items() if any(t in name for t in only or [""])}

    def describe(self) -> str:
        machine = f"{describe_machine()}, transformers {transformers.__version__}."
        if self.device.type == "cpu":
            machine = f"**PyTorch found no GPU, so this compares the CPU with itself.** {machine}"
        return f"{machine}\n\n{self.timings.describe()}"

    def _compare(self, feature: Feature, place: Place) -> Outcome:
        if missing := feature.missing():
            return Outcome(SKIPPED, f"It needs {missing[0]}, which cannot be imported here.")
        with torch.compiler.set_stance("force_eager"):
            expected = feature(self.reference)
        feature.compare(feature(place), expected)
        return Outcome(PASSED)

    def run(self, name: str) -> Outcome:
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                return self.checks[name]()
        except Exception:
            return Outcome.of_error()

    def device_works(self) -> bool:
        try:
            return torch.ones(1, device=self.device).item() == 1
        except RuntimeError:
            return False
