"""The matrices that packed copies are made from, and how a change in them is noticed."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from hf_klflow.common.upstream import version_of
from hf_klflow.network.cpu.int8 import matrix_of
from hf_klflow.network.cpu.linear import bias_of
from hf_klflow.network.cpu.merged_lora import lora_update


def merged_matrix(layer: nn.Module) -> Tensor:
    """A linear layer's matrix [outputs, inputs] in float32, with its LoRA if it has one."""
    update = lora_update(layer)
    if update is None:
        return matrix_of(layer).float()
    base = matrix_of(layer.get_submodule("base_layer")).float()
    return base.addmm(update.up.detach().float(), update.down.detach().float(), alpha=update.scale)


def paired(channels: Tensor, head_dim: int) -> Tensor:
    """Rotary positions mix channel i of a head with channel i + head_dim / 2. This order makes them neighbours."""
    return channels.unflatten(0, (-1, 2, head_dim // 2)).transpose(1, 2).flatten(0, 2)


class Stack(NamedTuple):
    """Linear layers that read the same input, as one. With `head_dim` they give queries, keys and values."""

    layers: tuple[nn.Module, ...]
    head_dim: int | None = None

    def matrix(self) -> Tensor:
        return self._join([merged_matrix(layer) for layer in self.layers])

    def main_rows(self) -> Tensor | None:
        """The last layer's rows, at one length. Rough inputs harm values more than queries and keys."""
        return F.normalize(merged_matrix(self.layers[-1])) if len(self.layers) > 1 else None

    def bias(self) -> Tensor | None:
        """Either all of the layers have one, or none has."""
        biases = [bias for bias in map(bias_of, self.layers) if bias is not None]
        return self._join(biases) if biases else None

    def _join(self, parts: list[Tensor]) -> Tensor:
        if self.head_dim is not None:
            queries, keys, values = parts
            parts = [paired(queries, self.head_dim), paired(keys, self.head_dim), values]
        return parts[0] if len(parts) == 1 else torch.cat(parts)


class Fingerprint(NamedTuple):
    """Tells whether the weights of some layers have changed, without reading them all, which would slow every call.

    PyTorch counts each change of a tensor, except those through `.data`, through NumPy, or to a tensor that was made
    under `inference_mode`. For these there is a sample, with an element of every row and of every column.
    """

    numbers: list[float]  # each weight's address and count of changes, and each LoRA's scale
    sample: Tensor

    @classmethod
    def of(cls, layers: Iterable[nn.Module]) -> "Fingerprint":
        numbers: list[float] = []
        lines = []
        for layer in layers:
            for weight in layer.parameters():
                numbers += [weight.data_ptr(), version_of(weight)]
                if weight.ndim == 2:
                    data = weight.data
                    lines += [data[0], data.flatten()[:: max(data.shape[1] - 1, 1)]]
            if (update := lora_update(layer)) is not None:
                numbers.append(update.scale)
        return cls(numbers, torch.cat(lines))

    def matches(self, other: "Fingerprint") -> bool:
        return self.numbers == other.numbers and self.sample.equal(other.sample)
