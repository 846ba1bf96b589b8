"""Replaces the answers of training pairs with a teacher's: sequence-level knowledge distillation.

    answer_with_teacher.py --teacher google-t5/t5-small --template "translate English to German: {prompt}" \\
        --data PAIRS --output-dir taught
    klflow train --data taught --output-dir runs/student

People word one meaning in many ways, and a model that writes several tokens at once mixes those ways up. A teacher
that writes from left to right keeps to fewer of them. It can be any causal or encoder-decoder model of transformers.
The validation pairs keep their real answers.
"""

import argparse
import json
from pathlib import Path

import torch
from tqdm.auto import tqdm
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    AutoTokenizer,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from hf_klflow.common.hardware import default_device, default_dtype
from hf_klflow.data import load_data


def load_teacher(name: str) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    config, device = AutoConfig.from_pretrained(name), default_device()
    loader = AutoModelForSeq2SeqLM if config.is_encoder_decoder else AutoModelForCausalLM
    model = loader.from_pretrained(name, dtype=default_dtype(config.dtype, device)).to(device)
    tokenizer = AutoTokenizer.from_pretrained(name, padding_side="right" if config.is_encoder_decoder else "left")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    return model, tokenizer


def as_input(
    prompt: str, template: str | None, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase
) -> list[int]:
    """Without a template, a chat model is asked through its own, and another causal model gets a line break."""
    if template is None and tokenizer.chat_template:
        messages = [{"role": "user", "content": prompt}]
        return tokenizer.apply_chat_template(messages, add_generation_prompt=True)["input_ids"]
    if template is None:
        template = "{prompt}" if model.config.is_encoder_decoder else "{prompt}\n"
    return tokenizer.encode(template.replace("{prompt}", prompt))


@torch.no_grad()
def answer(prompts: list[str], args: argparse.Namespace) -> list[str]:
    model, tokenizer = load_teacher(args.teacher)
    inputs = [as_input(prompt, args.template, model, tokenizer) for prompt in prompts]
    by_length = sorted(range(len(inputs)), key=lambda index: len(inputs[index]))  # so that batches need little padding
    answers = {}
    for start in tqdm(range(0, len(inputs), args.batch_size), desc="Answering", disable=None):
        indices = by_length[start : start + args.batch_size]
        batch = tokenizer.pad({"input_ids": [inputs[index] for index in indices]}, return_tensors="pt")
        written = model.generate(
            **batch.to(model.device),
            do_sample=False,
            num_beams=args.num_beams,
            max_new_tokens=args.max_new_tokens,
            pad_token_id=tokenizer.pad_token_id,
        )
        if not model.config.is_encoder_decoder:
            written = written[:, batch["input_ids"].shape[1] :]
        answers.update(zip(indices, tokenizer.batch_decode(written, skip_special_tokens=True), strict=True))
    return [answers[index].strip() for index in range(len(inputs))]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--teacher", required=True, help="a folder or a Hub name")
    parser.add_argument("--data", required=True)
    parser.add_argument("--output-dir", required=True, type=Path)
    parser.add_argument("--template", help="what the teacher reads, with {prompt} in it")
    parser.add_argument("--num-beams", type=int, default=1)
    parser.add_argument("--max-new-tokens", type=int, default=128)
    parser.add_argument("--batch-size", type=int, default=64)
    args = parser.parse_args(argv)
    if args.template is not None and "{prompt}" not in args.template:
        parser.error("--template must hold {prompt}")
    if any(args.output_dir.glob("*")):
        parser.error(f"{args.output_dir} is not empty")

    splits = {name: rows.to_list() for name, rows in load_data(args.data).items()}
    if "prompt" not in splits["train"][0]:
        parser.error(f"{args.data} must hold pairs of a prompt and an answer")
    prompts = [row["prompt"] for row in splits["train"]]
    pairs = zip(prompts, answer(prompts, args), strict=True)
    splits["train"] = [{"prompt": prompt, "completion": text} for prompt, text in pairs]
    args.output_dir.mkdir(parents=True, exist_ok=True)
    for name, rows in splits.items():
        lines = [json.dumps(row, ensure_ascii=False) + "\n" for row in rows]
        (args.output_dir / f"{name}.jsonl").write_text("".join(lines), encoding="utf-8")


if __name__ == "__main__":
    main()
