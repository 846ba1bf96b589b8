"""Teach a model to fill hidden lines of code. Takes a folder of source files, or pairs of description and code.

python examples/train_code_infilling.py --data examples/data/functions.jsonl --output-dir runs/code --max-steps 200
"""

import argparse

from transformers import pipeline

from hf_klflow import BUNDLED_MODEL, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.data import load_data

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", required=True)
parser.add_argument("--output-dir", required=True)
parser.add_argument("--model", default=BUNDLED_MODEL, help="the model to start from")
parser.add_argument("--max-steps", type=int, default=3000)
args = parser.parse_args()

data = load_data(args.data, validation_size=0)
training = KLFlowTrainingArguments(
    args.output_dir, max_steps=args.max_steps, per_device_train_batch_size=16, tasks="lines"
)
trainer = KLFlowTrainer(args.model, training, train_dataset=data["train"])
trainer.train()
trainer.save_model()

pipe = pipeline("kl-flow-generation", model=args.output_dir)
print(pipe("def add(a, b):\n<mask>\n", description="Add two numbers.", seed=0)[0]["generated_text"])
