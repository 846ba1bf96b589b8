"""Gaps filled by a masked parent with no training, beside transformers' fill-mask, and scored by GPT-2.

    python benchmarks/gaps.py --data newstest2014.jsonl --text-column translation.en [--output out.json]

Each sentence of 15 to 30 tokens loses a run of whole words of 1 to 8 tokens, each length equally often. fill-mask is
told that length and fills every position at once. We are not told it.
"""

import argparse
import itertools
import json
import random
import re
from pathlib import Path

from transformers import pipeline

import hf_klflow  # noqa: F401
from hf_klflow.data import load_data
from hf_klflow.evaluation.common import causal_lm
from hf_klflow.evaluation.generation import generative_perplexity


def problems(sentences, tokenizer, count):
    """The text before a gap, the gap's own text and length, and the text after it."""
    rng, sizes = random.Random(0), itertools.cycle(range(1, 9))
    size, found = next(sizes), []
    for sentence in rng.sample(sentences, len(sentences)):
        ids = tokenizer.encode(sentence, add_special_tokens=False)
        starts = [index for index, token in enumerate(ids) if re.match(r" \w", tokenizer.decode([token]))]
        places = [start for start in starts if start + size in starts]
        if 15 <= len(ids) <= 30 and places and len(found) < count:
            start = rng.choice(places)
            before, gap, after = map(tokenizer.decode, (ids[:start], ids[start : start + size], ids[start + size :]))
            found.append((before, gap, size, after))
            size = next(sizes)
    return found


def doubled(before, fill, after):
    """Whether a word stands twice in a row, within the fill or across its seams."""
    words = [re.findall(r"\w+", text.lower()) for text in (before, fill, after)]
    return any(a == b for a, b in itertools.pairwise(words[0][-1:] + words[1] + words[2][:1]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--text-column", default="translation.en")
    parser.add_argument("--model", default="FacebookAI/roberta-base")
    parser.add_argument("--scorer", default="openai-community/gpt2")
    parser.add_argument("--samples", type=int, default=64)
    parser.add_argument("--output", type=Path)
    args = parser.parse_args()

    theirs = pipeline("fill-mask", model=args.model, top_k=1)
    ours, mask = (
        pipeline("kl-flow-generation", model=theirs.model, tokenizer=theirs.tokenizer),
        theirs.tokenizer.mask_token,
    )
    sentences = list(load_data(args.data, columns={"text": args.text_column}, validation_size=0)["train"]["text"])
    gaps = problems(sentences, theirs.tokenizer, args.samples)

    def fill_mask(before, size, after):
        found = theirs(before + mask * size + after)
        return "".join(each[0]["token_str"] for each in (found if size > 1 else [found]))

    fills = {
        "real": [gap for _, gap, _, _ in gaps],
        "fill-mask, true length": [fill_mask(before, size, after) for before, _, size, after in gaps],
        "ours, unknown length": [" " + ours(f"{before} <mask>{after}")[0]["fills"][0] for before, _, _, after in gaps],
    }
    scorer, results = causal_lm(args.scorer), {}
    for name, row in fills.items():
        parts = [(before, fill, after) for (before, _, _, after), fill in zip(gaps, row, strict=True)]
        results[name] = generative_perplexity(["".join(part) for part in parts], *scorer) | {
            "doubled": sum(doubled(*part) for part in parts) / len(parts),
            "tokens": sum(len(theirs.tokenizer.tokenize(fill)) for fill in row) / len(row),
        }
        print(name, results[name])
        results[name]["fills"] = row
    if args.output:
        args.output.write_text(json.dumps(results | {"real": results["real"] | {"fills": None}}, ensure_ascii=False))


if __name__ == "__main__":
    main()
