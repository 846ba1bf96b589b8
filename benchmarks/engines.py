"""Converted GPT-2 beside the fastest CPU engines, in one run: time for a forced length, and distance from float32.

    python benchmarks/engines.py --data NEWS --folder runs/engines [--output out.json] [--parts exactness time]

The model is untrained, so every position is text, and training would change no timing. All rows sample among the 50
most likely tokens. The folder keeps the other engines' copies of the weights.
"""

import argparse
import functools
import json
import statistics
import warnings
from pathlib import Path

import torch
from peers import TOP_K, Engine, Ids, ctranslate2_engines, llama_engines
from transformers import AutoModelForCausalLM, PreTrainedModel, pipeline
from transformers.utils import logging

from hf_klflow import KLFlowPipeline
from hf_klflow.data import load_data
from hf_klflow.evaluation.timing import describe_machine, race
from hf_klflow.generation.sequence_state import Request

NEW = 64
SHAPES = ((32, 1), (32, 8), (448, 1))  # tokens in a prompt, and prompts
POSITIONS = range(15, 96, 8)  # of each text, where predictions are compared
FLOAT32 = "GPT-2, transformers"
WAYS = {  # the sampler, the tokens a call and the fast path
    "1 lane": ("lanes", 1, True),
    "4 lanes": ("lanes", 4, True),
    "4 lanes, float16": ("lanes", 4, "float16"),
    "4 lanes, rough": ("lanes", 4, "rough"),
    "4 lanes, fast path off": ("lanes", 4, False),
    "jump, 8 a call": ("jump", 8, True),
}


def left_to_right(model: PreTrainedModel) -> Engine:
    def write(prompts: Ids, new: int) -> None:
        ids, lengths = torch.tensor(prompts), {"min_new_tokens": new, "max_new_tokens": new}
        model.generate(ids, attention_mask=torch.ones_like(ids), do_sample=True, top_k=TOP_K, **lengths)

    return Engine(write, lambda ids, positions: model(torch.tensor([ids])).logits[0, positions])


def ours(pipe: KLFlowPipeline, sampler: str, rate: int, fast_path: bool | str) -> Engine:
    def write(prompts: Ids, new: int) -> None:
        items = [{"request": Request([ids], index)} for index, ids in enumerate(prompts)]
        settings = {"sampler": sampler, "tokens_per_step": rate, "min_new_tokens": new, "max_new_tokens": new}
        written = pipe.forward(items, seed=0, top_k=TOP_K, fast_path=fast_path, **settings)
        assert all(item["outputs"][0].progress == new for item in written)

    return Engine(write, left_to_right(pipe._writer(pipe.generation_config, fast_path)).predict)


def own_engines(name: str, pipe: KLFlowPipeline) -> dict[str, Engine]:
    parent = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
    return {FLOAT32: left_to_right(parent)} | {label: ours(pipe, *way) for label, way in WAYS.items()}


def exactness(engines: dict[str, Engine], texts: Ids) -> dict[str, float]:
    """The mean KL divergence of next-token predictions from those in float32, in nats."""

    def predictions(engine: Engine) -> torch.Tensor:
        return torch.cat([engine.predict(ids[: POSITIONS.stop], POSITIONS) for ids in texts]).log_softmax(-1)

    exact = predictions(engines[FLOAT32])
    return {name: (exact.exp() * (exact - predictions(each))).sum(-1).mean().item() for name, each in engines.items()}


def timing(engines: dict[str, Engine], texts: Ids, rounds: int) -> dict[str, dict[str, list[float]]]:
    times = {}
    for given, count in SHAPES:
        prompts = [ids[:given] for ids in texts[:count]]
        jobs = [functools.partial(engine.write, prompts, NEW) for engine in engines.values()]
        warm_up = [functools.partial(engine.write, [texts[0][:8]], 4) for engine in engines.values()]
        times[f"{given} + {NEW}, batch {count}"] = dict(zip(engines, race(jobs, rounds, warm_up), strict=True))
    return times


def table(results: dict[str, dict], names: list[str]) -> str:
    """The median seconds for each shape."""
    times = results.get("time", {})
    lines = [["", "KL from float32", *times], ["---"] * (2 + len(times))]
    for name in names:
        cells = [f"{statistics.median(rows[name]):.2f}" for rows in times.values()]
        lines.append([name, f"{results['exactness'][name]:.3f}" if "exactness" in results else "", *cells])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="texts of at least 448 tokens")
    parser.add_argument("--folder", required=True, type=Path)
    parser.add_argument("--output", type=Path, help="JSON, in which the parts that run are replaced")
    parser.add_argument("--parts", nargs="+", choices=("exactness", "time"), default=("exactness", "time"))
    parser.add_argument("--model", default="openai-community/gpt2")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    logging.set_verbosity_error()
    warnings.filterwarnings("ignore", "This converted model")
    args.folder.mkdir(parents=True, exist_ok=True)

    pipe = pipeline("kl-flow-generation", model=args.model, device="cpu", dtype=torch.float32)
    encoded = pipe.tokenizer(list(load_data(args.data, validation_size=0)["train"]["text"][:64]))["input_ids"]
    texts = [ids for ids in encoded if len(ids) >= 448][:8]
    if len(texts) < 8:
        parser.error(f"{args.data} needs eight texts of 448 tokens among its first 64")
    results = json.loads(args.output.read_text()) if args.output and args.output.exists() else {}
    with torch.no_grad():
        peers = ctranslate2_engines(args.model, pipe.tokenizer, args.folder)
        peers |= llama_engines(pipe.model.backbone.parent, pipe.tokenizer, args.folder)
        engines = peers | own_engines(args.model, pipe)
        results["peers"] = {name: engine.build for name, engine in peers.items()}
        if "exactness" in args.parts:
            results["exactness"] = exactness(engines, texts)
        if "time" in args.parts:
            results |= {"machine": describe_machine(), "time": timing(engines, texts, args.rounds)}
    if args.output:
        args.output.write_text(json.dumps(results, indent=0))
    print(describe_machine(), table(results, list(engines)), sep="\n")


if __name__ == "__main__":
    main()
