"""Collects a chat model's own answers to training prompts, for `bundled-chat`. Run it again to resume.

    python examples/recipes/chat/ask_parent.py --data DOLLY --output runs/answers.jsonl

It is `answer_with_teacher.py` made for one processor core: the weights are in int8, the template's opening is computed
once, and the prompts of a batch are equally long, so that none needs a mask.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from random import Random

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm.auto import tqdm
from transformers import AttentionInterface, AutoTokenizer, PreTrainedModel, RepetitionPenaltyLogitsProcessor
from transformers.cache_utils import Cache

from hf_klflow import KLFlowModel
from hf_klflow.common.hardware import default_device
from hf_klflow.data import load_data
from hf_klflow.model.fast_path import FastPath
from hf_klflow.network.caches.in_place_cache import InPlaceLayer
from hf_klflow.text.codec import TextCodec

TEMPERATURE, TOP_K, REPETITION_PENALTY = 0.3, 10, 1.1
LONGEST_PROMPT = 72  # tokens, with the template


def grouped_attention(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, mask: None, scaling: float, **_: object
) -> tuple[Tensor, None]:
    """Causal attention in which the heads that share their keys read them once."""
    rows, heads, new, width = query.shape
    groups, seen = key.shape[1:3]
    visible = torch.ones(new, seen, dtype=torch.bool, device=query.device).tril(seen - new).repeat(heads // groups, 1)
    output = F.scaled_dot_product_attention(query.reshape(rows, groups, -1, width), key, value, visible, scale=scaling)
    return output.reshape(query.shape).transpose(1, 2), None


@torch.no_grad()
def answer(parent: PreTrainedModel, ids: Tensor, end: int, most: int) -> list[list[int]]:
    """Up to `most` tokens for each prompt of `ids` [batch, length], with the end token if it came."""
    rows, length = ids.shape
    cache = Cache([InPlaceLayer(length + most) for _ in range(parent.config.num_hidden_layers)])
    shared = min(length - 1, int((ids == ids[0]).all(0).cumprod(0).sum()))
    parent(ids[:1, :shared], cache=cache, use_cache=True, logits_to_keep=1)
    cache.batch_select_indices(ids.new_zeros(rows))
    answers: list[list[int]] = [[] for _ in range(rows)]
    live = list(range(rows))
    new = ids[:, shared:]
    for step in range(most):
        logits = parent(new, cache=cache, use_cache=True, logits_to_keep=1).logits[:, -1]
        best = RepetitionPenaltyLogitsProcessor(REPETITION_PENALTY)(ids, logits).topk(TOP_K)
        new = best.indices.gather(1, (best.values / TEMPERATURE).softmax(-1).multinomial(1))
        ids = torch.cat([ids, new], 1)
        for row, token in zip(live, new[:, 0].tolist(), strict=True):
            answers[row] += [] if end in answers[row] else [token]
        kept = [index for index, row in enumerate(live) if end not in answers[row]]
        if not kept:
            break
        if step % 16 == 0 and len(kept) < len(live):
            cache.batch_select_indices(ids.new_tensor(kept))
            ids, new, live = ids[kept], new[kept], [live[index] for index in kept]
    return answers


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", required=True)
    parser.add_argument("--output", required=True, type=Path)
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--batches", type=int, default=38)
    parser.add_argument("--batch-size", type=int, default=96)
    parser.add_argument("--max-new-tokens", type=int, default=120)
    args = parser.parse_args(argv)

    tokenizer = AutoTokenizer.from_pretrained(args.model)
    model = KLFlowModel.from_language_model(args.model, dtype="float32").to(default_device())
    parent = FastPath().view(model, TextCodec(tokenizer), "rough").backbone.parent
    AttentionInterface.register("grouped", grouped_attention)
    parent.set_attn_implementation("grouped")

    by_length = defaultdict(list)
    for prompt in dict.fromkeys(load_data(args.data)["train"]["prompt"]):
        ids = tokenizer.apply_chat_template([{"role": "user", "content": prompt}], add_generation_prompt=True)
        if len(ids["input_ids"]) <= LONGEST_PROMPT:
            by_length[len(ids["input_ids"])].append((prompt, ids["input_ids"]))
    size = args.batch_size
    batches = [each[start : start + size] for each in by_length.values() for start in range(0, len(each), size)]
    Random(0).shuffle(batches)

    end = tokenizer.eos_token_id
    args.output.parent.mkdir(parents=True, exist_ok=True)
    with args.output.open("a+", encoding="utf-8") as file:
        file.seek(0)
        done = {json.loads(line)["prompt"] for line in file}
        for number, batch in enumerate(tqdm(batches[: args.batches], desc="Answering", disable=None)):
            prompts, ids = zip(*batch, strict=True)
            if prompts[0] in done:
                continue
            torch.manual_seed(number)
            answers = answer(parent, torch.tensor(ids, device=model.device), end, args.max_new_tokens)
            for prompt, tokens in zip(prompts, answers, strict=True):
                text = tokenizer.decode(tokens, skip_special_tokens=True)
                print(json.dumps({"prompt": prompt, "text": text, "ended": end in tokens}), file=file)
            file.flush()


if __name__ == "__main__":
    main()
