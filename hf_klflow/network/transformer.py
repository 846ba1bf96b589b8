"""The paper's backbone, a bidirectional transformer: rotary positions, RMS norm, QK norm and a squared-ReLU MLP.

It takes embeddings, a mask and a time, and returns hidden states. It knows nothing of tokens or of the flow, and
has no buffers and no data-dependent branches, so it loads on the meta device and compiles as one graph.
"""

import math
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer

from hf_klflow.network.cpu.linear import project

TIME_FEATURES = 32
LONG_CANVAS = 256  # from this length on, a new model's heads start at their neighbours


class Shape(Protocol):
    hidden_size: int
    num_hidden_layers: int
    num_attention_heads: int
    time_conditioning: str
    dropout: float


def rms_norm(x: Tensor) -> Tensor:
    if x.is_cuda and torch.is_autocast_enabled("cuda"):
        # It adds up in float32 anyway. CUDA's autocast would also return that, and double all that follows.
        with torch.autocast("cuda", enabled=False):
            return F.rms_norm(x, x.shape[-1:], eps=1e-6)
    return F.rms_norm(x, x.shape[-1:], eps=1e-6)


def rotary_angles(positions: Tensor, head_size: int) -> tuple[Tensor, Tensor]:
    """Cosines and signed sines for `rotate`. Shapes: [batch, length] -> 2 × [batch, length, 1, head_size]."""
    frequencies = 10000.0 ** (torch.arange(0, head_size, 2, device=positions.device) / -head_size)
    angles = positions[:, :, None, None] * frequencies
    cos = angles.cos()
    sin = angles.sin()
    return torch.cat([cos, cos], -1), torch.cat([-sin, sin], -1)


