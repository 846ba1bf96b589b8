"""Attention for one new token of each row. PyTorch's own CPU kernel takes five to nine times as long for it in bf16."""

from typing import cast

import torch
from torch import Tensor, nn
from transformers import AttentionInterface, AttentionMaskInterface

NAME = "klflow_grouped"


def _attend(
    module: nn.Module, query: Tensor, key: Tensor, value: Tensor, attention_mask: Tensor | None, **kwargs: object
) -> tuple[Tensor, Tensor | None]:
    """The heads that share their keys are the rows of one product. Longer calls get SDPA."""
    rows, heads, length, size = query.shape
    is_plain = attention_mask is None or attention_mask.dtype == torch.bool
    if length > 1 or not is_plain or kwargs.get("dropout"):
        return AttentionInterface()["sdpa"](module, query, key, value, attention_mask, **kwargs)
    scale = cast(float, kwargs.get("scaling") or size**-0.5)
    scores = (query.reshape(rows, key.shape[1], -1, size) @ key.mT).float() * scale
    if attention_mask is not None:
        scores.masked_fill_(~attention_mask, -torch.inf)
    return (scores.softmax(-1).to(value.dtype) @ value).view(rows, 1, heads, -1), None


AttentionInterface.register(NAME, _attend)
AttentionMaskInterface.register(NAME, AttentionMaskInterface()["sdpa"])
