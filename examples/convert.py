"""Converts a pretrained model on a fixed number of tokens of text, and records what that cost.

    convert.py --model FacebookAI/roberta-base --data STORIES --output-dir DIR --lora-rank 32 \\
        --lanes flow --max-length 66 --batch-size 16 --steps 1040 [--masked-diffusion]
    convert.py --model distilbert/distilgpt2 --data STORIES --output-dir DIR --rows 5100

It is `klflow train --model` with a count of the tokens, and the baseline as an option. Run it again to resume.
"""

import argparse
import json
import sys
import time
from pathlib import Path

from peft import LoraConfig
from transformers import AutoConfig, AutoTokenizer, set_seed

from hf_klflow import KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.data import load_data
from hf_klflow.training.checkpoints import last_whole_checkpoint

sys.path.append(str(Path(__file__).parent / "baselines"))
from dfm import DFM


class CountingTrainer(KLFlowTrainer):
    """Counts the tokens of text that the network reads."""

    tokens = 0

    def training_step(self, model, inputs, *args, **kwargs):
        text = inputs["attention_mask"].bool() & (inputs["input_ids"] != self.model.config.eos_token_id)
        self.tokens += int(text.sum())
        return super().training_step(model, inputs, *args, **kwargs)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--model", "--data", "--output-dir"):
        parser.add_argument(name, required=True)
    for name in ("--rows", "--lora-rank", "--max-length"):
        parser.add_argument(name, type=int)
    parser.add_argument("--steps", type=int, default=-1)
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--lanes")
    parser.add_argument("--masked-diffusion", action="store_true", help="train the baseline, from a masked parent")
    args = parser.parse_args(argv)

    set_seed(0)
    options = {"attn_implementation": "eager"} if default_device().type == "cpu" else {}  # faster there in bf16
    if AutoConfig.from_pretrained(args.model).model_type == "gpt2":  # the same function, as one kernel
        options["activation_function"] = "gelu_pytorch_tanh"
    model = (DFM if args.masked_diffusion else KLFlowModel).from_language_model(args.model, **options)
    rows = load_data(args.data)["train"]
    training = KLFlowTrainingArguments(
        args.output_dir,
        max_steps=args.steps,
        num_train_epochs=args.epochs,
        per_device_train_batch_size=args.batch_size,
        max_length=args.max_length,
        lanes=args.lanes,
        train_sampling_strategy="group_by_length" if model.config.parent["kind"] == "causal" else "random",
        bf16=bf16_is_faster(default_device()),
        logging_steps=10,
        save_steps=0.2,
        save_total_limit=1,
    )
    trainer = CountingTrainer(
        model,
        training,
        train_dataset=rows.select(range(args.rows or len(rows))),
        processing_class=AutoTokenizer.from_pretrained(args.model),
        peft_config=args.lora_rank and LoraConfig(r=args.lora_rank, lora_alpha=2 * args.lora_rank),
    )
    start, checkpoint = time.process_time(), last_whole_checkpoint(args.output_dir)
    trainer.train(checkpoint)
    cost = {
        "tokens": trainer.tokens,
        "processor_minutes": (time.process_time() - start) / 60,
        "resumed": bool(checkpoint),
    }
    trainer.save_model()
    trainer.save_state()
    Path(args.output_dir, "cost.json").write_text(json.dumps(cost | {"learning_rate": trainer.args.learning_rate}))


if __name__ == "__main__":
    main()
