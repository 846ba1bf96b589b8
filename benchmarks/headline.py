"""Time against quality: a converted model in 1 to 8 lanes, beside its parent before and after the same fine-tuning.

    python benchmarks/headline.py --data STORIES --model CONVERTED --baseline LEFT_TO_RIGHT --output out.json

All continue test stories from their middle to their end, with the same dtype and kernels. The parent and the baseline
use their own `generate`. Speed counts the tokens of the text, so no filler. What --output holds is not measured
again, so `quality` can run beside other work, and `time` when the machine is idle.
"""

import argparse
import json
import statistics
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from matplotlib.figure import Figure
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase, set_seed

from hf_klflow import KLFlowModel, KLFlowPipeline
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.data import load_data
from hf_klflow.evaluation import perplexity_at_entropy
from hf_klflow.evaluation.continuations import ContinuationScorer, split_story
from hf_klflow.evaluation.figures import Figures, ratio
from hf_klflow.evaluation.likelihood import score_likelihood
from hf_klflow.evaluation.timing import counting_calls

OPENING, SCORED, MOST = 16, 96, 256  # tokens
TEMPERATURES = (0.75, 0.6)  # the first is a converted model's default, and the one that is timed
STEADY_EVERY = 8  # one token a call goes at the same pace in any text, so only every eighth is timed
PARENT, BASELINE = "parent", "parent, fine-tuned"


@dataclass
class Writer:
    """A causal language model, or with `lanes` a converted one."""

    model: PreTrainedModel
    tokenizer: PreTrainedTokenizerBase
    lanes: int | None = None

    def __post_init__(self) -> None:
        self.pipe = KLFlowPipeline(self.model, self.tokenizer, fast_path=False) if self.lanes else None

    def __call__(self, openings: list[str], temperature: float, seed: int, most: int) -> list[str]:
        settings = {"do_sample": True, "temperature": temperature, "top_k": 0, "max_new_tokens": most}
        if self.pipe:
            settings |= {"tokens_per_step": self.lanes, "return_full_text": False, "batch_size": len(openings)}
            return [record["generated_text"] for [record] in self.pipe(openings, seed=seed, **settings)]
        set_seed(seed)
        prompts = [self.tokenizer.bos_token + opening for opening in openings]
        inputs = self.tokenizer(prompts, padding=True, padding_side="left", return_tensors="pt").to(self.model.device)
        ids = self.model.generate(**inputs, pad_token_id=self.tokenizer.eos_token_id, **settings)
        return self.tokenizer.batch_decode(ids[:, inputs["input_ids"].shape[1] :], skip_special_tokens=True)

    def nats(self, stories: list[str]) -> Figures:
        """For each token of whole stories, their end included."""
        if self.pipe:
            return score_likelihood(stories, self.pipe, tokens_per_step=self.lanes, batch_size=1)
        marks = self.tokenizer.bos_token, self.tokenizer.eos_token
        rows = [
            self.tokenizer.encode(story.join(marks), return_tensors="pt").to(self.model.device) for story in stories
        ]
        sizes = [row.shape[1] - 1 for row in rows]
        totals = [self.model(row, labels=row).loss.item() * size for row, size in zip(rows, sizes, strict=True)]
        return ratio("nats_per_token", totals, sizes)


def load_writers(args: argparse.Namespace, dtype: str) -> dict[str, Writer]:
    tokenizer, device = AutoTokenizer.from_pretrained(args.model), default_device()
    tokenizer.pad_token = tokenizer.eos_token
    ours = KLFlowModel.from_pretrained(args.model, dtype=dtype).to(device)
    ours.generation_config.lane_tokens = args.lane_tokens
    baseline = AutoModelForCausalLM.from_pretrained(args.baseline, dtype=dtype).to(device)
    parent = AutoModelForCausalLM.from_pretrained(args.parent, config=baseline.config, dtype=dtype).to(device)
    lanes = {f"{count} lane{'s' * (count > 1)}": Writer(ours, tokenizer, count) for count in (1, 2, 4, 8)}
    return {PARENT: Writer(parent, tokenizer), BASELINE: Writer(baseline, tokenizer), **lanes}


Measured = Iterator[tuple[str, str, object]]  # a row, a key and its figures


def likelihood(args: argparse.Namespace, stories: list[str], rows: dict[str, Figures]) -> Measured:
    for name, writer in load_writers(args, "float32").items():
        if "likelihood" not in rows.get(name, {}):
            yield name, "likelihood", writer.nats(stories)


def quality(args: argparse.Namespace, stories: list[str], rows: dict[str, Figures]) -> Measured:
    scorer = ContinuationScorer(args.scorer, SCORED)
    openings, real = map(list, zip(*(split_story(story, scorer.tokenizer, OPENING) for story in stories), strict=True))
    if "real text" not in rows:
        yield "real text", "quality", [scorer(openings, real)]
    for name, writer in load_writers(args, args.dtype).items():
        if "quality" not in rows.get(name, {}):
            points, most = [], MOST if (writer.lanes or 1) > 1 else SCORED  # one lane's start does not depend on it
            for temperature in TEMPERATURES[: 1 if name == PARENT else None]:
                texts = writer(openings, temperature, 0, most)
                points.append({"temperature": temperature, **scorer(openings, texts), "first_texts": texts[:5]})
            yield name, "quality", points


