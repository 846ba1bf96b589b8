"""Hidden lines of MBPP, filled by a model. It keeps the fills, and counts network calls and time.

    python benchmarks/infilling.py --data mbpp.jsonl --allow-code-execution --output out.json --hidden 0.1 saved

Each argument is one row of settings, such as sampler=jump,num_inference_steps=8, and "saved" is the model's own. The
problems and their gaps are those of `klflow eval infilling`. No test is shown to the model. With --draws, a
problem is drawn again until a program passes, which gives Pass@k in less time than k samples would.
"first_that_parses" then scores the first draw that compiles, as a user could pick it.
"""

import argparse
import contextlib
import functools
import json
import time
from pathlib import Path
from unittest import mock

from rows import settings_of
from torch import Tensor

from hf_klflow import KLFlowPipeline
from hf_klflow.cli.generate import FAST_PATHS
from hf_klflow.cli.models import load_model, load_tokenizer
from hf_klflow.evaluation.execution import compiles, run_tests
from hf_klflow.evaluation.figures import Figures
from hf_klflow.evaluation.infilling import score_programs
from hf_klflow.evaluation.mbpp import Problem, make_problem
from hf_klflow.evaluation.timing import counting_calls
from hf_klflow.generation.records import Record
from hf_klflow.network.parents.pretrained import Places, PretrainedBackbone

GAP = "\0"
TIMEOUT, MEMORY_MB = 5, 1024


def fill(pipe: KLFlowPipeline, problem: Problem, seed: int, settings: dict[str, object]) -> Record:
    return pipe(GAP.join(problem.pieces), description=problem.description, gap_marker=GAP, seed=seed, **settings)[0]


def score(programs: list[str], problems: list[Problem]) -> Figures:
    return score_programs(programs, [problem.tests for problem in problems], allow_code_execution=True, timeout=TIMEOUT)


def measure(pipe: KLFlowPipeline, problems: list[Problem], settings: dict[str, object]) -> Figures:
    start = time.process_time()
    with counting_calls(pipe.model.backbone) as calls:
        records = [fill(pipe, problem, seed, settings) for seed, problem in enumerate(problems)]
    row = {"calls": len(calls) / len(problems), "processor_seconds": (time.process_time() - start) / len(problems)}
    row |= score([record["generated_text"] for record in records], problems)
    return row | {"fills": [[record["fills"]] for record in records]}


def remembering() -> contextlib.AbstractContextManager[object]:
    """Draws for one problem go through many of the same states. Within this context each is computed once."""
    forward = PretrainedBackbone.forward
    seen: dict[bytes, Tensor] = {}

    def remembered(self: PretrainedBackbone, x: Tensor | None, wanted: Places | None = None, **more: object) -> Tensor:
        if x is None or wanted is None:
            return forward(self, x, wanted, **more)
        key = x.cpu().numpy().tobytes() + wanted[1].cpu().numpy().tobytes()
        if key not in seen:
            seen[key] = forward(self, x, wanted, **more)
        return seen[key].clone()

    return mock.patch.object(PretrainedBackbone, "forward", remembered)


def measure_draws(pipe: KLFlowPipeline, problems: list[Problem], settings: dict[str, object], most: int) -> Figures:
    outcome = functools.cache(run_tests)
    drawn: list[list[Record]] = []
    for number, problem in enumerate(problems):
        drawn.append([])
        with remembering():
            for seed in range(number * most, (number + 1) * most):
                drawn[-1].append(record := fill(pipe, problem, seed, settings))
                if outcome(record["generated_text"], problem.tests, TIMEOUT, MEMORY_MB) == "passed":
                    break
    programs = [[record["generated_text"] for record in records] for records in drawn]
    parsing = [next(filter(compiles, each), each[0]) for each in programs]
    return {
        f"pass@{most}": score([each[-1] for each in programs], problems),
        "first": score([each[0] for each in programs], problems),
        "first_that_parses": score(parsing, problems),
        "fills": [[record["fills"] for record in records] for records in drawn],
    }


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="+", metavar="SETTINGS")
    parser.add_argument("--data", required=True, type=Path)
    parser.add_argument("--allow-code-execution", action="store_true", required=True, help="there is no sandbox")
    parser.add_argument("--model", default="bundled-infill")
    parser.add_argument("--output", type=Path, help="JSON, to which rows are added")
    parser.add_argument("--hidden", type=float, default=0.1)
    parser.add_argument("--ids", type=int, nargs=2, default=[11, 510], help="the first and the last problem")
    parser.add_argument("--draws", type=int, help="the most for a problem")
    parser.add_argument("--fast-path", choices=FAST_PATHS, default="on")
    args = parser.parse_args(argv)

    first, last = args.ids
    rows = map(json.loads, args.data.read_text(encoding="utf-8").splitlines())
    problems = [make_problem(row, args.hidden, 0) for row in rows if first <= row["task_id"] <= last]
    pipe = KLFlowPipeline(load_model(args.model), load_tokenizer(args.model), fast_path=FAST_PATHS[args.fast_path])
    for row in args.rows:
        settings = settings_of(row)
        name = (
            f"{Path(args.model).name}, ids {first}-{last}, {args.hidden:.0%} hidden, fast path {args.fast_path}: {row}"
        )
        if args.draws:
            name += f", {args.draws} draws"
            result = measure_draws(pipe, problems, settings, args.draws)
        else:
            result = measure(pipe, problems, settings)
        print(name, {key: value for key, value in result.items() if key != "fills"}, flush=True)
        if args.output:
            results = json.loads(args.output.read_text()) if args.output.exists() else {}
            args.output.write_text(json.dumps(results | {name: result}, ensure_ascii=False))


if __name__ == "__main__":
    main()
