"""Hidden lines of MBPP, filled by a model. It keeps the fills, and counts network calls and time.

    python benchmarks/infilling.py --data mbpp.jsonl --allow-code-execution --output out.json --hidden 0.1 saved

Each argument is one row of settings, such as sampler=jump,num_inference_steps=8, and "saved" is the model's own. The
problems and their gaps are those of `klflow eval infilling`. No test is shown to the model. With several samples,
"first_that_parses" scores the first one that compiles, as a user could pick it.
"""

import argparse
import json
import re
import time
from pathlib import Path

import yaml

from hf_klflow import KLFlowPipeline
from hf_klflow.cli.generate import FAST_PATHS
from hf_klflow.cli.models import load_model, load_tokenizer
from hf_klflow.evaluation.execution import compiles
from hf_klflow.evaluation.infilling import score_programs
from hf_klflow.evaluation.mbpp import Problem, make_problem
from hf_klflow.evaluation.timing import counting_calls

GAP = "\0"


def measure(pipe: KLFlowPipeline, problems: list[Problem], settings: dict[str, object]) -> dict[str, object]:
    start = time.process_time()
    with counting_calls(pipe.model.backbone) as calls:
        outputs = [
            pipe(GAP.join(problem.pieces), description=problem.description, gap_marker=GAP, seed=seed, **settings)
            for seed, problem in enumerate(problems)
        ]
    seconds = time.process_time() - start
    programs = [[record["generated_text"] for record in records] for records in outputs]
    tests = [problem.tests for problem in problems]
    row = score_programs(programs, tests, allow_code_execution=True, timeout=5)
    if len(programs[0]) > 1:
        picked = [next(filter(compiles, samples), samples[0]) for samples in programs]
        row["first_that_parses"] = score_programs(picked, tests, allow_code_execution=True, timeout=5)
    row |= {"calls": len(calls) / len(problems), "processor_seconds": seconds / len(problems)}
    return row | {"fills": [[record["fills"] for record in records] for records in outputs]}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="+", metavar="SETTINGS")
    parser.add_argument("--data", required=True, type=Path)
    parser.add_argument("--allow-code-execution", action="store_true", required=True, help="there is no sandbox")
    parser.add_argument("--model", default="bundled-infill")
    parser.add_argument("--output", type=Path, help="JSON, to which rows are added")
    parser.add_argument("--hidden", type=float, default=0.1)
    parser.add_argument("--ids", type=int, nargs=2, default=[11, 510], help="the first and the last problem")
    parser.add_argument("--fast-path", choices=FAST_PATHS, default="on")
    args = parser.parse_args(argv)

    first, last = args.ids
    rows = map(json.loads, args.data.read_text(encoding="utf-8").splitlines())
    problems = [make_problem(row, args.hidden, 0) for row in rows if first <= row["task_id"] <= last]
    pipe = KLFlowPipeline(load_model(args.model), load_tokenizer(args.model), fast_path=FAST_PATHS[args.fast_path])
    for row in args.rows:
        settings = {key: yaml.safe_load(value) for key, value in re.findall(r"(\w+)=([^,]+)", row)}
        name = (
            f"{Path(args.model).name}, ids {first}-{last}, {args.hidden:.0%} hidden, fast path {args.fast_path}: {row}"
        )
        result = measure(pipe, problems, settings)
        print(name, {key: value for key, value in result.items() if key != "fills"}, flush=True)
        if args.output:
            results = json.loads(args.output.read_text()) if args.output.exists() else {}
            args.output.write_text(json.dumps(results | {name: result}, ensure_ascii=False))


if __name__ == "__main__":
    main()
