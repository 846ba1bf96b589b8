"""Fine-tune a model on instructions and their responses, or on chats. The loss is on the answers alone.

python examples/tune_instructions.py --data examples/data/pairs.csv --output-dir runs/instructions --max-steps 100
python examples/tune_instructions.py --data databricks/databricks-dolly-15k --output-dir runs/instructions
"""

import argparse

from transformers import pipeline

from hf_klflow import BUNDLED_MODEL, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.data import load_data

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", required=True)
parser.add_argument("--output-dir", required=True)
parser.add_argument("--model", default=BUNDLED_MODEL)
parser.add_argument("--max-steps", type=int, default=500)
args = parser.parse_args()

data = load_data(args.data)
training = KLFlowTrainingArguments(
    args.output_dir, max_steps=args.max_steps, per_device_train_batch_size=16, learning_rate=0.002
)
trainer = KLFlowTrainer(args.model, training, train_dataset=data["train"], eval_dataset=data["validation"])
before = trainer.evaluate()["eval_loss"]
trainer.train()
trainer.save_model()
print(f"Validation loss: {before:.3f} before, {trainer.evaluate()['eval_loss']:.3f} after")

pipe = pipeline("kl-flow-generation", model=args.output_dir)
chat = [{"role": "user", "content": "Why is the sky blue?"}]
print(pipe(chat, max_new_tokens=48, seed=0)[0]["generated_text"][-1])
