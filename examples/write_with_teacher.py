"""Lets a left-to-right teacher finish the openings of training texts, as simpler data for a parallel model.

    write_with_teacher.py --teacher bundled-lanes --data STORIES --output-dir taught
    klflow train --data taught --output-dir runs/student

The teacher is a causal model, converted or not. Texts that do not end or that repeat themselves are dropped. The
validation texts stay real.
"""

import argparse
import json
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm
from transformers import MinPLogitsWarper, PreTrainedModel
from transformers.cache_utils import Cache

from hf_klflow import KLFlowModel
from hf_klflow.cli.models import load_tokenizer, locate
from hf_klflow.common.hardware import default_device
from hf_klflow.data import load_data
from hf_klflow.network.caches.in_place_cache import InPlaceLayer

OPENING_TOKENS = (8, 12, 16, 24, 32)
MIN_P = 0.05
MOST_REPEATED_TRIGRAMS = 0.16


@torch.no_grad()
def finish(teacher: PreTrainedModel, ids: Tensor, end: int, args: argparse.Namespace) -> list[list[int]]:
    """The texts that end in time, for openings `ids` [batch, length]."""
    cache = Cache([InPlaceLayer(args.max_length) for _ in range(teacher.config.num_hidden_layers)])
    texts = []
    new = ids
    ended = torch.zeros(len(ids), dtype=torch.bool, device=ids.device)
    while ids.shape[1] < args.max_length and not ended.all():
        logits = teacher(new, cache=cache, use_cache=True, logits_to_keep=1).logits[:, -1]
        totals = MinPLogitsWarper(MIN_P)(ids, logits / args.temperature).softmax(-1).cumsum(-1)
        new = torch.searchsorted(totals, torch.rand_like(totals[:, :1]) * totals[:, -1:])
        texts += ids[(new[:, 0] == end) & ~ended].tolist()
        ended |= new[:, 0] == end
        ids = torch.cat([ids, new], 1)
        if ended.float().mean() > 0.15:
            kept = (~ended).nonzero()[:, 0]
            cache.batch_select_indices(kept)
            ids, new, ended = ids[kept], new[kept], ended[kept]
    return texts


def repeats_itself(ids: list[int]) -> bool:
    trigrams = list(zip(ids, ids[1:], ids[2:], strict=False))
    return 1 - len(set(trigrams)) / len(trigrams) > MOST_REPEATED_TRIGRAMS


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--teacher", required=True, help="a folder, a Hub name or bundled-lanes")
    parser.add_argument("--data", required=True)
    parser.add_argument("--output-dir", required=True, type=Path)
    parser.add_argument("--limit", type=int, help="use only the first so many openings")
    parser.add_argument("--temperature", type=float, default=0.7)
    parser.add_argument("--max-length", type=int, default=256, help="tokens in a text")
    parser.add_argument("--batch-size", type=int, default=192)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if any(args.output_dir.glob("*")):
        parser.error(f"{args.output_dir} is not empty")
    splits = load_data(args.data)
    if "text" not in splits["train"].column_names:
        parser.error(f"{args.data} must hold plain texts")
    model = KLFlowModel.from_pretrained(locate(args.teacher))
    if (model.config.parent or {}).get("kind") != "causal":
        parser.error(f"{args.teacher} does not write from left to right")
    teacher = model.backbone.parent.to(default_device())
    tokenizer = load_tokenizer(args.teacher)
    start = [] if tokenizer.bos_token_id is None else [tokenizer.bos_token_id]
    real = tokenizer(list(splits["train"]["text"])[: args.limit], add_special_tokens=False)["input_ids"]

    torch.manual_seed(args.seed)
    args.output_dir.mkdir(parents=True, exist_ok=True)
    if "validation" in splits:
        splits["validation"].to_json(args.output_dir / "validation.jsonl")
    with (args.output_dir / "train.jsonl").open("w", encoding="utf-8") as file:
        for number, first in enumerate(tqdm(range(0, len(real), args.batch_size), desc="Writing", disable=None)):
            batch = [ids for ids in real[first : first + args.batch_size] if ids]
            length = min(OPENING_TOKENS[(number + args.seed) % len(OPENING_TOKENS)], *map(len, batch))
            openings = torch.tensor([start + ids[:length] for ids in batch], device=teacher.device)
            for ids in finish(teacher, openings, tokenizer.eos_token_id, args):
                if len(ids) > 2 and not repeats_itself(ids):
                    print(json.dumps({"text": tokenizer.decode(ids[len(start) :])}), file=file, flush=True)


if __name__ == "__main__":
    main()
