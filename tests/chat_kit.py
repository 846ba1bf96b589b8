"""Small tokenizers with the real chat templates that TRL ships, and a way to make a model write a given text."""

import re
from pathlib import Path

import torch
import trl
from transformers import BertTokenizer

CHATML = ["<|im_start|>", "<|im_end|>"]
HARMONY = ["<|start|>", "<|channel|>", "<|message|>", "<|end|>"]


def turn(role, content, **more):
    return {"role": role, "content": content, **more}


def with_trl_template(tokenizer, name, marks=()):
    tokenizer.chat_template = (Path(trl.__file__).parent / f"chat_templates/{name}.jinja").read_text()
    tokenizer.add_tokens(list(marks), special_tokens=True)
    return tokenizer


def word_pieces(text="said 'well-known' I'm"):
    words = ["[PAD]", "[UNK]", "[MASK]", "[CLS]", "[SEP]", *sorted({"a", *re.findall(r"[a-zA-Z0-9]+|\S", text)})]
    return BertTokenizer(vocab={word: index for index, word in enumerate(words)}, do_lower_case=False)


def dictate(tokens):
    """Logits processors under which one lane writes `tokens`."""
    first = []

    def force(history, logits):
        first.append(history.shape[1])
        return logits.masked_fill(torch.arange(logits.shape[1]) != tokens[history.shape[1] - first[0]], -torch.inf)

    return [force]
