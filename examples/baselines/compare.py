"""Trains every method at one size, on the same tokens in the same order, and writes tables and plots.

    compare.py stories    --data STORIES --output-dir DIR
    compare.py jumps      --data STORIES --output-dir DIR
    compare.py ablations  --data STORIES --output-dir DIR
    compare.py pairs      --data PAIRS --output-dir DIR
    compare.py taught     --data PAIRS_WITH_A_TEACHERS_ANSWERS --output-dir DIR
    compare.py code       --data SOURCE_FOLDER --mbpp mbpp.jsonl --allow-code-execution --output-dir DIR

Run it again to go on: it resumes from checkpoints, and skips each figure that DIR/COMPARISON/METHOD.json holds.
"""

import argparse
import json
import math
import statistics
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import datasets
import few_steps
import measures
import report
from methods import ABLATIONS, CONDITIONAL, FEW_STEPS, METHODS, TAUGHT, Method
from transformers import AutoTokenizer, set_seed

from hf_klflow import (
    KLFlowConfig,
    KLFlowDistillationTrainer,
    KLFlowModel,
    KLFlowPipeline,
    KLFlowTrainer,
    KLFlowTrainingArguments,
)
from hf_klflow.cli.data import add_source_arguments, source_options
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.common.processes import is_first_process
from hf_klflow.data import load_data
from hf_klflow.evaluation.continuations import ContinuationScorer
from hf_klflow.evaluation.timing import StepClock
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint
from hf_klflow.training.tokenizer import train_tokenizer

ENTROPY_MARGIN = 0.15  # methods are compared this far below the entropy of real text
DISTILLATION_STEPS, DISTILLATION_TEMPERATURE = 0.1, 0.72  # the steps as a share of the training's
FURTHER_RATE = 0.002  # half of the first run's peak, since the weights have settled
# Preset, vocabulary, length, sequences in a step, steps. The paper's sizes come to its 4B tokens.
SIZES = {
    "small": {
        "stories": ("tiny", 2048, 64, 32, 3000),
        "jumps": ("tiny", 2048, 64, 32, 3000),
        "ablations": ("tiny", 2048, 64, 32, 400),
        "pairs": ("tiny", 3072, 80, 32, 7000),
        "taught": ("tiny", 3072, 80, 32, 7000),
        "code": ("tiny", 2048, 256, 8, 2000),
    },
    "paper": {
        "stories": ("150m", 50257, 512, 512, 15259),
        "jumps": ("150m", 50257, 512, 512, 15259),
        "ablations": ("150m", 50257, 512, 512, 2000),
        "pairs": ("1.5b", 50257, 512, 512, 15259),
        "taught": ("1.5b", 50257, 512, 512, 15259),
        "code": ("1.5b", 50257, 1024, 256, 15259),
    },
}


