import os
import subprocess
import sys
from types import SimpleNamespace

import gpu_check
import pytest
import stand_in_checks
import torch
from device_checks.features import FEATURES


def rows(report):
    cells = [line.strip("|").split("|") for line in report.read_text().splitlines() if line.startswith("| ")]
    return {name.strip(): (status.strip(), remark.strip()) for name, status, _, remark in cells[2:]}


def test_shrunk_check_runs_from_any_folder(tmp_path):
    """The pretended devices run the other features, and compiling would take most of a minute."""
    command = [sys.executable, gpu_check.__file__, "--shrunk", "--rounds=1", "--only", "eager", "samplers"]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    training, sampling, *features = rows(tmp_path / "gpu-report.md").values()
    assert training[0] == sampling[0] == "measured" and "GPT-2" in training[1] and "step takes" in sampling[1]
    assert "With padding" in training[1] and "target" not in training[1]
    assert features and all(status == "passed" for status, _ in features)


def test_error_crash_or_hang_costs_only_its_own_check(tmp_path):
    report = tmp_path / "report.md"
    assert gpu_check.main([str(report), "--check-limit=3"], stand_in_checks.work) == 1
    assert rows(report) == {
        "first": ("passed", "0 failures so far"),
        "raises": ("FAILED", "AssertionError: a / b"),
        "crashes": ("FAILED", "The process died with the exit code 9."),
        "hangs": ("FAILED", "It was stopped after 3 s."),
        "last": ("passed", "3 failures so far"),
    }


def test_checks_that_the_time_limit_cuts_off_are_named(tmp_path, monkeypatch):
    report = tmp_path / "report.md"
    clock = SimpleNamespace(monotonic=lambda: 1000 * (report.exists() and "FAILED" in report.read_text()))
    monkeypatch.setattr(gpu_check, "time", clock)
    assert gpu_check.main([str(report)], stand_in_checks.work) == 1
    assert [status for status, _ in rows(report).values()] == ["passed", "FAILED", "not run", "not run", "not run"]


def test_report_says_why_nothing_could_start(tmp_path):
    assert gpu_check.main([str(tmp_path / "report.md")], stand_in_checks.cannot_start) == 1
    assert rows(tmp_path / "report.md") == {"starting": ("FAILED", "No module named 'torch'")}


@pytest.mark.parametrize("found", [{"a": torch.ones(2) + 0.01, "b": "x"}, {"a": torch.ones(2), "b": "y"}, {}])
def test_result_that_differs_from_the_cpus_fails(found):
    with pytest.raises(AssertionError, match="the result"):
        FEATURES["samplers"].compare(found, {"a": torch.ones(2), "b": "x"})
