"""How long a user waits for the bundled models, and what the fast path adds to a model's memory.

    python benchmarks/latency.py --output benchmarks/results/latency.json

A command's time runs from its start to its first text, with the models downloaded already.
"""

import argparse
import ctypes
import functools
import gc
import itertools
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil
import torch
from transformers import AutoModelForMaskedLM, pipeline

import hf_klflow
from hf_klflow.evaluation.timing import counting_calls, describe_machine, race, time_ratio
from hf_klflow.model.bundled import BUNDLED, DEFAULT

DESCRIPTION = "Merge two sorted lists into one sorted list."
LINES = [
    "def merge_sorted(first, second):",
    "    merged = []",
    "    i = 0",
    "    j = 0",
    "    while i < len(first) and j < len(second):",
    "        if first[i] <= second[j]:",
    "            merged.append(first[i])",
    "            i += 1",
    "        else:",
    "            merged.append(second[j])",
    "            j += 1",
    "    while i < len(first):",
    "        merged.append(first[i])",
    "        i += 1",
    "    while j < len(second):",
    "        merged.append(second[j])",
    "        j += 1",
    "    total = len(first) + len(second)",
    "    assert len(merged) == total",
    "    return merged",
]


def without_line(number: int) -> str:
    return "\n".join([*LINES[:number], "<mask>", *LINES[number + 1 :]])


def line_of_code() -> dict[str, object]:
    """Each line is hidden in turn, and each fill takes turns with the bare parent's pass over the whole function."""
    pipe = pipeline("kl-flow-generation", model=hf_klflow.BUNDLED_INFILL_MODEL, device="cpu")
    parent = AutoModelForMaskedLM.from_pretrained(pipe.model.config.parent["name"], dtype=torch.float32)
    inputs = pipe.tokenizer("\n".join(LINES), return_tensors="pt")
    texts = itertools.cycle(map(without_line, range(len(LINES))))
    jobs = [lambda: pipe(next(texts), description=DESCRIPTION), torch.no_grad()(lambda: parent(**inputs))]
    with counting_calls(pipe.model.backbone) as calls:
        fills, passes = race(jobs, len(LINES))
    ratio = time_ratio(fills, passes)
    return {"over_one_pass": ratio, "calls": len(calls) / (len(LINES) + 1), "fills": fills, "passes": passes}


def story(rounds: int = 11) -> dict[str, object]:
    pipes = [pipeline("kl-flow-generation", model=BUNDLED[name], device="cpu") for name in (DEFAULT, "bundled")]
    words: list[list[int]] = [[], []]

    def write(index: int) -> None:
        words[index].append(len(pipes[index]("", seed=len(words[index]))[0]["generated_text"].split()))

    new, old = race([functools.partial(write, index) for index in range(2)], rounds)
    return {"default_over_bundled": time_ratio(new, old), "default": new, "bundled": old, "words": words}


def first_text(*arguments: str) -> float:
    start = time.perf_counter()
    command = [Path(sys.executable).with_name("klflow"), "generate", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        printed = child.stdout.read(1)
        waited = time.perf_counter() - start
        child.stdout.read()
    if child.returncode or not printed:
        raise RuntimeError(f"klflow generate {' '.join(arguments)} wrote nothing.")
    return waited


def commands() -> dict[str, float]:
    arguments = {
        DEFAULT: ["--seed=0"],
        "bundled": ["--seed=0", "--model=bundled"],
        "bundled-infill": [without_line(6), "--model=bundled-infill", f"--description={DESCRIPTION}"],
    }
    return {name: statistics.median(first_text(*each) for _ in range(3)) for name, each in arguments.items()}


def resident_bytes() -> int:
    gc.collect()
    ctypes.CDLL("libc.so.6").malloc_trim(0)  # glibc keeps freed memory
    return psutil.Process().memory_info().rss


def added_memory() -> dict[str, float]:
    """The growth of the process at the first call on the fast path, over the size of the model's weights."""
    shares = {}
    for name in ("openai-community/gpt2", "bundled-infill"):
        pipe = pipeline("kl-flow-generation", model=BUNDLED.get(name, name), device="cpu")
        write = functools.partial(pipe, "The cat <mask>." if name in BUNDLED else "The cat", max_new_tokens=4)
        size = sum(weight.nbytes for weight in pipe.model.parameters())
        for weight in pipe.model.parameters():  # they are read from their file on first use
            weight.sum()
        write(fast_path=False)
        before = resident_bytes()
        write(fast_path=True)
        shares[name] = (resident_bytes() - before) / size
    return shares


PARTS = {"memory": added_memory, "line": line_of_code, "story": story, "commands": commands}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="memory needs Linux")
    parser.add_argument("--output", type=Path, help="JSON, in which the parts that run are replaced")
    args = parser.parse_args()
    results = json.loads(args.output.read_text()) if args.output and args.output.exists() else {}
    for part in args.parts:
        results |= {"machine": describe_machine(), part: PARTS[part]()}
        print(part, results[part], flush=True)
        if args.output:
            args.output.write_text(json.dumps(results))
