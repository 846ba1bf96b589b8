"""Converted GPT-2 against GPT-2's own `generate`: the same weights, dtype and matrix kernels, in one run.

    python benchmarks/answering.py [table first growth training static] [--batch 8] [--dtype float32]

The length is forced, and an untrained model has no filler, so every position is text. Training changes no timing.
A ratio is the median over the rounds. It uses a GPU if there is one.
"""

import argparse
import copy
import statistics
import time
import warnings

import torch
from transformers import AutoModelForCausalLM, CompileConfig, PreTrainedModel
from transformers.generation import BaseStreamer
from transformers.utils import logging

from hf_klflow import KLFlowModel
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.evaluation.timing import Job, describe_machine, race, time_ratio
from hf_klflow.text.canvas import collate
from hf_klflow.text.lanes import fill_lanes, lane_block
from hf_klflow.text.layout import Layout

Settings = dict[str, object]
Times = list[list[float]]
SHAPES = ((1, 256), (32, 64), (448, 64))
OURS = {
    "lanes, 4 a step": {"sampler": "lanes", "tokens_per_step": 4},
    "lanes, 8 a step": {"sampler": "lanes", "tokens_per_step": 8},
    "hybrid, 4 a step": {"sampler": "hybrid", "tokens_per_step": 4},
    "sampling, 4 a step": {"sampler": "sampling", "tokens_per_step": 4},
}


