"""A second process for `tools/gpu_check.py` whose checks go wrong in every way. It starts without PyTorch."""

import os
import time

from device_checks.report import PASSED, Outcome


def work(pipe, args, done):
    names = ["first", "raises", "crashes", "hangs", "last"]
    pipe.send((["A machine."], names))
    for name in [name for name in names if name not in done]:
        if name == "crashes":
            os._exit(9)
        if name == "hangs":
            time.sleep(600)
        try:
            assert name != "raises", "a | b"
            pipe.send((Outcome(PASSED, f"{args.report.read_text().count('FAILED |')} failures so far"), True))
        except AssertionError:
            pipe.send((Outcome.of_error(), False))


def cannot_start(pipe, args, done):
    pipe.send(Outcome("FAILED", "No module named 'torch'"))
