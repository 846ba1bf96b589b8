"""Llama's decoder layer in few tensor operations, for inference on a CPU. Mistral, Qwen2 and Qwen3 have that layer too.

Reading a layer's weights empties the processor's caches, and then even the smallest operation takes several
microseconds. In a call with few tokens, those add up to more than the products. So here

- queries, keys and values are one product, and so are the gate and what it gates;
- the two channels that a rotary position mixes are neighbours, so that one complex multiplication turns them.

Attention does not depend on the order of a head's channels. But a cache that these layers wrote is of no use to others.
"""

import math
from collections.abc import Container, Mapping
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import AttentionInterface, Cache, PreTrainedModel

from hf_klflow.common.upstream import attention_of
from hf_klflow.network.cpu.linear import Product
from hf_klflow.network.cpu.stacks import Stack, paired
from hf_klflow.network.parents.pretrained import with_modules

if TYPE_CHECKING:
    from transformers.models.llama.modeling_llama import LlamaDecoderLayer

# A sample cannot show that another family computes the same: some differ only far into a text, or at large values.
FAMILIES = ("llama", "mistral", "qwen2", "qwen3")


def can_be_fused(parent: PreTrainedModel, packed: Container[nn.Module]) -> bool:
    """Whether the layers are transformers' own, with no hook inside to be skipped, and all matrices are `packed`."""
    config = parent.config
    if config.model_type not in FAMILIES or config.hidden_act != "silu" or attention_of(config) != "sdpa":
        return False
    sources = (f"transformers.models.{config.model_type}.", "transformers.activations")

    def is_stock(module: nn.Module) -> bool:
        if module in packed:
            return True
        has_hooks = any(child._forward_hooks or child._forward_pre_hooks for child in module.children())
        is_own = type(module).__module__.startswith(sources) and "forward" not in vars(module)
        return is_own and not has_hooks and all(map(is_stock, module.children()))

    return all(map(is_stock, parent.model.layers))


def fused_stacks(parent: PreTrainedModel) -> list[Stack]:
    return [stack for layer in parent.model.layers for stack in _layer_stacks(layer)]


def _layer_stacks(layer: "LlamaDecoderLayer") -> list[Stack]:
    """The four products of a decoder layer."""
    attention = layer.self_attn
    mlp = layer.mlp
    return [
        Stack((attention.q_proj, attention.k_proj, attention.v_proj), attention.head_dim),
        Stack((attention.o_proj,)),
        Stack((mlp.gate_proj, mlp.up_proj)),
        Stack((mlp.down_proj,)),
    ]


def fused_modules(parent: PreTrainedModel, products: Mapping[Stack, Product]) -> dict[str, nn.Module]:
    """What stands in for the parent's modules, by their paths. The layers keep their class and their own hooks."""
    layers = parent.model.layers
    modules: dict[str, nn.Module] = {"model.rotary_emb": _ComplexRotary(parent.model.rotary_emb)}
    for index, layer in enumerate(layers):
        view = modules[f"model.layers.{index}"] = with_modules(layer, {})
        view.forward = _FusedLayer(layer, products, parent.dtype if layer is layers[-1] else torch.float32)
    return modules


class _ComplexRotary(nn.Module):
    """Gives each position's turns as complex numbers [batch, 1, length, head_dim / 2]."""

    def __init__(self, rotary: nn.Module) -> None:
        super().__init__()
        self.rotary = rotary

    def forward(self, x: Tensor, position_ids: Tensor) -> Tensor:
        cos, sin = self.rotary(x.float(), position_ids)
        half = cos.shape[-1] // 2
        return torch.complex(cos[..., :half], sin[..., :half])[:, None]


class _RMSNorm:
    """x · weight / √(mean(x²) + ε), as x · weight · √width / √(‖x‖² + ε · width)."""

    def __init__(self, weight: Tensor, epsilon: float) -> None:
        width = weight.shape[-1]
        self.gain = weight.detach().float() * math.sqrt(width)
        self.floor = self.gain.new_tensor(math.sqrt(epsilon * width))

    def __call__(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        length = torch.linalg.vector_norm(x, 2, -1, True).hypot_(self.floor)
        return torch.div(x, length, out=out).mul_(self.gain)


def _with_bias(product: Product, bias: Tensor | None) -> Product:
    return product if bias is None else lambda x: product(x).add_(bias)


class _FusedLayer:
    """It computes in float32, and returns `dtype`."""

    def __init__(self, layer: "LlamaDecoderLayer", products: Mapping[Stack, Product], dtype: torch.dtype) -> None:
        attention = layer.self_attn
        config = attention.config
        epsilon = layer.input_layernorm.variance_epsilon
        self.attention = attention
        self.config = config
        self.dtype = dtype
        self.index = attention.layer_idx
        self.scale = attention.scaling
        self.head_dim = attention.head_dim
        self.heads = (config.num_attention_heads, config.num_key_value_heads, config.num_key_value_heads)
        self.qkv, self.out, self.gate_up, self.down = (
            _with_bias(products[stack], stack.bias()) for stack in _layer_stacks(layer)
        )
        self.attention_norm = _RMSNorm(layer.input_layernorm.weight, epsilon)
        self.mlp_norm = _RMSNorm(layer.post_attention_layernorm.weight, epsilon)
        self.head_norm = None
        if hasattr(attention, "q_norm"):
            weights = [attention.q_norm.weight] * self.heads[0] + [attention.k_norm.weight] * self.heads[1]
            self.head_norm = _RMSNorm(paired(torch.cat(weights), self.head_dim).view(-1, 1, self.head_dim), epsilon)

    def __call__(
        self, x: Tensor, *, attention_mask: Tensor | None, position_embeddings: Tensor, cache: Cache | None, **_: object
    ) -> Tensor:
        if x.requires_grad or x.dtype != torch.float32:
            x = x.detach().float()
        rows, length, _width = x.shape
        heads = self.qkv(self.attention_norm(x)).view(rows, length, -1, self.head_dim).transpose(1, 2)
        turned = heads.narrow(1, 0, self.heads[0] + self.heads[1])
        if self.head_norm is not None:
            self.head_norm(turned, out=turned)
        turned.view(torch.complex64).mul_(position_embeddings)
        query, key, value = heads.split_with_sizes(self.heads, 1)
        if cache is not None:
            key, value = cache.update(key, value, self.index)
        x = self.out(self._attend(query, key, value, attention_mask).reshape(rows, length, -1)).add_(x)
        gate, up = self.gate_up(self.mlp_norm(x)).chunk(2, -1)
        x = self.down(F.silu(gate).mul_(up)).add_(x)
        return x if self.dtype == torch.float32 else x.to(self.dtype)

    def _attend(self, query: Tensor, key: Tensor, value: Tensor, mask: Tensor | None) -> Tensor:
        if (name := attention_of(self.config)) != "sdpa":  # it was set after the view was made, and has its own masks
            return AttentionInterface()[name](self.attention, query, key, value, mask, scaling=self.scale)[0]
        if mask is not None and mask.dtype == torch.bfloat16:
            mask = mask.float()
        if query.shape[2] == 1:  # the heads that share keys become positions, so that the keys are read once
            query = query.view(len(query), self.heads[1], -1, self.head_dim)
            return F.scaled_dot_product_attention(query, key, value, mask, scale=self.scale)
        return F.scaled_dot_product_attention(
            query, key, value, mask, is_causal=mask is None, scale=self.scale, enable_gqa=True
        ).transpose(1, 2)