def rotate(x: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    return torch.addcmul(x * cos.to(x.dtype), x.roll(x.shape[-1] // 2, -1), sin.to(x.dtype))


def attend(query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> Tensor:
    """Attention for queries that are already scaled. Shapes: [batch, heads, length, head_size]."""
    if query.device.type == "cpu" and query.dtype == torch.bfloat16 and query.requires_grad:
        # The CPU kernel's bf16 backward pass takes two to five times as long as these two products.
        scores = query @ key.mT
        if mask is not None:
            scores = scores + (~mask * -1e9).to(scores.dtype)
        return scores.softmax(-1) @ value
    return F.scaled_dot_product_attention(query, key, value, attn_mask=mask, scale=1.0)


def _drop(x: Tensor, share: float) -> Tensor:
    return F.dropout(x, share) if share else x


class KLFlowBlock(GradientCheckpointingLayer):
    def __init__(self, config: Shape, time_size: int) -> None:
        super().__init__()
        width = config.hidden_size
        self.head_size = width // config.num_attention_heads
        self.q_proj = nn.Linear(width, width, bias=False)
        self.k_proj = nn.Linear(width, width, bias=False)
        self.v_proj = nn.Linear(width, width, bias=False)
        self.o_proj = nn.Linear(width, width, bias=False)
        self.up_proj = nn.Linear(width, 4 * width, bias=False)
        self.down_proj = nn.Linear(4 * width, width, bias=False)
        # QK norm bounds the scores by sqrt(head_size); this lets a head learn to look more sharply than that.
        self.log_sharpness = nn.Parameter(torch.empty(config.num_attention_heads))
        self.modulation = nn.Linear(time_size, 4 * width) if config.time_conditioning == "adaln" else None

    def attend_to_neighbours(self) -> None:
        """Starts the heads at the offsets -1, 1, -2, 2, ..., which a long canvas takes hundreds of steps to find.

        adaLN's shift gives all positions a common part. A query that is its key, turned by the angles of an offset,
        matches that part best at that offset.
        """
        assert self.modulation is not None
        keys = self.k_proj.weight.T.unflatten(-1, (-1, self.head_size))
        bias = self.modulation.bias
        heads = torch.arange(keys.shape[1], device=keys.device)
        cos, sin = rotary_angles(((heads // 2 + 1) * (2 * (heads % 2) - 1))[None], self.head_size)
        init.copy_(self.q_proj.weight, rotate(keys, cos[0, :, 0], sin[0, :, 0]).flatten(1).T)
        init.copy_(bias, F.pad(torch.randn_like(bias[: len(keys)]), (0, 3 * len(keys))))
        init.constant_(self.log_sharpness, math.log(3))

    def forward(self, x: Tensor, time: Tensor, cos: Tensor, sin: Tensor, mask: Tensor | None, dropout: float) -> Tensor:
        modulation = None if self.modulation is None else self.modulation(time)[:, None].chunk(4, -1)

        def normed(x: Tensor, index: int) -> Tensor:
            if modulation is None:
                return rms_norm(x)
            shift, scale = modulation[index : index + 2]
            return torch.addcmul(shift, rms_norm(x).to(shift.dtype), 1 + scale)

        h = normed(x, 0)
        query, key, value = (
            project(p, h).unflatten(-1, (-1, self.head_size)) for p in (self.q_proj, self.k_proj, self.v_proj)
        )
        gain = self.log_sharpness.exp()[:, None] * self.head_size**-0.5
        query = rotate(rms_norm(query), cos, sin) * gain.to(query.dtype)
        key = rotate(rms_norm(key), cos, sin)
        mixed = attend(query.transpose(1, 2), key.transpose(1, 2), value.transpose(1, 2), mask)
        x = x + _drop(project(self.o_proj, mixed.transpose(1, 2).flatten(2)), dropout)
        h = project(self.up_proj, normed(x, 2))
        h = F.relu(h, inplace=not h.requires_grad)
        return x + _drop(project(self.down_proj, h * h if h.requires_grad else h.mul_(h)), dropout)


class KLFlowBackbone(nn.Module):
    def __init__(self, config: Shape) -> None:
        super().__init__()
        self.time_conditioning = config.time_conditioning
        self.dropout = config.dropout
        self.head_size = config.hidden_size // config.num_attention_heads
        # One number needs few features. At full width, adaLN would add a third to the blocks' parameters.
        time_size = max(TIME_FEATURES, config.hidden_size // 8)
        self.time_in = nn.Linear(TIME_FEATURES, time_size)
        self.time_out = None if config.time_conditioning == "adaln" else nn.Linear(time_size, config.hidden_size)
        self.layers = nn.ModuleList(KLFlowBlock(config, time_size) for _ in range(config.num_hidden_layers))

    def forward(
        self, embeddings: Tensor, mask: Tensor | None, flow_time: Tensor, visible: Tensor | None = None
    ) -> Tensor:
        """Shapes: embeddings [batch, length, width], boolean mask [batch, length], flow_time [batch].

        `visible` [batch, queries, keys] replaces the mask in attention, for a model that is not bidirectional.
        """
        x = embeddings
        frequencies = torch.exp(torch.linspace(0, math.log(100), TIME_FEATURES // 2, device=x.device))
        angles = flow_time.float()[:, None] * frequencies
        time = F.silu(self.time_in(torch.cat([angles.cos(), angles.sin()], -1).to(x.dtype)))
        if self.time_out is not None and self.time_conditioning == "add":
            x = x + self.time_out(time)[:, None]
        elif self.time_out is not None:
            x = torch.cat([self.time_out(time)[:, None].to(x.dtype), x], 1)
            mask = None if mask is None else F.pad(mask, (1, 0), value=True)

        # Positions count real tokens only, so padding on either side changes nothing.
        positions = torch.arange(x.shape[1], device=x.device)[None] if mask is None else mask.cumsum(-1) - 1
        cos, sin = rotary_angles(positions, self.head_size)
        if visible is None and mask is not None:
            visible = mask[:, None]
        # Only a pass that learns drops anything, so a model that was left in training mode still writes the same text.
        dropout = self.dropout if self.training and torch.is_grad_enabled() else 0.0
        for layer in self.layers:
            x = layer(x, time, cos, sin, None if visible is None else visible[:, None], dropout)
        return rms_norm(x[:, -embeddings.shape[1] :])
