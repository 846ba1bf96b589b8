"""Converted GPT-2 beside the fastest CPU engines, in one run: time for a forced length, and distance from float32.

    python benchmarks/engines.py --data NEWS --folder runs/engines [--output out.json] [--parts exactness time]

The model is untrained, so every position is text, and training would change no timing. All rows sample among the 50
most likely tokens. The folder keeps the other engines' copies of the weights.
"""

import argparse
import contextlib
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
from hf_klflow.evaluation.timing import describe_machine, race, time_ratio
from hf_klflow.generation.sequence_state import Request
from hf_klflow.network.cpu.linear import StandInLinear
from hf_klflow.network.parents.pretrained import with_modules

NEW = 64
SHAPES = ((32, 1), (32, 8), (448, 1))  # tokens in a prompt, and prompts
POSITIONS = range(15, 96, 8)  # of each text, where predictions are compared
FLOAT32 = "GPT-2, transformers"
WAYS = {"lanes, 4 a step": ("lanes", 4), "jump, 8 a step": ("jump", 8)}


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
    packed = pipe._writer(pipe.generation_config, True).backbone.parent
    layers = {path: layer for path, layer in packed.named_modules() if isinstance(layer, StandInLinear)}
    engines = {FLOAT32: left_to_right(parent), "GPT-2, our kernels": left_to_right(with_modules(parent, layers))}
    engines["lanes, 4 a step, fast path off"] = ours(pipe, "lanes", 4, False)
    for label, way in WAYS.items():
        engines |= {label: ours(pipe, *way, True), f"{label}, rough": ours(pipe, *way, "rough")}
    return engines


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
    """Times are over those of the fastest other engine for that shape, or without one over GPT-2's own."""
    times, peers = results.get("time", {}), results["peers"] or [FLOAT32]
    fastest = {shape: min((rows[name] for name in peers), key=statistics.median) for shape, rows in times.items()}
    lines = [["", "KL from float32", *times], ["---"] * (2 + len(times))]
    for name in names:
        cells = [time_ratio(rows[name], fastest[shape]) for shape, rows in times.items()]
        lines.append([name, f"{results['exactness'][name]:.3f}" if "exactness" in results else "", *cells])
    lines.append(["1 is, in seconds", "", *(f"{statistics.median(each):.2f}" for each in fastest.values())])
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
    with contextlib.ExitStack() as stack, torch.no_grad():
        peers = ctranslate2_engines(args.model, pipe.tokenizer, args.folder)
        peers |= llama_engines(pipe.model.backbone.parent, pipe.tokenizer, args.folder, stack)
        engines = peers | own_engines(args.model, pipe)
        results["peers"] = list(peers)
        if "exactness" in args.parts:
            results["exactness"] = exactness(engines, texts)
        if "time" in args.parts:
            results |= {"machine": describe_machine(), "time": timing(engines, texts, args.rounds)}
    if args.output:
        args.output.write_text(json.dumps(results, indent=0))
    print(describe_machine(), table(results, list(engines)), sep="\n")


if __name__ == "__main__":
    main()
