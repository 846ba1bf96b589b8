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

import cursor
import psutil
from left_to_right import LeftToRight
from transformers import pipeline

import hf_klflow
from hf_klflow.evaluation.timing import describe_machine, race, seconds, time_ratio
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


def without_lines(count: int) -> str:
    """A file of so many functions, each of which has lost its seventh line."""
    return "\n\n\n".join(without_line(6).replace("merge_sorted", f"merge_{number}") for number in range(count))


def gap_beside_a_line(holes: int = 8) -> dict[str, object]:
    """Each hole is a line of a real file. SmolLM2 reads the last 512 tokens before it, and writes one line."""
    fill = cursor.with_pipeline("bundled-infill")
    peer = LeftToRight("HuggingFaceTB/SmolLM2-135M-Instruct", 512)
    lines = list(cursor.make_holes(cursor.one_line, cursor.source_files("test"), holes))
    ours, theirs = itertools.cycle(lines), itertools.cycle(lines)
    jobs = [lambda: fill(*next(ours)[1::2]), lambda: peer.write(*next(theirs)[1::2], lines=1)]
    fills, written = race(jobs, holes)
    return {
        "over_smollm2": sum(fills) / sum(written),
        "by_hole": time_ratio(fills, written),
        "fills": fills,
        "lines": written,
    }


def growth() -> dict[str, float]:
    """Seconds for one gap in files of several sizes, and for several gaps."""
    pipe = pipeline("kl-flow-generation", model=hf_klflow.BUNDLED_INFILL_MODEL, device="cpu")
    function = "\n".join(LINES) + "\n\n\n"
    texts = {
        f"1 gap in {22 * (2 * n + 1)} lines": function * n + without_line(6) + "\n\n\n" + function * n
        for n in (0, 2, 200)
    }
    pipe(without_line(6))
    found = {name: statistics.median(race([functools.partial(pipe, text)], 3, [])[0]) for name, text in texts.items()}
    return found | {f"{count} gaps": seconds(functools.partial(pipe, without_lines(count))) for count in (5, 20)}


def story(rounds: int = 3) -> dict[str, object]:
    pipe = pipeline("kl-flow-generation", device="cpu")
    rates = (1, 2, 4, 8)
    seeds = {rate: itertools.count() for rate in rates}
    jobs = [lambda rate=rate: pipe("", seed=next(seeds[rate]), tokens_per_step=rate) for rate in rates]
    return dict(zip((f"{rate} lanes" for rate in rates), race(jobs, rounds, jobs[-1:]), strict=True))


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


PARTS = {"memory": added_memory, "gap": gap_beside_a_line, "growth": growth, "story": story, "commands": commands}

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
