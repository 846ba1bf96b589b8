"""Trains ModernBERT to answer instructions by the flow, with LoRA on real answers. Run it again to resume.

python examples/recipes/chat/train_flow.py --data DOLLY --output-dir runs/flow
"""

import argparse

from peft import LoraConfig
from transformers import AutoTokenizer

from hf_klflow import KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.data import load_data
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

ANSWER_TOKENS, LONGEST_PROMPT = 40, 32


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--output-dir", required=True)
    parser.add_argument("--model", default="answerdotai/ModernBERT-base")
    parser.add_argument("--max-steps", type=int, default=300)
    args = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    pairs = [
        pair
        for pair in load_data(args.data)["train"].to_list()
        if len(tokenizer.tokenize(pair["prompt"])) <= LONGEST_PROMPT
        and len(tokenizer.tokenize(pair["completion"])) < ANSWER_TOKENS
    ]
    training = KLFlowTrainingArguments(
        args.output_dir,
        max_steps=args.max_steps,
        per_device_train_batch_size=8,
        train_sampling_strategy="group_by_length",
        lanes="flow",
        answer_tokens=ANSWER_TOKENS,
        learning_rate=6e-4,
        embedding_learning_rate=1e-3,
        warmup_steps=10,
        warmdown_steps=0.6,
        logging_steps=10,
        save_steps=50,
        save_total_limit=2,
    )
    trainer = KLFlowTrainer(
        KLFlowModel.from_language_model(args.model, dtype="float32"),
        training,
        train_dataset=pairs,
        processing_class=tokenizer,
        peft_config=LoraConfig(r=16, lora_alpha=32),
    )
    trainer.train(last_whole_checkpoint(args.output_dir))
    trainer.save_model()
    trainer.save_state()


if __name__ == "__main__":
    main()
