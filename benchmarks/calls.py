"""The time of one cached call of a causal model, on the fast path and in llama.cpp, by the number of its tokens.

    python benchmarks/calls.py --data NEWS --folder runs/engines [--output out.json]

This is what it costs to check a draft, or to write one step of lanes. Each call gives the logits of all its tokens.
"""

import argparse
import functools
import json
import statistics
from collections.abc import Callable
from pathlib import Path

import torch
from peers import LLAMA_CPP, LlamaCpp, has_llama_cpp
from transformers import AutoTokenizer, DynamicCache, PreTrainedModel

from hf_klflow import KLFlowModel
from hf_klflow.data import load_data
from hf_klflow.evaluation.timing import describe_machine, race
from hf_klflow.model.fast_path import FastPath
from hf_klflow.text.codec import TextCodec

CONTEXT = 128  # tokens in the cache
CALLS = 4  # in a row, since an engine's threads take a moment to wake and to rest
Call = Callable[[list[int]], object]


def cached_call(model: PreTrainedModel, context: list[int]) -> Call:
    cache = DynamicCache()
    model(torch.tensor([context]), cache=cache, logits_to_keep=1)

    def call(ids: list[int]) -> None:
        model(torch.tensor([ids]), cache=cache)
        cache.crop(-len(ids))

    return call


def milliseconds(calls: dict[str, Call], ids: list[int], rounds: int) -> dict[str, list[float]]:
    def repeat(call: Call) -> None:
        for _ in range(CALLS):
            call(ids)

    times = race([functools.partial(repeat, call) for call in calls.values()], rounds)
    return {name: [round(1000 * t / CALLS, 2) for t in each] for name, each in zip(calls, times, strict=True)}


def divergence(logits: torch.Tensor, exact: torch.Tensor) -> float:
    return torch.nn.functional.kl_div(logits.log_softmax(-1), exact.softmax(-1), reduction="batchmean").item()


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="texts of a few hundred tokens")
    parser.add_argument("--folder", required=True, type=Path, help="it keeps llama.cpp's copy of the weights")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--tokens", type=int, nargs="+", default=[1, 2, 3, 5, 8, 16])
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--output", type=Path)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    texts = tokenizer(list(load_data(args.data, validation_size=0)["train"]["text"][:8]))["input_ids"]
    context = texts[0][:CONTEXT]
    model = KLFlowModel.from_language_model(args.model, dtype=torch.float32)
    fast_path = FastPath()
    modes = {"transformers, float32": False, "fast path": True, "fast path, rough": "rough"}
    parents = {name: fast_path.view(model, TextCodec(tokenizer), mode).backbone.parent for name, mode in modes.items()}
    calls = {name: cached_call(parent, context) for name, parent in parents.items()}
    logits = {
        name: torch.cat([parent(torch.tensor([ids[:CONTEXT]])).logits[0] for ids in texts])
        for name, parent in parents.items()
    }
    results: dict[str, object] = {"machine": describe_machine(), "model": args.model}
    if has_llama_cpp():
        peer = LlamaCpp(model.backbone.parent, tokenizer, args.folder)
        logits[LLAMA_CPP] = torch.cat([peer.predict(ids[:CONTEXT], range(CONTEXT)) for ids in texts])
        peer.feed([context], 0)
        calls[LLAMA_CPP] = lambda ids: peer.feed([ids], CONTEXT, all_logits=True)
        results["build"] = peer.build
    divergences = {name: divergence(each, logits["transformers, float32"]) for name, each in logits.items()}
    times = {count: milliseconds(calls, texts[0][CONTEXT:][:count], args.rounds) for count in args.tokens}

    print(*results.values(), sep="\n")
    print("", "KL from float32", *times, sep=" | ")
    for name in calls:
        medians = [f"{statistics.median(each[name]):.1f}" for each in times.values()]
        print(name, f"{divergences[name]:.4f}", *medians, sep=" | ")
    if args.output:
        args.output.write_text(json.dumps(results | {"kl": divergences, "milliseconds": times}))


if __name__ == "__main__":
    main()
