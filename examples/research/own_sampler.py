"""Add a sampler, and compare it with the paper's `hybrid` at the same number of network calls.

python examples/research/own_sampler.py --steps 32 --samples 16
"""

import argparse

import torch.nn.functional as F
from torch import Tensor
from transformers import pipeline

from hf_klflow import BUNDLED_FLOW_MODEL, SamplerStep, evaluation


def towards_a_draw(step: SamplerStep) -> Tensor:
    """As `basic`, but towards one drawn token instead of the mean prediction. Unlike `sampling`, it keeps its noise."""
    token = F.one_hot(step.draw(), step.log_z.shape[-1])
    return step.log_z + (step.next_level - step.level) * token


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default=BUNDLED_FLOW_MODEL)
parser.add_argument("--scorer", default="openai-community/gpt2")
parser.add_argument("--steps", type=int, default=32)
parser.add_argument("--samples", type=int, default=16)
args = parser.parse_args()

pipe = pipeline("kl-flow-generation", model=args.model, num_inference_steps=args.steps, max_new_tokens=64)
metric = evaluation.load("generation")
for name, sampler in {"hybrid": "hybrid", "towards_a_draw": towards_a_draw}.items():
    records = pipe("", sampler=sampler, num_return_sequences=args.samples, seed=0)
    texts = [record["generated_text"] for record in records]
    scores = metric.compute(predictions=texts, scorer=args.scorer, tokenizer=pipe.tokenizer)
    # Repetition lowers perplexity, so read the three together.
    print(f"{name}:", *(f"{key} {scores[key]:.3f}" for key in ("perplexity", "entropy", "repetition")), sep="  ")
    print(f"    {texts[0]!r}")
