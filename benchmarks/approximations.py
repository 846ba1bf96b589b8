"""What the two approximations change: validation loss and sample quality with each on and off, on the same noise.

python benchmarks/approximations.py --model FOLDER --data STORIES --scorer CAUSAL_LM [--input-top-k K]
"""

import argparse

import torch
from transformers import pipeline

import hf_klflow
from hf_klflow.data import load_data
from hf_klflow.evaluation.figures import causal_lm
from hf_klflow.evaluation.generation import score_generation
from hf_klflow.text.canvas import collate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default=hf_klflow.BUNDLED_MODEL)
parser.add_argument("--data", required=True)
parser.add_argument("--scorer", required=True)
parser.add_argument("--input-top-k", type=int, default=256)
parser.add_argument("--samples", type=int, default=48)
parser.add_argument("--steps", type=int, default=16)
args = parser.parse_args()

pipe, scorer = pipeline("kl-flow-generation", model=args.model), causal_lm(args.scorer)
texts = load_data(args.data)["validation"]["text"][:256]
rows = [{"input_ids": ids[:63], "labels": ids[:63]} for ids in pipe.tokenizer(list(texts))["input_ids"]]
batch = {name: tensor.to(pipe.device) for name, tensor in collate(rows).items()}


@torch.no_grad()
def loss(draw: int) -> float:
    return pipe.model(**batch, noise_seed=torch.arange(len(rows)) + draw * len(rows)).loss.item()


print("| setting | validation loss, three draws of noise | perplexity | entropy | samples that equal the exact ones |")
print("| --- | --- | --- | --- | --- |")
exact = None
for name, top_k, margin in (
    ("exact", None, None),
    ("settled_margin=30", None, 30),
    ("input_top_k", args.input_top_k, None),
):
    pipe.model.config.input_top_k = top_k
    options = {"max_new_tokens": 63, "min_new_tokens": 63, "num_inference_steps": args.steps, "settled_margin": margin}
    samples = [r["generated_text"] for r in pipe("", num_return_sequences=args.samples, seed=0, **options)]
    exact, score = exact or samples, score_generation(samples, scorer, pipe.tokenizer)
    losses = "unchanged" if margin else ", ".join(f"{loss(draw):.4f}" for draw in range(3))
    quality = " | ".join(f"{score[key]:.2f} ± {score[key + '_se']:.2f}" for key in ("perplexity", "entropy"))
    same = sum(a == b for a, b in zip(samples, exact, strict=True))
    print(f"| {name}{f'={top_k}' if top_k else ''} | {losses} | {quality} | {same} of {len(samples)} |", flush=True)