class Bench:
    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.device = args, default_device()
        self.parent, self.draft = (
            AutoModelForCausalLM.from_pretrained(name, dtype=getattr(torch, args.dtype)).to(self.device)
            for name in (args.model, args.draft)
        )
        self.ours = KLFlowModel.from_language_model(self.parent)
        # Prompts are the parent's own text, on which drafts and look-ups have their usual chances.
        start = torch.full((1, 1), self.parent.config.eos_token_id, device=self.device)
        self.text = self.ours.generate(
            start, tokens_per_step=8, top_k=50, seed=0, min_new_tokens=640, max_new_tokens=640
        )

    def job(self, model: PreTrainedModel, given: int, new: int, **settings: object) -> Job:
        ids = self.text[:, :given].repeat(self.args.batch, 1)
        lengths = {"min_new_tokens": new, "max_new_tokens": new, "pad_token_id": 0}
        return lambda: model.generate(
            ids, attention_mask=torch.ones_like(ids), do_sample=True, top_k=50, **lengths, **settings
        )

    def _race(self, given: int, new: int, rows: list[tuple[PreTrainedModel, Settings]], rounds: int) -> Times:
        rows = [(self.parent, {}), *rows]
        jobs, warm_up = ([self.job(model, given, size, **way) for model, way in rows] for size in (new, 8))
        return race(jobs, rounds, warm_up)

    def table(self) -> None:
        """transformers' ways of drafting take no batches. They are slow here, so they get one round."""
        theirs = {"prompt lookup": {"prompt_lookup_num_tokens": 10}, "assisted": {"assistant_model": self.draft}}
        theirs = theirs if self.args.batch == 1 else {}
        print("| given + new | parent (s) | " + " | ".join([*OURS, *theirs]) + " |")
        for given, new in SHAPES:
            base, *others = self._race(given, new, [(self.ours, way) for way in OURS.values()], self.args.rounds)
            cells = [f"{statistics.median(base):.2f}", *(time_ratio(times, base) for times in others)]
            if theirs:
                base, *others = self._race(given, new, [(self.parent, way) for way in theirs.values()], 1)
                cells += [time_ratio(times, base) for times in others]
            print(f"| {given} + {new} | {' | '.join(cells)} |", flush=True)

    def _arrivals(self, model: PreTrainedModel, given: int, new: int, **settings: object) -> list[float]:
        """Seconds from the call to each piece of new text."""
        times, start = [], time.perf_counter()

        class Clock(BaseStreamer):
            def put(self, value: torch.Tensor) -> None:
                times.append(time.perf_counter() - start)

            def end(self) -> None:
                pass

        self.job(model, given, new, streamer=Clock(), **settings)()
        return times[1:]

    def first(self) -> None:
        for name, model, way in [("parent", self.parent, {}), *((name, self.ours, way) for name, way in OURS.items())]:
            waits = [min(self._arrivals(model, given, 32, **way)[0] for _ in range(2)) for given in (32, 448)]
            print(f"first text, {name}: {waits[0] * 1e3:.0f} ms after 32 tokens, {waits[1] * 1e3:.0f} ms after 448")

    def growth(self) -> None:
        for name, model, way in (("parent", self.parent, {}), ("lanes, 4 a step", self.ours, OURS["lanes, 4 a step"])):
            steps = [
                statistics.median(torch.tensor(self._arrivals(model, given, 64, **way)).diff().tolist())
                for given in (64, 640)
            ]
            print(f"a step, {name}: {steps[0] * 1e3:.1f} ms after 64 tokens, {steps[1] * 1e3:.1f} ms after 640")

    def static(self) -> None:
        """Both models on a static cache, with compiled steps. On a GPU those are CUDA graphs."""
        config = CompileConfig(fullgraph=True, mode="reduce-overhead" if self.device.type == "cuda" else "default")
        config._compile_all_devices = True  # or transformers would not compile the parent on a CPU
        static, lanes = {"cache_implementation": "static", "compile_config": config}, OURS["lanes, 4 a step"]
        rows = {"the parent, not compiled": (self.parent, {}), "lanes, not compiled": (self.ours, lanes)}
        rows |= {"lanes, compiled": (self.ours, lanes | static)}
        jobs = [self.job(model, 32, 64, **way) for model, way in [(self.parent, static), *rows.values()]]
        base, *others = race(jobs, self.args.rounds, warm_up=2 * jobs)
        print(f"32 + 64 tokens, the compiled parent: {statistics.median(base):.3f} s")
        for name, times in zip(rows, others, strict=True):
            print(f"{name}, over that: {time_ratio(times, base)}")

    def training(self) -> None:
        """Forward and backward over 4 × 256 positions, of which a block is 4 lanes of 48, or 32 on the shared clock."""
        tokens, layout = self.text[0, :256].tolist(), Layout.of(self.ours.config)
        lanes = lane_block(layout, tokens[:64], [], 192, 4, None, causal=True)
        fill_lanes(lanes, tokens[64:], None, None)
        canvases = {"lanes": lanes, "flow": layout.continuation(tokens[:224], 32, tokens[224:])}
        parent = copy.deepcopy(self.parent).float()  # the other parts go on in the dtype that the heading names
        model, ids = KLFlowModel.from_language_model(parent), self.text[:, :256].repeat(4, 1)

        def step(model: PreTrainedModel, **inputs: torch.Tensor) -> Job:
            def job() -> None:
                with torch.autocast(self.device.type, torch.bfloat16, enabled=self.args.dtype == "bfloat16"):
                    loss = model(**{name: tensor.to(self.device) for name, tensor in inputs.items()}).loss
                loss.backward()
                model.zero_grad()

            return job

        jobs = [step(model, **collate([canvas.learn_context(1).features()] * 4)) for canvas in canvases.values()]
        base, *others = race([step(parent, input_ids=ids, labels=ids), *jobs], self.args.rounds)
        for name, times in zip(canvases, others, strict=True):
            print(f"a training step, {name}, over the parent's: {time_ratio(times, base)}")


def main() -> None:
    parts = ["table", "first", "growth", "training", "static"]
    usual = parts if default_device().type == "cuda" else parts[:-1]  # compiling for a CPU takes minutes
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=usual, metavar="PART", help=", ".join(parts))
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--draft", default="distilbert/distilgpt2")
    parser.add_argument("--dtype", default="bfloat16" if bf16_is_faster(default_device()) else "float32")
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    logging.set_verbosity_error()
    warnings.simplefilter("ignore", UserWarning)
    torch.manual_seed(0)
    if args.dtype == "float32":  # or our head would take a faster kernel than the parent's, on AMD processors
        torch.backends.mkldnn.enabled = False
    bench = Bench(args)
    print(describe_machine())
    print(f"{args.dtype}, batch {args.batch}")
    for name in sorted(args.parts, key=parts.index):
        getattr(bench, name)()


if __name__ == "__main__":
    main()
