"""The last stage of `bundled-jump`: distils a story model for blocks of one width. Run it again to resume.

python examples/recipes/stories_jump.py --model runs/simple --data runs/taught --output-dir runs/jump
"""

import argparse

from transformers import AutoTokenizer

from hf_klflow import KLFlowDistillationTrainer, KLFlowModel, KLFlowTrainingArguments
from hf_klflow.data import load_data
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
for name in ("--model", "--data", "--output-dir"):
    parser.add_argument(name, required=True)
parser.add_argument("--block-tokens", type=int, default=48)
parser.add_argument("--tokens-per-step", type=int, default=5)
parser.add_argument("--temperature", type=float, default=0.85)
parser.add_argument("--max-steps", type=int, default=300)
args = parser.parse_args()

model = KLFlowModel.from_pretrained(args.model)
model.config.canvas_layout["block_tokens"] = args.block_tokens
model.generation_config.temperature = args.temperature
training = KLFlowTrainingArguments(
    args.output_dir,
    max_steps=args.max_steps,
    max_length=args.block_tokens + 48,
    tasks="continue=0.88,spans=0.12",
    per_device_train_batch_size=8,
    save_steps=25,
    save_total_limit=2,
    logging_steps=10,
)
trainer = KLFlowDistillationTrainer(
    model,
    training,
    train_dataset=load_data(args.data)["train"],
    processing_class=AutoTokenizer.from_pretrained(args.model),
    tokens_per_step=args.tokens_per_step,
)
trainer.train(last_whole_checkpoint(args.output_dir))
trainer.save_model()
