"""Checks a caller's tensors, and makes a batch of them with one read from the device."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.network.batch import Batch, first_true
from hf_klflow.text.canvas import ANSWER, IGNORE, PROMPT
from hf_klflow.text.lanes import until_end
from hf_klflow.text.layout import Layout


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


def check_one_text(config: KLFlowConfig, token_type_ids: object) -> None:
    if config.parent and isinstance(token_type_ids, Tensor) and token_type_ids.any():
        raise ValueError("A converted model reads one text, and these token_type_ids mark a second. Join the two.")


@torch.compiler.disable
def read_batch(
    config: KLFlowConfig,
    input_ids: Tensor,
    attention_mask: Tensor | None,
    labels: Tensor | None,
    role_ids: Tensor | None = None,
    step_ids: Tensor | None = None,
    seeds: Tensor | None = None,
) -> Batch:
    """Labelled positions hold their labels."""
    check_shapes(input_ids, attention_mask=attention_mask, labels=labels, role_ids=role_ids, step_ids=step_ids)
    labelled = torch.zeros_like(input_ids, dtype=torch.bool) if labels is None else labels != IGNORE
    labelled = labelled if attention_mask is None else labelled & attention_mask.bool()
    tokens = input_ids if labels is None else torch.where(labelled, labels, input_ids)
    name = "input_ids" if labels is None else "input_ids or labels"
    _check_form(name, tokens)
    if not tokens.numel():
        raise ValueError(f"input_ids is empty: its shape is {list(tokens.shape)}.")
    if role_ids is None and Layout.of(config).answer_tokens:
        role_ids = torch.where(labelled if step_ids is None else labelled | (step_ids != 0), ANSWER, PROMPT)
    batch = Batch.read(tokens.long(), labelled, attention_mask, role_ids, step_ids, seeds)
    row_info = batch.row_info
    limit = config.max_position_embeddings
    _check_range(name, min(row.lowest for row in row_info), max(row.highest for row in row_info), config.vocab_size)
    if (length := max(row.length for row in row_info)) > limit:
        raise ValueError(f"The input has {length} tokens and this model holds {limit}. Shorten it.")
    return batch


def for_parent(config: KLFlowConfig, batch: Batch) -> tuple[Batch, Callable[[Tensor], Tensor]]:
    """The batch padded on the right, as a parent needs it, and the way back for results [batch, length, ...]."""
    length = batch.real.shape[1]
    limit = config.max_position_embeddings
    if config.parent is None or not (length > limit or any(row.left_padded for row in batch.row_info)):
        return batch, lambda values: values
    order = first_true(batch.real, limit)
    rows = torch.arange(len(batch.row_info), device=batch.device)[:, None]

    def back(values: Tensor) -> Tensor:
        return values.new_zeros(len(values), length, *values.shape[2:]).index_put((rows, order), values)

    return batch.map(lambda tensor: tensor.gather(1, order)), back


def split_rows(
    config: KLFlowConfig, input_ids: Tensor, attention_mask: Tensor | None, labels: Tensor | None
) -> list[tuple[list[int], list[int]]]:
    """Each row's prompt, and the labelled tokens after it."""
    if not isinstance(input_ids, Tensor):
        raise TypeError("input_ids must be a tensor: tokenize with return_tensors='pt'.")
    check_shapes(input_ids, attention_mask=attention_mask, labels=labels)
    real = torch.ones_like(input_ids) if attention_mask is None else attention_mask
    wanted = input_ids if labels is None else labels
    layout = Layout.of(config)
    rows = []
    check_token_ids(
        "input_ids or labels", torch.where(wanted == IGNORE, input_ids, wanted) * real.bool(), config.vocab_size
    )
    for row in torch.stack([input_ids, wanted, real.long()], -1).tolist():
        pairs = [(token, label) for token, label, is_real in row if is_real]
        alone = labels is not None and len(pairs) == 1  # then it is the end token of an empty text
        if pairs and not alone and [pairs[0][0]] == layout.started([]):
            pairs[0] = (pairs[0][0], IGNORE)
        prompt = [token for token, _ in itertools.takewhile(lambda pair: pair[1] == IGNORE, pairs)]
        target = until_end([label for _, label in pairs[len(prompt) :]], [IGNORE])
        if any(label != IGNORE for _, label in pairs[len(prompt) + len(target) :]):
            raise ValueError("The labels must be one run of tokens after the prompt. For gaps, use nll_bound.")
        rows.append((prompt, target))
    return rows