class Run:
    """One method in one comparison. It trains only when a figure is missing."""

    def __init__(self, args: argparse.Namespace, name: str, method: Method, train: Any, tokenizer: Any) -> None:
        self.args, self.method, self.train, self.tokenizer = args, method, train, tokenizer
        self.folder = Path(args.output_dir, args.comparison, name)
        self.file = self.folder.with_name(f"{name}.json")
        names = ("preset", "vocab_size", "length", "batch", "max_steps", "samples", "limit", "draws")
        terms = {name: getattr(args, name) for name in names} | {"rows": len(train)}
        terms |= {"tokenizer": Path(args.tokenizer).name} if args.tokenizer else {}
        if args.comparison in ("stories", "jumps"):
            terms |= {"scorer": Path(args.scorer).name, "test_split": args.test_split, "openings": "mid-story"}
        self.results = (
            json.loads(self.file.read_text()) if self.file.exists() else {"label": method.label, "terms": terms}
        )
        if self.results["terms"] != terms:
            raise SystemExit(
                f"{self.file} was made with {self.results['terms']}, not {terms}. Choose another --output-dir."
            )

    def measure(self, key: str, compute: Callable[[], Any]) -> Any:
        if key not in self.results:
            self.results[key] = compute()
            if is_first_process():
                self.file.parent.mkdir(parents=True, exist_ok=True)
                self.file.with_suffix(".part").write_text(json.dumps(self.results))
                self.file.with_suffix(".part").replace(self.file)
        return self.results[key]

    def _trained(
        self, model: KLFlowModel, folder: Path, cost: str, kind: type = KLFlowTrainer, batch: int = 0, **changes: Any
    ) -> KLFlowPipeline:
        """Trains in `folder`, unless that is done, and records the minutes as `cost`."""
        args, clock, batch = self.args, StepClock(), batch or self.args.batch
        device_batch = min(batch, args.device_batch)
        training = KLFlowTrainingArguments(
            str(folder),
            per_device_train_batch_size=device_batch,
            bf16=bf16_is_faster(default_device()),
            tasks="lines" if args.comparison == "code" else None,
            train_sampling_strategy="group_by_length" if args.comparison in ("pairs", "taught") else "random",
            save_total_limit=1,
            overwrite_output_dir=True,
            **{"max_steps": args.max_steps, **self.method.arguments, **changes},
        )
        training.gradient_accumulation_steps = max(1, batch // (device_batch * training.world_size))
        checkpoint = last_whole_checkpoint(str(folder))
        if not (checkpoint and checkpoint.endswith(f"-{training.max_steps}")):
            trainer = kind(
                model, training, train_dataset=self.train, processing_class=self.tokenizer, callbacks=[clock]
            )
            trainer.train(checkpoint)
            self.measure(cost, lambda: sum(clock.seconds) / len(clock.seconds) * training.max_steps / 60)
        trained = self.method.model.from_pretrained(last_whole_checkpoint(str(folder)))
        return KLFlowPipeline(trained, self.tokenizer, device=training.device)

    @cached_property
    def pipe(self) -> KLFlowPipeline:
        args, size = self.args, len(self.tokenizer)
        set_seed(0)
        shape = {"vocab_size": size, "max_position_embeddings": args.length}
        model = self.method.build(KLFlowConfig.from_preset(args.preset, **shape, **self.method.changes(size)))
        return self._trained(model, self.folder, "training_minutes")

    @cached_property
    def further(self) -> KLFlowPipeline:
        """KL-Flow is distilled. A baseline is trained on, for as long as that took."""
        model, folder = self.method.model.from_pretrained(self.pipe.model.name_or_path), Path(f"{self.folder}-further")
        changes = {"seed": 1, "warmdown_steps": 0.8}
        if self.method.model is KLFlowModel:
            steps = self.measure("distilled", lambda: max(1, round(DISTILLATION_STEPS * self.args.max_steps)))
            model.generation_config.temperature = DISTILLATION_TEMPERATURE
            changes |= {"kind": KLFlowDistillationTrainer, "batch": max(1, self.args.batch // 4), "max_steps": steps}
        else:
            minutes = json.loads(self.file.with_name("klflow.json").read_text())["further_minutes"]
            steps = math.ceil(self.args.max_steps * minutes / self.results["training_minutes"])
            changes |= {"max_steps": self.measure("further_steps", lambda: steps), "learning_rate": FURTHER_RATE}
        return self._trained(model, folder, "further_minutes", **changes)


def stories(run: Run, name: str, data: Any) -> None:
    args = run.args
    test, validation = (
        measures.Openings(list(data[split]["text"][: args.samples]), run.tokenizer, args.length, args.scorer)
        for split in ("test", "validation")
    )
    run.measure("real", test.real_text)
    entropy = run.measure("entropy", lambda: validation.real_text()["entropy"] - ENTROPY_MARGIN)
    if run.method.has_likelihood:
        texts = data["test"]["text"][: args.limit]
        run.measure("likelihood", lambda: measures.likelihood(run.pipe, texts, args.draws))
    for rate in run.method.rates:
        run.measure(f"rate_{rate}", lambda rate=rate: measures.frontier(run.pipe, run.method, rate, entropy, test))
    if name == "klflow":
        ways = [{**way, "tokens_per_step": 2} for way in measures.SAMPLERS]
        run.measure("samplers", lambda: [measures.search_temperature(run.pipe, way, entropy, test) for way in ways])


def jumps(run: Run, name: str, data: Any) -> None:
    args = run.args

    def openings(split: str, count: int | None) -> measures.Openings:
        return measures.Openings(list(data[split]["text"][:count]), run.tokenizer, args.length, args.scorer)

    test, tuning = openings("test", args.limit), openings("validation", few_steps.TUNING_TEXTS)
    run.measure("new_tokens", lambda: test.new)
    run.measure("real", openings("test", 2 * args.samples).real_text)
    real = openings("validation", args.limit).real
    entropy = run.measure("entropy", lambda: statistics.mean(few_steps.entropies(test, real)) - ENTROPY_MARGIN)
    tuning.scorer = test.scorer
    judge = ContinuationScorer(args.tuning_scorer, 2 * args.length) if args.tuning_scorer else test.scorer

    def tune(pipe: KLFlowPipeline, rate: int) -> list[few_steps.Point]:
        ways = [{**way, "tokens_per_step": rate} for way in run.method.ways(pipe.model.config)]
        return few_steps.tune(pipe, ways, entropy, tuning, judge)

    for stage, pipe in (("first", lambda: run.pipe), ("further", lambda: run.further)):
        texts = data["test"]["text"][: args.samples]
        run.measure(f"{stage}_likelihood", lambda p=pipe, t=texts: measures.likelihood(p(), t, args.draws))
        for rate in few_steps.RATES:
            tuned = run.measure(f"{stage}_{rate}_tuning", lambda p=pipe, r=rate: tune(p(), r))
            run.measure(
                f"{stage}_{rate}", lambda p=pipe, t=tuned: few_steps.measure(p(), t, entropy, test, args.samples)
            )


def ablations(run: Run, name: str, data: Any) -> None:
    run.measure(
        "likelihood",
        lambda: measures.likelihood(run.pipe, data["validation"]["text"][: run.args.limit], run.args.draws),
    )


def pairs(run: Run, name: str, data: Any) -> None:
    rows = data["validation"][: run.args.limit]
    run.measure(
        "answers",
        lambda: [
            measures.answers(run.pipe, way, rows["prompt"], rows["completion"]) for way in measures.answer_ways(name)
        ],
    )


def taught(run: Run, name: str, data: Any) -> None:
    rows = data["validation"][: run.args.limit]
    ways = measures.TAUGHT_WAYS + (measures.FLOW_WAYS if name == "klflow" else [])
    run.measure(
        "answers", lambda: [measures.answers(run.pipe, way, rows["prompt"], rows["completion"]) for way in ways]
    )


def code(run: Run, name: str, data: Any) -> None:
    rows, way = data["test"][: run.args.limit], {"top_k": 0, "temperature": 0.7, "num_inference_steps": 16}
    for share in measures.HIDDEN:
        run.measure(f"pass_{share}", lambda s=share: measures.infilling(None, None, rows, s, 1))
        run.measure(
            f"hidden_{share}", lambda s=share: measures.infilling(run.pipe, way, rows, s, min(10, run.args.samples))
        )


def read(args: argparse.Namespace) -> dict[str, Any]:
    data = dict(load_data(args.data, **source_options(args)))
    if args.comparison in ("stories", "jumps"):
        data["test"] = load_data(args.data, **{**source_options(args), "split": args.test_split}, validation_size=0)[
            "train"
        ]
    if args.comparison == "code":
        problems = [json.loads(line) for line in Path(args.mbpp).read_text(encoding="utf-8").split("\n") if line]
        extra = [{"prompt": row["text"], "completion": row["code"]} for row in problems if row["task_id"] > 600]
        files = data["train"].map(lambda row: {"prompt": "", "completion": row["text"]}, remove_columns="text")
        data["train"] = datasets.concatenate_datasets([files, datasets.Dataset.from_list(extra, files.features)])
        data["test"] = [row for row in problems if 11 <= row["task_id"] <= 510]
    return data


def main(argv: list[str] | None = None) -> None:
    comparisons = {work.__name__: work for work in (stories, jumps, ablations, pairs, taught, code)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("comparison", choices=comparisons)
    add("--data", required=True)
    add("--output-dir", required=True)
    add("--size", choices=SIZES, default="small")
    add("--only", nargs="+", metavar="METHOD", help="some of the methods, for running several commands side by side")
    add("--tokenizer", help="default: a byte-level BPE of the training data")
    add("--scorer", default="openai-community/gpt2", help="stories: the causal language model that scores samples")
    add("--tuning-scorer", help="jumps: a cheaper one, by which ways of sampling are chosen on validation stories")
    add("--test-split", default="test", help="stories: the split to report on")
    add("--mbpp", help="code: MBPP as JSON Lines. Its training split is added to --data")
    add("--allow-code-execution", action="store_true", help="code: run generated programs here; it is no sandbox")
    add("--samples", type=int, default=64, help="texts for each setting; at most 10 programs for each problem")
    add("--limit", type=int, help="the most held-out rows to measure on")
    add("--draws", type=int, default=4, help="draws of noise for a likelihood bound")
    add("--device-batch", type=int, default=32, help="sequences on a device at a time")
    names = ("preset", "vocab_size", "length", "batch", "max_steps")
    for name in names:
        add(f"--{name.replace('_', '-')}", type=str if name == "preset" else int, help="default: the size's")
    add_source_arguments(parser)
    args = parser.parse_args(argv)
    for name, value in zip(names, SIZES[args.size][args.comparison], strict=True):
        setattr(args, name, getattr(args, name) or value)
    for name in ("mbpp", "allow_code_execution") if args.comparison == "code" else ():
        if not getattr(args, name):
            parser.error(f"{args.comparison} needs --{name.replace('_', '-')}")
    methods = {"stories": METHODS, "jumps": FEW_STEPS, "ablations": ABLATIONS, "taught": TAUGHT}.get(
        args.comparison
    ) or {name: METHODS[name] for name in CONDITIONAL[args.comparison]}
    if unknown := set(args.only or ()) - set(methods):
        parser.error(f"unknown method {unknown.pop()}; choose from {', '.join(methods)}")

    data = read(args)
    tokenizer = (
        AutoTokenizer.from_pretrained(args.tokenizer)
        if args.tokenizer
        else train_tokenizer(data["train"], args.vocab_size)
    )
    for name in args.only or methods:
        comparisons[args.comparison](Run(args, name, methods[name], data["train"], tokenizer), name, data)
    if is_first_process():
        print(report.write(args.comparison, Path(args.output_dir, args.comparison), list(methods)))


if __name__ == "__main__":
    main()
