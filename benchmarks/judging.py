"""Model-labelled grades for real stories and the bundled story models, with one check of the judge for all of them.

python benchmarks/judging.py --data STORIES --output benchmarks/results/judge.json
"""

import argparse
import json
from pathlib import Path

from transformers import pipeline

from hf_klflow.data import load_data
from hf_klflow.evaluation.generating import Input, generate
from hf_klflow.evaluation.generation import cut_texts
from hf_klflow.evaluation.judge import YES_NO_QUESTIONS, grade_texts, make_judge
from hf_klflow.model.bundled import BUNDLED

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", required=True)
parser.add_argument("--output", required=True, type=Path, help="JSON, to which the missing rows are added")
parser.add_argument("--models", nargs="+", default=["bundled-lanes", "bundled-flow", "bundled"])
parser.add_argument("--judge", default="google/flan-t5-base")
parser.add_argument("--samples", type=int, default=16)
parser.add_argument("--tokens", type=int, default=96)
args = parser.parse_args()

judge = make_judge(args.judge)
pipes = {name: pipeline("kl-flow-generation", model=BUNDLED.get(name, name)) for name in args.models}
stories = load_data(args.data, split="test", validation_size=0)["train"]["text"][: args.samples]
rows = json.loads(args.output.read_text())["results"] if args.output.exists() else {}
if "real" not in rows:
    rows["real"] = grade_texts(cut_texts(stories, pipes[args.models[0]].tokenizer, args.tokens), judge)
for name, pipe in (item for item in pipes.items() if item[0] not in rows):
    texts = [text for [text] in generate(pipe, [Input("")] * args.samples, seed=0, max_new_tokens=args.tokens)]
    rows[name] = {**grade_texts(texts, judge, check=False), "texts": texts}
settings = {"grades": "model-labelled", "judge": args.judge, "tokens": args.tokens, "questions": YES_NO_QUESTIONS}
args.output.write_text(json.dumps({"settings": settings, "results": rows}, indent=1) + "\n")
