"""One cached call of a causal model, on the fast path and in llama.cpp: its time, and its distance from float32.

    python benchmarks/calls.py --data NEWS --folder runs/engines [--output out.json] [--parts exactness time]

This is what it costs to check a draft, or to write one step of lanes. Each call gives the logits of all its tokens.
"""

import argparse
import functools
import json
import statistics
from pathlib import Path
from typing import Protocol

import torch
import torch.nn.functional as F
from peers import LLAMA_CPP, Ids, LlamaCpp, has_llama_cpp
from torch import Tensor
from transformers import AutoTokenizer, Cache, PreTrainedModel

from hf_klflow import KLFlowModel
from hf_klflow.data import load_data
from hf_klflow.evaluation.timing import describe_machine, race
from hf_klflow.model.fast_path import FastPath
from hf_klflow.network.caches.in_place_cache import InPlaceLayer
from hf_klflow.text.codec import TextCodec

CONTEXT = 128  # tokens in the cache
DRAFT = 5  # tokens in the call that is compared with calls of one
CALLS = 4  # timed in a row, since an engine's threads take a moment to wake and to rest
FLOAT32 = "transformers, float32"
MODES = {FLOAT32: False, "fast path": True, "fast path, float16": "float16", "fast path, rough": "rough"}


class Call(Protocol):
    def __call__(self, ids: list[int], start: int) -> Tensor:
        """The logits of tokens that go on from position `start`. What the cache held from there on is dropped."""


def in_transformers(model: PreTrainedModel) -> Call:
    cache = Cache([InPlaceLayer(2 * CONTEXT) for _ in range(model.config.num_hidden_layers)])

    def call(ids: list[int], start: int) -> Tensor:
        cache.crop(start - cache.get_seq_length())
        return model(torch.tensor([ids]), cache=cache).logits[0]

    return call


def exactness(calls: dict[str, Call], texts: Ids) -> dict[str, dict[str, float]]:
    exact = torch.cat([calls[FLOAT32](ids[:CONTEXT], 0) for ids in texts]).log_softmax(-1)
    rows = {}
    for name, call in calls.items():
        found = []
        gaps = []
        for ids in texts:
            found.append(call(ids[:CONTEXT], 0).log_softmax(-1))
            draft = ids[CONTEXT : CONTEXT + DRAFT]
            together = call(draft, CONTEXT).log_softmax(-1)
            singly = torch.cat([call([token], CONTEXT + i).log_softmax(-1) for i, token in enumerate(draft)])
            gaps.append((together - singly).abs().max().item())
        rows[name] = {
            "kl": F.kl_div(torch.cat(found), exact, reduction="batchmean", log_target=True).item(),
            "same_likeliest_token": (torch.cat(found).argmax(-1) == exact.argmax(-1)).float().mean().item(),
            "largest_gap_between_call_sizes": max(gaps),
        }
    return rows


def milliseconds(calls: dict[str, Call], ids: list[int], rounds: int) -> dict[str, list[float]]:
    def repeat(call: Call) -> None:
        for _ in range(CALLS):
            call(ids, CONTEXT)

    times = race([functools.partial(repeat, call) for call in calls.values()], rounds)
    return {name: [round(1000 * t / CALLS, 2) for t in each] for name, each in zip(calls, times, strict=True)}


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True, help="texts of a few hundred tokens")
    parser.add_argument("--folder", required=True, type=Path, help="it keeps llama.cpp's copy of the weights")
    parser.add_argument("--output", type=Path, help="JSON, in which the parts that run are replaced")
    parser.add_argument("--parts", nargs="+", choices=("exactness", "time"), default=("exactness", "time"))
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--tokens", type=int, nargs="+", default=[1, 2, 3, 5, 8, 16])
    parser.add_argument("--rounds", type=int, default=9)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    texts = tokenizer(list(load_data(args.data, validation_size=0)["train"]["text"][:8]))["input_ids"]
    model = KLFlowModel.from_language_model(args.model, dtype=torch.float32)
    view = functools.partial(FastPath().view, model, TextCodec(tokenizer))
    calls = {name: in_transformers(view(mode).backbone.parent) for name, mode in MODES.items()}
    results = json.loads(args.output.read_text()) if args.output and args.output.exists() else {}
    results["model"] = args.model
    if has_llama_cpp():
        peer = LlamaCpp(model.backbone.parent, tokenizer, args.folder)
        calls[LLAMA_CPP] = peer.logits
        results["build"] = peer.build
    if "exactness" in args.parts:
        results["exactness"] = exactness(calls, texts)
        print(*(f"{name}: {row}" for name, row in results["exactness"].items()), sep="\n")
    if "time" in args.parts:
        for call in calls.values():
            call(texts[0][:CONTEXT], 0)
        times = {count: milliseconds(calls, texts[0][CONTEXT:][:count], args.rounds) for count in args.tokens}
        results |= {"machine": describe_machine(), "milliseconds": times}
        print(describe_machine(), "\ntokens in the call", *times, sep=" | ")
        for name in calls:
            print(name, *(f"{statistics.median(each[name]):.1f}" for each in times.values()), sep=" | ")
    if args.output:
        args.output.write_text(json.dumps(results))


if __name__ == "__main__":
    main()
