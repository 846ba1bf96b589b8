"""Trains an ordinary causal language model, one text to a sequence: a parent, a teacher or a baseline.

    train_left_to_right.py --data STORIES --output-dir DIR --model distilbert/distilgpt2 --rows 4800
    train_left_to_right.py --data STORIES --output-dir DIR --tokenizer FOLDER --epochs 4
    train_left_to_right.py --data PAIRS --output-dir DIR --vocab-size 3072 --hidden-size 128

Without --model it trains a new small Llama with Muon. It has the tricks of `klflow train`: no dropout, the fused loss
and the same schedule. A pair is learnt as its prompt, a line break and its answer. Run it again to resume.
"""

import argparse

from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, Trainer, TrainingArguments, set_seed

from hf_klflow.common.hardware import bf16_is_faster, default_device
from hf_klflow.data import load_data
from hf_klflow.network.vocabulary.head import Head
from hf_klflow.text.canvas import IGNORE, collate
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint
from hf_klflow.training.loop.optimizer import MuonWithAdamW
from hf_klflow.training.tokenizer import train_tokenizer

LENGTH = 512
SMALL_LLAMA = {"num_hidden_layers": 4, "num_attention_heads": 4}
# GPT-2's activation as one kernel, and no dropout.
GPT2 = {"activation_function": "gelu_pytorch_tanh", "resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0}


class FusedTrainer(Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        labels = inputs["labels"][:, 1:]
        with self.accelerator.autocast():
            hidden = model.base_model(inputs["input_ids"], use_cache=False).last_hidden_state[:, :-1]
            scored = labels != IGNORE
            total, _ = Head(model.lm_head.weight).loss(hidden[scored], labels[scored], None)
        return (total / scored.sum(), {}) if return_outputs else total / scored.sum()


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--output-dir", required=True)
    parser.add_argument("--model", help="a GPT-2 to fine-tune")
    parser.add_argument("--tokenizer", help="default: the model's, or a new byte-level BPE")
    parser.add_argument("--vocab-size", type=int, default=4096, help="of a new tokenizer")
    parser.add_argument("--hidden-size", type=int, default=256, help="of a new model")
    parser.add_argument("--rows", type=int, help="train on the first so many texts")
    parser.add_argument("--epochs", type=float, default=1)
    parser.add_argument("--batch-size", type=int, default=8)
    parser.add_argument("--learning-rate", type=float, default=2e-4)
    args = parser.parse_args(argv)

    set_seed(0)
    splits = load_data(args.data)
    if source := args.tokenizer or args.model:
        tokenizer = AutoTokenizer.from_pretrained(source)
    else:
        tokenizer = train_tokenizer(splits["train"], args.vocab_size)
    marks = {"bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id}
    optimizer = None
    if args.model:
        model = AutoModelForCausalLM.from_pretrained(args.model, attn_implementation="eager", **GPT2)
    else:
        sizes = {"vocab_size": len(tokenizer), "max_position_embeddings": LENGTH, **SMALL_LLAMA}
        sizes |= {"hidden_size": args.hidden_size, "intermediate_size": 5 * args.hidden_size // 2}
        config = LlamaConfig(**sizes, **marks, tie_word_embeddings=True)
        model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
        blocks = [weight for weight in model.model.layers.parameters() if weight.ndim == 2]
        others = [weight for weight in model.parameters() if all(weight is not block for block in blocks)]
        groups = [
            {"params": blocks, "muon": True, "lr": 2.5 * args.learning_rate, "weight_decay": 0.1},
            {"params": others, "muon": False, "lr": args.learning_rate, "weight_decay": 0.0},
        ]
        optimizer = MuonWithAdamW(groups, betas=(0.9, 0.95))

    def encode(row: dict[str, str]) -> dict[str, list[int]]:
        if "prompt" in row:
            given, text = tokenizer.encode(row["prompt"] + "\n"), row["completion"]
        else:
            given, text = [marks["bos_token_id"]], row["text"]
        learnt = [*tokenizer.encode(text, verbose=False), marks["eos_token_id"]]
        return {"input_ids": (given + learnt)[:LENGTH], "labels": ([IGNORE] * len(given) + learnt)[:LENGTH]}

    train, validation = ([encode(row) for row in splits[name].to_list()[: args.rows]] for name in splits)
    print(f"{sum(len(row['input_ids']) - 1 for row in train):,} tokens in an epoch")
    steps = round(args.epochs * len(train) / args.batch_size)
    training = TrainingArguments(
        args.output_dir,
        max_steps=steps,
        per_device_train_batch_size=args.batch_size,
        learning_rate=args.learning_rate,
        adam_beta2=0.95,
        lr_scheduler_type="warmup_stable_decay",
        lr_scheduler_kwargs={"num_decay_steps": steps // 2, "decay_type": "linear"},
        warmup_steps=0.02,
        train_sampling_strategy="group_by_length",
        bf16=bf16_is_faster(default_device()),
        use_cpu=default_device().type == "cpu",
        prediction_loss_only=True,
        logging_steps=10,
        save_steps=0.2,
        save_total_limit=1,
    )
    trainer = FusedTrainer(
        model, training, collate, train, validation[:64], processing_class=tokenizer, optimizers=(optimizer, None)
    )
    trainer.train(last_whole_checkpoint(args.output_dir))
    trainer.save_model()
    trainer.save_state()
    print(trainer.evaluate())


if __name__ == "__main__":
    main()
