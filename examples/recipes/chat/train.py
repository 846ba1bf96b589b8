"""Trains `bundled-chat`: LoRA on SmolLM2, which then writes its own answers in lanes. Run it again to resume.

python examples/recipes/chat/train.py --answers runs/answers.jsonl --output-dir runs/lists
python examples/recipes/chat/train.py --answers runs/answers.jsonl --output-dir runs/chat \
    --adapter runs/lists --epochs 1

The second stage learns only the answers that hold no list. Lanes that start together cannot number one.
"""

import argparse
import itertools
import json
import re
from pathlib import Path

from peft import LoraConfig
from transformers import AutoTokenizer

from hf_klflow import KLFlowModel, KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.model.adapters.training import open_for_training
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.sentences import SENTENCE, find_breaks, has_final_mark
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint

LANES, LANE_TOKENS = 5, 44
SETTINGS = {"temperature": 0.4, "top_k": 10, "repetition_penalty": 1.05}  # greedy lanes say the same thing
LONE_FIRST_ITEM = re.compile(r"\n1\. [^\n]*\Z")
LIST_OR_CODE = re.compile(r"^\s*(\d+[.)]|[-*•#]|```)|:\s*$", re.MULTILINE)


def whole_answer(row: dict[str, str], codec: TextCodec) -> str | None:
    """The answer up to its last whole sentence. `None` if it has none, or one that is longer than a lane."""
    tokens = codec.encode(row["text"])
    ends = [place for place, kind in enumerate(find_breaks(codec, tokens)) if kind == SENTENCE]
    if row["ended"]:
        ends.append(len(tokens))
    else:
        while ends and (not has_final_mark(text := codec.decode(tokens[: ends[-1]])) or LONE_FIRST_ITEM.search(text)):
            ends.pop()
    if not ends or any(stop - start > LANE_TOKENS for start, stop in itertools.pairwise([0, *ends])):
        return None
    return codec.decode(tokens[: ends[-1]]).strip()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--answers", required=True, type=Path, help="from ask_parent.py")
    parser.add_argument("--output-dir", required=True)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--adapter", help="the first stage, to go on from with prose alone")
    parser.add_argument("--epochs", type=float, default=1.25)
    args = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    codec = TextCodec(tokenizer)
    rows = [json.loads(line) for line in args.answers.read_text(encoding="utf-8").splitlines()]
    rows = [row for row in rows if not (args.adapter and LIST_OR_CODE.search(row["text"]))]
    pairs = [{"prompt": row["prompt"], "completion": text} for row in rows if (text := whole_answer(row, codec))]
    tokens = sum(len(codec.encode(pair["completion"])) for pair in pairs)
    print(f"Kept {len(pairs)} of {len(rows)} answers, with {tokens} tokens.", flush=True)

    training = KLFlowTrainingArguments(
        args.output_dir,
        num_train_epochs=args.epochs,
        per_device_train_batch_size=3,
        gradient_accumulation_steps=2,
        train_sampling_strategy="group_by_length",
        lanes=f"1=1,2=1,{LANES}=14",
        lane_tokens=LANE_TOKENS,
        answer_tokens=LANES * LANE_TOKENS,
        learning_rate=6e-4 if args.adapter else 1e-3,
        embedding_learning_rate=3e-3,
        warmup_steps=10,
        warmdown_steps=0.6,
        logging_steps=10,
        save_steps=50,
        save_total_limit=2,
    )
    if args.adapter:
        model = open_for_training(args.adapter).float()
    else:
        model = KLFlowModel.from_language_model(args.model, dtype="float32")
    trainer = KLFlowTrainer(
        model,
        training,
        train_dataset=pairs,
        processing_class=tokenizer,
        peft_config=None if args.adapter else LoraConfig(r=8, lora_alpha=24),
    )
    trainer.train(last_whole_checkpoint(args.output_dir))
    trainer.model.generation_config.update(**SETTINGS)
    trainer.save_model()
    trainer.save_state()


if __name__ == "__main__":
    main()
