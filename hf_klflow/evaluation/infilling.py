"""Pass@k and Compiles@k of whole programs, in percent, by the unbiased estimator of Chen et al. (2021)."""

import math
import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

from hf_klflow.common.checks import check_integer, check_number
from hf_klflow.common.processes import Share, map_here
from hf_klflow.evaluation.execution import compiles, run_tests
from hf_klflow.evaluation.figures import Figures, as_groups, check_texts, mean, progress
from hf_klflow.evaluation.program_runner import why_never_run


def at_k(samples: int, good: int, k: int) -> float:
    """The chance that k of the samples, drawn without replacement, include a good one."""
    return 1 - math.comb(samples - good, k) / math.comb(samples, k)


def check_limits(timeout: float, memory_mb: int, workers: int) -> None:
    if os.name != "posix":
        raise OSError("Programs can be run with limits only on Linux and macOS. On Windows, use WSL.")
    check_number("timeout", timeout, 0, 86400)
    check_integer("memory_mb", memory_mb, 64, 2**30)
    check_integer("workers", workers, 1, 1024)


def score_programs(
    programs: Sequence[str | Sequence[str | None]],
    tests: Sequence[str],
    *,
    allow_code_execution: bool = False,
    k: int | Sequence[int] | None = None,
    timeout: float = 10.0,
    memory_mb: int = 1024,
    workers: int = 1,
    share: Share = map_here,
) -> Figures:
    """Scores one program, or a list of samples, for each problem's test code. `None` is a sample that fails.

    `k` is by default 1, and 10 if there are that many samples. Equal programs with equal tests run once.
    """
    if allow_code_execution is not True:
        raise ValueError("This runs the programs on this machine, with no sandbox. Pass allow_code_execution=True.")
    check_limits(timeout, memory_mb, workers)
    groups = as_groups(programs, tests)
    check_texts("references", tests)
    size = len(groups[0])
    ks = [k] if isinstance(k, int) else k or [value for value in (1, 10) if value <= size]
    for value in ks:
        check_integer(f"With {size} samples for each problem, k", value, 1, size)
    for index, test in enumerate(tests):
        if not test.strip() or not compiles(test):
            raise ValueError(f"The tests of problem {index + 1} are empty or not valid Python: {test!r:.80}")
        if reason := why_never_run(test):
            raise ValueError(f"The tests of problem {index + 1} would never run: {reason}. Add a call, or remove it.")

    problems = [[(program, test) for program in group] for group, test in zip(groups, tests, strict=True)]
    distinct = dict.fromkeys(job for jobs in problems for job in jobs)
    valid = [(program, test) for program, test in distinct if program is not None and compiles(program)]
    pool = ThreadPoolExecutor(workers)

    def work(jobs: list[tuple[str, str]]) -> Iterable[str]:
        return progress(pool.map(lambda job: run_tests(job[0], job[1], timeout, memory_mb), jobs), "Running", len(jobs))

    try:
        outcomes: dict[tuple[str | None, str], str] = dict(zip(valid, share(work, valid), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)

    result: Figures = {}
    for name, counts in (
        ("pass", [sum(outcomes.get(job) == "passed" for job in jobs) for jobs in problems]),
        ("compiles", [sum(job in outcomes for job in jobs) for jobs in problems]),
    ):
        for value in ks:
            result |= mean(f"{name}@{value}", [100 * at_k(size, count, value) for count in counts])
    timeouts = sum(outcomes.get(job) == "timeout" for jobs in problems for job in jobs)
    return {**result, "problems": len(groups), "samples_per_problem": size, "timeouts": timeouts}
