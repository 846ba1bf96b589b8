"""Checks a caller's tensors, and makes a batch of them with one read from the device."""

import torch
from torch import Tensor

from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.network.batch import Batch
from hf_klflow.text.canvas import ANSWER, IGNORE, PROMPT, Layout


def _check_form(name: str, ids: Tensor) -> None:
    if ids.ndim != 2 or (ids.is_floating_point() and ids.numel()):
        raise ValueError(f"{name} must be integers of shape [batch, length], but is {ids.dtype} {list(ids.shape)}.")


def _check_range(name: str, low: int, high: int, vocab_size: int) -> None:
    if low < 0 or high >= vocab_size:
        raise ValueError(
            f"{name} holds the id {low if low < 0 else high}, and the vocabulary has {vocab_size:,} tokens. "
            "Use the tokenizer that the model was trained with."
        )


def check_token_ids(name: str, ids: Tensor, vocab_size: int) -> None:
    _check_form(name, ids)
    if ids.numel():
        low, high = torch.stack(ids.aminmax()).tolist()
        _check_range(name, low, high, vocab_size)


def check_shapes(input_ids: Tensor, **others: Tensor | None) -> None:
    for name, tensor in others.items():
        if tensor is not None and tensor.shape != input_ids.shape:
            raise ValueError(f"{name} has shape {list(tensor.shape)}, and input_ids {list(input_ids.shape)}.")


@torch.compiler.disable
def read_batch(
    config: KLFlowConfig,
    input_ids: Tensor,
    attention_mask: Tensor | None,
    labels: Tensor | None,
    role_ids: Tensor | None,
    seeds: Tensor | None,
) -> Batch:
    """Labelled positions are the open ones, and hold their labels."""
    check_shapes(input_ids, attention_mask=attention_mask, labels=labels, role_ids=role_ids)
    real = torch.ones_like(input_ids, dtype=torch.bool) if attention_mask is None else attention_mask.bool()
    is_open = torch.zeros_like(real) if labels is None else real & (labels != IGNORE)
    tokens = input_ids if labels is None else torch.where(is_open, labels, input_ids)
    name = "input_ids" if labels is None else "input_ids or labels"
    _check_form(name, tokens)
    if not tokens.numel():
        raise ValueError(f"input_ids is empty: its shape is {list(tokens.shape)}.")
    facts = [*tokens.aminmax(dim=-1), real.sum(-1), is_open.sum(-1)]
    facts.append(torch.zeros_like(facts[0]) if seeds is None else seeds.to(tokens.device).expand(len(tokens)))
    low, high, lengths, counts, keys = torch.stack([fact.long() for fact in facts]).tolist()
    _check_range(name, min(low), max(high), config.vocab_size)
    if max(lengths) > (limit := config.max_position_embeddings):
        raise ValueError(f"The input has {max(lengths)} tokens and this model holds {limit}. Shorten it.")
    if role_ids is None and Layout.of(config).answer_tokens:
        role_ids = torch.where(is_open, ANSWER, PROMPT)
    return Batch(tokens.long(), is_open, counts, keys, real if min(lengths) < tokens.shape[1] else None, role_ids)