def timing(args: argparse.Namespace, stories: list[str], rows: dict[str, Figures]) -> Measured:
    """One text at a time. The writers take turns at each opening, since a machine's speed drifts."""
    if "time" in rows.get(PARENT, {}):
        return
    writers, runs = load_writers(args, args.dtype), {}
    for writer in writers.values():
        writer(["Once"], 1.0, 0, 8)
    for seed, story in enumerate(stories):
        for name, writer in writers.items():
            if (writer.lanes or 1) == 1 and seed % STEADY_EVERY:
                continue
            opening = split_story(story, writer.tokenizer, OPENING)[0]
            network = writer.model.backbone if writer.lanes else writer.model
            with counting_calls(network) as calls:
                start = time.perf_counter()
                [text] = writer([opening], TEMPERATURES[0], seed, MOST)
                seconds = time.perf_counter() - start
            runs.setdefault(name, []).append((len(writer.tokenizer.encode(text)), seconds, len(calls)))
    for name, each in runs.items():
        tokens, seconds, calls = zip(*each, strict=True)
        figures = ratio("tokens_a_second", tokens, seconds) | ratio("tokens_a_call", tokens, calls)
        yield name, "time", {**figures, "tokens": statistics.mean(tokens), "threads": torch.get_num_threads()}


def table(rows: dict[str, Figures]) -> str:
    def cell(figures: Figures, name: str, digits: int) -> str:
        return f"{figures[name]:.{digits}f} ± {figures[name + '_se'] or 0:.{digits}f}" if figures.get(name) else ""

    lines = ["| | perplexity | entropy | at the baseline's entropy | nats | tokens a call | tokens a second |"]
    entropy = rows.get(BASELINE, {}).get("quality", [{}])[0].get("entropy")
    for name, row in rows.items():
        points, speed = row.get("quality", [{}]), row.get("time", {})
        level = entropy and "quality" in row and perplexity_at_entropy(points, entropy)
        cells = [cell(points[0], "perplexity", 1), cell(points[0], "entropy", 2), f"{level:.1f}" if level else ""]
        cells += [cell(row.get("likelihood", {}), "nats_per_token", 2), cell(speed, "tokens_a_call", 1)]
        lines.append(f"| {' | '.join([name, *cells, cell(speed, 'tokens_a_second', 0)])} |")
    return "\n".join(lines)


def draw(rows: dict[str, Figures], path: Path) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    for names, style, label in (
        ([name for name in rows if "lane" in name], "o-", "converted, in lanes"),
        ([PARENT, BASELINE], "s", "left to right, by its own generate"),
    ):
        x = [100 / rows[name]["time"]["tokens_a_second"] for name in names]
        y, error = ([rows[name]["quality"][0][key] or 0 for name in names] for key in ("perplexity", "perplexity_se"))
        axes.errorbar(x, y, error, fmt=style, label=label)
        for name, place in zip(names, zip(x, y, strict=True), strict=True):
            offset, side = ((7, 5), "left") if "lane" in name else ((-7, -11), "right")
            axes.annotate(name, place, offset, textcoords="offset points", ha=side)
    axes.axhline(rows["real text"]["quality"][0]["perplexity"], color="gray", linestyle=":", label="real text")
    axes.set(xlabel="seconds for 100 tokens of text", ylabel="perplexity under GPT-2", ylim=(0, None))
    axes.set_xlim(0, 1.1 * axes.get_xlim()[1])
    axes.legend(frameon=False, loc="lower left")
    figure.savefig(path, dpi=130)


def main(argv: list[str] | None = None) -> None:
    parts = {"quality": quality, "likelihood": likelihood, "time": timing}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--data", "--model", "--baseline"):
        parser.add_argument(name, required=True)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--plot", type=Path, help="a picture to draw, once quality and time are known")
    parser.add_argument("--parent", default="distilbert/distilgpt2")
    parser.add_argument("--scorer", default="openai-community/gpt2")
    parser.add_argument("--dtype", default="bfloat16" if bf16_is_faster(default_device()) else "float32")
    parser.add_argument("--samples", type=int, default=48)
    parser.add_argument("--lane-tokens", type=int, help="default: the trained width")
    args = parser.parse_args(argv)

    if args.dtype == "float32":  # or our head would take a faster kernel than the parent's, on AMD processors
        torch.backends.mkldnn.enabled = False
    terms = {name: getattr(args, name) for name in ("parent", "scorer", "dtype", "samples", "lane_tokens")}
    results = json.loads(args.output.read_text()) if args.output.exists() else {"terms": terms, "rows": {}}
    if results["terms"] != terms:
        parser.error(f"{args.output} was made with {results['terms']}")
    stories = list(load_data(args.data, split="test", validation_size=0)["train"]["text"][: args.samples])
    with torch.no_grad():
        for part in args.parts:
            for name, key, figures in parts[part](args, stories, results["rows"]):
                results["rows"].setdefault(name, {})[key] = figures
                args.output.write_text(json.dumps(results, indent=0, ensure_ascii=False))
    print(table(results["rows"]))
    if args.plot:
        draw(results["rows"], args.plot)


if __name__ == "__main__":
    main()
