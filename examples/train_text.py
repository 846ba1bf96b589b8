"""Train a model from nothing on plain text, and let it write.

python examples/train_text.py --data examples/data/stories.txt --output-dir runs/text --max-steps 300
"""

import argparse

from transformers import AutoTokenizer, pipeline, set_seed

from hf_klflow import BUNDLED_MODEL, KLFlowConfig, KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.data import load_data

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", required=True)
parser.add_argument("--output-dir", required=True)
parser.add_argument("--tokenizer", default=BUNDLED_MODEL)
parser.add_argument("--max-steps", type=int, default=3000)
args = parser.parse_args()

set_seed(0)
data = load_data(args.data)
tokenizer = AutoTokenizer.from_pretrained(args.tokenizer)
model = KLFlowModel(KLFlowConfig.from_preset("tiny", vocab_size=len(tokenizer)))

training = KLFlowTrainingArguments(
    args.output_dir, max_steps=args.max_steps, per_device_train_batch_size=16, sample_steps=500
)
trainer = KLFlowTrainer(model, training, train_dataset=data["train"], processing_class=tokenizer)
trainer.train()
trainer.save_model()

pipe = pipeline("kl-flow-generation", model=args.output_dir)
print(pipe("", max_new_tokens=64, seed=0)[0]["generated_text"])
