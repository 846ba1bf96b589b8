"""Short gaps filled by `bundled-infill` and by its parent with no training, beside T5-small and fill-mask.

    python benchmarks/gaps.py --data newstest2014.jsonl --text-column translation.en [--output out.json]

Each sentence of 10 to 25 words loses one, two or three words, each equally often. fill-mask is told the length in
tokens, and fills every position at once. The others are not told it. GPT-2 scores the whole sentences.
"""

import argparse
import itertools
import json
import random
import re
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from transformers import AutoModelForSeq2SeqLM, AutoTokenizer, pipeline

from hf_klflow.cli.models import locate
from hf_klflow.data import load_data
from hf_klflow.evaluation.figures import causal_lm, mean
from hf_klflow.evaluation.generation import generative_perplexity


class Gap(NamedTuple):
    before: str  # with its space, as `after` is
    text: str
    after: str


Filler = Callable[[Gap], str]
ROWS = ("real", "trained", "untrained", "t5", "fill-mask")


def make_gaps(sentences: list[str], count: int) -> list[Gap]:
    rng, gaps = random.Random(0), []
    for words in map(str.split, rng.sample(sentences, len(sentences))):
        size = len(gaps) % 3 + 1
        starts = [start for start in range(1, len(words) - size) if all(map(str.isalpha, words[start : start + size]))]
        if 10 <= len(words) <= 25 and starts and len(gaps) < count:
            start = rng.choice(starts)
            before, text, after = map(" ".join, (words[:start], words[start : start + size], words[start + size :]))
            gaps.append(Gap(before + " ", text, " " + after))
    return gaps


def is_doubled(gap: Gap) -> bool:
    """Whether a word stands twice in a row, within the fill or across its seams."""
    before, text, after = (re.findall(r"\w+", part.lower()) for part in gap)
    return any(a == b for a, b in itertools.pairwise(before[-1:] + text + after[:1]))


def runs_on(gap: Gap) -> bool:
    """Whether the fill ends a sentence, or a line. No true one does."""
    return bool(re.search(r"[a-z]{3}[.!?]\W*( |$)|\n", gap.text))


def with_pipeline(name: str) -> Filler:
    pipe = pipeline("kl-flow-generation", model=locate(name))
    pipe("A <mask>.")  # the first call packs the weights
    return lambda gap: pipe(f"{gap.before}<mask>{gap.after}")[0]["fills"][0]


def with_true_length(name: str) -> Filler:
    fill_mask = pipeline("fill-mask", model=name, top_k=1)

    def fill(gap: Gap) -> str:
        size = len(fill_mask.tokenizer.tokenize(" " + gap.text))
        found = fill_mask(gap.before.rstrip() + fill_mask.tokenizer.mask_token * size + gap.after)
        return "".join(each[0]["token_str"] for each in (found if size > 1 else [found]))

    return fill


def with_t5(name: str) -> Filler:
    t5, tokenizer = AutoModelForSeq2SeqLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)

    def fill(gap: Gap) -> str:
        inputs = tokenizer(f"{gap.before}<extra_id_0>{gap.after}", return_tensors="pt")
        ends = tokenizer.convert_tokens_to_ids(["<extra_id_1>", "</s>"])
        return tokenizer.decode(
            t5.generate(**inputs, max_new_tokens=10, eos_token_id=ends)[0], skip_special_tokens=True
        )

    return fill


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--text-column", default="translation.en")
    parser.add_argument("--model", default="bundled-infill")
    parser.add_argument("--parent", default="answerdotai/ModernBERT-base")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--peer", default="google-t5/t5-small")
    parser.add_argument("--scorer", default="openai-community/gpt2")
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--output", type=Path, help="JSON, in which the rows that run are replaced")
    args = parser.parse_args()

    sentences = list(load_data(args.data, columns={"text": args.text_column}, validation_size=0)["train"]["text"])
    gaps, scorer = make_gaps(sentences, args.samples), causal_lm(args.scorer)
    results = json.loads(args.output.read_text()) if args.output and args.output.exists() else {}
    loaders: dict[str, Callable[[], Filler]] = {
        "real": lambda: lambda gap: gap.text,
        "trained": lambda: with_pipeline(args.model),
        "untrained": lambda: with_pipeline(args.parent),
        "t5": lambda: with_t5(args.peer),
        "fill-mask": lambda: with_true_length(args.parent),
    }
    for name in args.rows:
        fill = loaders[name]()
        start = time.process_time()
        filled = [gap._replace(text=fill(gap).strip()) for gap in gaps]
        results[name] = {
            "processor_seconds": (time.process_time() - start) / len(gaps),
            **mean("exact", [float(ours == real) for ours, real in zip(filled, gaps, strict=True)]),
            "doubled": sum(map(is_doubled, filled)) / len(gaps),
            "run_on": sum(map(runs_on, filled)) / len(gaps),
            "words": sum(len(gap.text.split()) for gap in filled) / len(gaps),
            **generative_perplexity(["".join(gap) for gap in filled], *scorer),
        }
        print(name, results[name], flush=True)
        if name != "real":
            results[name]["fills"] = [gap.text for gap in filled]
    if args.output:
        args.output.write_text(json.dumps(results, ensure_ascii=False))


if __name__ == "__main__":
    main()
