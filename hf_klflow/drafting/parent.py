"""Calls an unchanged causal model, and reads the states that a drafter needs on the way."""

import contextlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import PreTrainedModel

from hf_klflow.drafting.refusals import refusal
from hf_klflow.drafting.rounds import Check
from hf_klflow.network.caches.token_cache import Feed


def positions_of(parent: PreTrainedModel) -> int:
    """How many tokens the parent holds."""
    limit = getattr(parent.config.get_text_config(), "max_position_embeddings", None)
    return limit if limit and limit > 0 else sys.maxsize


def _blocks(parent: PreTrainedModel) -> nn.ModuleList:
    count = parent.config.get_text_config().num_hidden_layers
    for module in parent.get_decoder().modules():
        if isinstance(module, nn.ModuleList) and len(module) == count:
            return module
    raise refusal(f"the {count} layers of {type(parent).__name__} cannot be found. Use the drafter 'lookup'")


def joined_states(inner: Sequence[Tensor], last: Tensor) -> Tensor:
    """What a drafter reads. Inner states grow from layer to layer, and are normalised."""
    normalised = (F.rms_norm(state.to(last.device).float(), state.shape[-1:], eps=1e-5) for state in inner)
    return torch.cat([*normalised, last.float()], -1).half()


class StateReader:
    """Reads the states after some layers, counted from 1, and the last state. With no layers it reads nothing.

    `output_hidden_states` would leave transformers' hooks on the parent for good. These last for one call.
    """

    def __init__(self, parent: PreTrainedModel, layers: Sequence[int]) -> None:
        self.modules = [*(_blocks(parent)[layer - 1] for layer in layers), parent.get_decoder()] if layers else []

    @contextlib.contextmanager
    def _recording(self) -> Iterator[list[Tensor]]:
        states: list[Tensor] = []
        thread = threading.get_ident()

        def record(module: nn.Module, inputs: object, output: Tensor | tuple[Tensor, ...]) -> None:
            if threading.get_ident() == thread:
                states.append(output if isinstance(output, Tensor) else output[0])

        with contextlib.ExitStack() as hooks:
            for module in self.modules:
                hooks.enter_context(module.register_forward_hook(record))
            yield states

    def check(self, feed: Feed, logits: Callable[[], Tensor]) -> Check:
        """`logits` calls the parent."""
        with self._recording() as states:
            found = logits()
        read = joined_states(states[:-1], states[-1]) if states else found.new_empty(*feed.input_ids.shape, 0)
        return Check(found.to(feed.input_ids.device), read.to(feed.input_ids.device))


def plain_call(parent: PreTrainedModel, layers: Sequence[int]) -> Callable[[Feed], Check]:
    """Calls the parent as its own `generate` does."""
    reader = StateReader(parent, layers)
    taken = inspect.signature(parent.forward).parameters

    def call(feed: Feed) -> Check:
        given = {name: value for name, value in feed._asdict().items() if name in taken}
        given = {name: value.to(parent.device) if isinstance(value, Tensor) else value for name, value in given.items()}
        return reader.check(
            feed, lambda: parent(**given, use_cache=True, return_dict=True).logits[:, -feed.logits_to_keep :]
        )

    return call
