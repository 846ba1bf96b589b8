"""`klflow eval infilling`. The true lines and gaps filled with `pass` give the model's rows a ceiling and a floor."""

import argparse
import re
from collections.abc import Sequence
from itertools import islice

from hf_klflow.cli.data import count
from hf_klflow.cli.eval import eval_data
from hf_klflow.cli.eval.eval_data import Measured, Row
from hf_klflow.cli.generate import given_settings, load_pipeline
from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.figures import Figures
from hf_klflow.evaluation.infilling import check_limits, score_programs

COLUMNS = {
    "fill": "",
    "hidden": ".0%",
    "pass@": ".1f",
    "compiles@": ".1f",
    "timeouts": ",",
    "too_long": ",",
    "narrow_gaps": ",",
}
NOTE = (
    "In percent, ± one standard error. too_long problems do not fit the model and count as failures.\n"
    "narrow_gaps problems were tried, but a true line is longer than its gap."
)
FILLS = ("true", "pass", "model")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--data", required=True, metavar="SOURCE", help="MBPP: a file, folder or Hub name")
    add("--data-config", metavar="NAME", help="the configuration of a Hub dataset, such as sanitized")
    add("--split", metavar="NAME", help="the split to read (default: test, or else validation, or else the only one)")
    add("--task-ids", default="11-510", metavar="A-B", help="or all (default: 11-510, MBPP's test split)")
    add("--limit", type=count, metavar="N", help="use only the first N of those problems")
    add("--hidden", type=float, nargs="+", default=[0.1, 0.5, 0.9], metavar="X", help="shares (default: 0.1 0.5 0.9)")
    add("--fill", nargs="+", choices=FILLS, default=FILLS, help="the rows to measure (default: all three)")
    add("--samples", type=count, default=10, metavar="N", help="programs for each problem (default: 10)")
    add("-k", type=count, nargs="+", help="default: 1, and 10 if there are that many samples")
    add("--allow-code-execution", action="store_true", help="run generated code on this machine; it is no sandbox")
    add("--timeout", type=float, default=10.0, metavar="SECONDS", help="for each program (default: 10)")
    add("--memory-mb", type=count, default=1024, metavar="N", help="for each program (default: 1024)")
    add("--workers", type=count, default=1, metavar="N", help="programs that run at once (default: 1)")
    eval_data.add_settings(parser, without=["max_new_tokens", "min_new_tokens"])


def _read_problems(args: argparse.Namespace) -> tuple[list[Row], Figures]:
    from hf_klflow.data.loader import open_splits
    from hf_klflow.data.reading import Options, Report

    bounds = re.fullmatch(r"(\d+)-(\d+)", args.task_ids)
    if not bounds and args.task_ids != "all":
        raise ValueError(f"--task-ids is {args.task_ids!r}. Give a range such as 11-510, or all.")
    splits = open_splits(args.data, Options(), args.data_config, False)
    report = Report()
    name = eval_data.held_out_split(splits, args.split, args.data)
    records = (record for part in splits[name].parts for _, record in part(report))
    if bounds:
        ids = range(int(bounds[1]), int(bounds[2]) + 1)
        # The readers keep a file's numbers as text.
        records = (row for row in records if str(row.get("task_id")).isdecimal() and int(str(row["task_id"])) in ids)
    rows = list(islice(records, args.limit))
    report.log()
    if not rows:
        raise ValueError(f"{splits[name].name} has no row with a task_id in {args.task_ids}. Try --task-ids all.")
    where = {"data": args.data, "config_name": args.data_config, "split": name if len(splits) > 1 else None}
    return rows, {**where, "task_ids": args.task_ids, "rows": len(rows)}


def measure(args: argparse.Namespace) -> Measured:
    if not args.allow_code_execution:
        raise ValueError("This runs generated code on this machine, with no sandbox. Pass --allow-code-execution.")
    check_limits(args.timeout, args.memory_mb, args.workers)
    for k in args.k or []:
        check_integer(f"With --samples {args.samples}, k", k, 1, args.samples)
    settings = given_settings(args, num_return_sequences=args.samples)
    from hf_klflow.evaluation.mbpp import fill_problems, make_problem  # imports the training package

    data, source = _read_problems(args)
    shares = {share: [make_problem(row, share, args.seed) for row in data] for share in args.hidden}
    limits = {"timeout": args.timeout, "memory_mb": args.memory_mb, "workers": args.workers}
    record = {"seed": args.seed, **source, **limits}
    if "model" in args.fill:
        pipe = load_pipeline(args)
        record = {
            **eval_data.describe_run(args, pipe),
            **record,
            "generation": eval_data.settings_in_force(pipe, settings),
        }
    tests = [problem.tests for problem in shares[args.hidden[0]]]

    def score(
        fill: str, hidden: float | None, programs: Sequence[str | Sequence[str | None]], k: list[int] | None = None
    ) -> Row:
        result = score_programs(programs, tests, allow_code_execution=True, k=k, share=map_across_processes, **limits)
        return {"fill": fill, "hidden": hidden, **result}

    rows = []
    if "true" in args.fill:  # the same programs whatever is hidden
        rows.append(score("true", None, [problem.filled(problem.lines) for problem in shares[args.hidden[0]]]))
    for share, problems in shares.items():
        if "pass" in args.fill:
            rows.append(score("pass", share, [problem.filled_with_pass() for problem in problems]))
        if "model" in args.fill:
            programs, counts = fill_problems(pipe, problems, args.seed, batch_size=args.batch_size, **settings)
            rows.append(score("model", share, programs, args.k) | counts)
    return record, rows
