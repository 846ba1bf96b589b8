"""Converts a pretrained model on a fixed number of tokens of text, and records what that cost.

    convert.py --model FacebookAI/roberta-base --data STORIES --output-dir DIR --lora-rank 32 \\
        --lanes flow --max-length 66 --batch-size 16 --steps 1040 [--masked-diffusion]
    convert.py --model distilbert/distilgpt2 --data STORIES --output-dir DIR --rows 5100 --lane-tokens 64

It is `klflow train --model` with a count of the tokens, and the baseline as an option. Run it again to resume.
"""

import argparse
import itertools
import json
import statistics
import sys
from pathlib import Path

from peft import LoraConfig
from transformers import AutoConfig, AutoTokenizer, set_seed

from hf_klflow import KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.data import load_data
from hf_klflow.evaluation.timing import StepClock
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

sys.path.append(str(Path(__file__).parent / "baselines"))
from dfm import DFM


def count_tokens(trainer: KLFlowTrainer) -> int:
    """The tokens of text in a run's batches, without filler and end tokens. Later epochs count as the first does."""
    batches = itertools.islice(itertools.cycle(trainer.get_train_dataloader()), trainer.state.global_step)
    end = trainer.model.config.eos_token_id
    return sum(int((batch["attention_mask"].bool() & (batch["input_ids"] != end)).sum()) for batch in batches)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("--model", "--data", "--output-dir"):
        parser.add_argument(name, required=True)
    for name in ("--rows", "--lora-rank", "--max-length", "--lane-tokens"):
        parser.add_argument(name, type=int)
    parser.add_argument("--steps", type=int, default=-1)
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--learning-rate", type=float)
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
        lane_tokens=args.lane_tokens,
        train_sampling_strategy="group_by_length" if model.config.parent["kind"] == "causal" else "random",
        bf16=bf16_is_faster(default_device()),
        logging_steps=10,
        save_steps=0.2,
        save_total_limit=1,
        **({"learning_rate": args.learning_rate} if args.learning_rate else {}),
    )
    trainer = KLFlowTrainer(
        model,
        training,
        train_dataset=rows.select(range(args.rows or len(rows))),
        processing_class=AutoTokenizer.from_pretrained(args.model),
        peft_config=args.lora_rank and LoraConfig(r=args.lora_rank, lora_alpha=2 * args.lora_rank),
    )
    for module in model.modules():  # peft would cast every input up, for autocast to cast it down again
        if training.bf16 and hasattr(module, "cast_input_dtype_enabled"):
            module.cast_input_dtype_enabled = False
    trainer.add_callback(clock := StepClock())
    trainer.train(last_whole_checkpoint(args.output_dir))
    trainer.save_model()
    trainer.save_state()
    minutes = statistics.mean(clock.seconds) * trainer.state.global_step / 60
    cost = {"tokens": count_tokens(trainer), "minutes": minutes, "learning_rate": trainer.args.learning_rate}
    Path(args.output_dir, "cost.json").write_text(json.dumps(cost))


if __name__ == "__main__":
    main()
