"""A drafter's layer together with the two parts of its parent that it borrows: the embeddings and the head."""

import torch.nn.functional as F
from torch import Tensor, nn
from transformers import PreTrainedModel

from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.drafting.network import DraftLayer
from hf_klflow.network.cpu.float16 import Float16Matrix, float16_is_available
from hf_klflow.network.cpu.linear import Product, StandInLinear
from hf_klflow.network.parents.pretrained import with_modules

NARROWEST_PACKED = 128  # a narrower drafter gains nothing


class Head:
    """Some rows of the parent's head, as a function from last states to logits."""

    def __init__(self, head: nn.Linear, ids: Tensor, scale: float, like: Tensor) -> None:
        self.ids = ids
        index = ids.to(head.weight.device)
        self.weight = head.weight.detach()[index].to(like) * scale
        bias = getattr(head, "bias", None)
        self.bias = None if bias is None else bias.detach()[index].to(like) * scale

    def __call__(self, states: Tensor) -> Tensor:
        return F.linear(states, self.weight, self.bias)


class Bound:
    def __init__(self, config: KLFlowDrafterConfig, layer: DraftLayer, parent: PreTrainedModel) -> None:
        self.config = config
        self.layer = layer
        self.like = layer.standardize_states.mean  # for its device and dtype
        self.embeddings = parent.get_input_embeddings()
        self.head = parent.get_output_embeddings()

    def head_for(self, ids: Tensor) -> Head:
        return Head(self.head, ids, self.config.logit_scale, self.like)

    def embed(self, tokens: Tensor) -> Tensor:
        weight = self.embeddings.weight.detach()
        return F.embedding(tokens.to(weight.device), weight).to(self.like)


class ReadyDrafter:
    """What is prepared once for guessing. On a CPU a guess is spent on reading weights, so they are packed."""

    def __init__(self, bound: Bound, shortlist: Tensor) -> None:
        self.bound = bound
        self.shortlist = shortlist
        self.columns = {token: column for column, token in enumerate(shortlist.tolist())}
        self.layer = bound.layer
        head = bound.head_for(shortlist)
        self.head: Product = head
        if bound.like.is_cpu and bound.config.hidden_size >= NARROWEST_PACKED and float16_is_available():
            linear = {name: each for name, each in self.layer.named_children() if isinstance(each, nn.Linear)}
            packed = {name: StandInLinear(each, _packed(each.weight)) for name, each in linear.items()}
            self.layer = with_modules(self.layer, packed)
            self.head = _packed(head.weight) if head.bias is None else head


def _packed(matrix: Tensor) -> Product:
    return Float16Matrix(matrix.detach().float())
