"""Checks every feature on this machine's GPU against the CPU, and times the 150M recipe beside GPT-2.

    python tools/gpu_check.py [REPORT.md]

It needs no installation and no network, and ends within eight minutes. The report is written as it goes. The checks
run in a second process, so that one which crashes or hangs costs only itself. Without a GPU, the models are shrunk.
"""

import argparse
import multiprocessing
import os
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path

from device_checks.report import FAILED, NOT_RUN, Outcome, Report

ROOT = Path(__file__).resolve().parents[1]
OFFLINE = {"HF_HUB_OFFLINE": "1", "USE_HUB_KERNELS": "0", "TOKENIZERS_PARALLELISM": "false"}


def work(pipe: Connection, args: argparse.Namespace, done: list[str]) -> None:
    """The second process. It sends the machine's description and the names of the checks, and then each outcome."""
    sys.path.insert(0, str(ROOT))
    os.environ.update(OFFLINE)
    try:
        from device_checks.environment import prepare

        notes = prepare()
        from device_checks.plan import Plan

        plan = Plan(args.shrunk, args.rounds, args.only)
    except Exception:
        return pipe.send(Outcome.of_error())
    pipe.send(([plan.describe(), *notes], list(plan.checks)))
    for name in plan.checks:
        if name not in done:
            outcome = plan.run(name)
            usable = plan.device_works()  # after some errors, CUDA fails every later call of the process
            pipe.send((outcome, usable))
            if not usable:
                return


def supervise(report: Report, args: argparse.Namespace, deadline: float, target: object = work) -> None:
    """Starts a process for the checks that are left, and follows it until it ends, dies or takes too long."""
    context = multiprocessing.get_context("spawn")
    pipe, other_end = context.Pipe(duplex=False)
    process = context.Process(target=target, args=(other_end, args, list(report.outcomes)))
    process.start()
    other_end.close()

    def receive(limit: float) -> object:
        patience = max(0.0, min(limit, deadline - time.monotonic()))
        try:
            return pipe.recv() if pipe.poll(patience) else Outcome(FAILED, f"It was stopped after {patience:.0f} s.")
        except EOFError:
            process.join(5)
            return Outcome(FAILED, f"The process died with the exit code {process.exitcode}.")

    try:
        if isinstance(start := receive(args.time_limit), Outcome):
            return report.give_up(start)
        report.begin(*start)
        for name in report.waiting():
            began = time.monotonic()
            message = receive(args.check_limit)
            outcome, usable = (message, False) if isinstance(message, Outcome) else message
            report.add(name, outcome, time.monotonic() - began)
            if not usable:
                return
        process.join(5)  # it removes its temporary files
    finally:
        process.kill()
        process.join()


def main(argv: list[str] | None = None, target: object = work) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("report", nargs="?", type=Path, default=Path("gpu-report.md"))
    parser.add_argument("--only", nargs="+", metavar="TEXT", help="the checks whose names hold one of these")
    parser.add_argument("--shrunk", action="store_true", help="time tiny models, as without a GPU")
    parser.add_argument("--rounds", type=int, default=3, help="for each timing (default: 3)")
    parser.add_argument("--time-limit", type=float, default=460, metavar="SECONDS", help="for all (default: 460)")
    parser.add_argument("--check-limit", type=float, default=200, metavar="SECONDS", help="for one (default: 200)")
    args = parser.parse_args(argv)
    if min(args.rounds, args.time_limit, args.check_limit) <= 0:
        parser.error("--rounds and the limits must be above 0")
    deadline = time.monotonic() + args.time_limit
    try:
        report = Report(args.report)
    except OSError as error:
        parser.error(f"the report cannot be written: {error}")
    supervise(report, args, deadline, target)
    while report.waiting() and time.monotonic() < deadline:
        supervise(report, args, deadline, target)
    for name in report.waiting():
        report.add(name, Outcome(NOT_RUN, "The time was up. Run it with --only, or raise --time-limit."))
    print(f"{report.summary()} The report is {args.report}.")
    return 0 if report.succeeded() else 1


if __name__ == "__main__":
    sys.exit(main())
