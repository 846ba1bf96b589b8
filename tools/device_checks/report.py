"""The report of `tools/gpu_check.py`, which is written again after every check. It imports nothing slow."""

import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

PASSED, FAILED, SKIPPED, NOT_RUN = "passed", "FAILED", "skipped", "not run"
MEASURED, MET, MISSED = "measured", "target met", "TARGET MISSED"


class Outcome(NamedTuple):
    status: str
    remark: str = ""
    details: str = ""

    @classmethod
    def of_error(cls) -> "Outcome":
        """Of the exception that is being handled."""
        details = traceback.format_exc()
        last = next(line for line in reversed(details.splitlines()) if "Error" in line or "Exception" in line)
        return cls(FAILED, last[:200], details)


class Report:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.notes: list[str] = []
        self.names: list[str] = []
        self.outcomes: dict[str, Outcome] = {}
        self.seconds: dict[str, float] = {}
        self._write()

    def begin(self, notes: list[str], names: list[str]) -> None:
        self.notes = notes
        self.names = names
        self._write()

    def waiting(self) -> list[str]:
        return [name for name in self.names if name not in self.outcomes]

    def add(self, name: str, outcome: Outcome, seconds: float = 0) -> None:
        self.outcomes[name] = outcome
        self.seconds[name] = seconds
        print(f"{name}: {outcome.status}. {outcome.remark}", flush=True)
        self._write()

    def give_up(self, reason: Outcome) -> None:
        """The process of the checks did not get as far as the first one."""
        for name in self.waiting():
            self.add(name, Outcome(NOT_RUN))
        self.names.append("starting")
        self.add("starting", reason)

    def succeeded(self) -> bool:
        return not any(outcome.status in (FAILED, NOT_RUN) for outcome in self.outcomes.values())

    def summary(self) -> str:
        counts = Counter(outcome.status for outcome in self.outcomes.values()) + Counter(waiting=len(self.waiting()))
        return ", ".join(f"{count} {status}" for status, count in counts.items()) + "." if counts else "Starting."

    def _write(self) -> None:
        rows = ["| check | outcome | seconds | remark |", "| --- | --- | --- | --- |"]
        errors = []
        for name in self.names:
            status, remark, details = self.outcomes.get(name, Outcome("waiting"))
            rows.append(f"| {name} | {status} | {self.seconds.get(name, 0):.1f} | {remark.replace('|', '/')} |")
            if details:
                errors.append(f"## {name}\n\n```\n{details.strip()}\n```")
        parts = ["# hf_klflow's GPU check", *self.notes, self.summary(), "\n".join(rows), *errors]
        beside = self.path.with_name(f"{self.path.name}.part")  # so that a reader never finds it half written
        beside.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
        beside.replace(self.path)
