"""A pretrained language model of transformers as the backbone. Its own modules run, and nothing here knows a family."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor, nn
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedModel

Places = tuple[Tensor, Tensor]  # rows and columns
Module = TypeVar("Module", bound=nn.Module)
AUTO_CLASSES = {"causal": AutoModelForCausalLM, "masked": AutoModelForMaskedLM}


@dataclass
class Parent:
    """What is saved of a parent, as `KLFlowConfig.parent`.

    Attributes:
        kind: "causal" or "masked".
        config: Its own configuration.
        name: As the user gave it.
        logit_scale: Its logits are this multiple of its head's output. `None` if it does more to them, such as a cap.
        first_position: The position id of a causal parent's first token.
        mask_token_id: A masked parent's blank.
        close_token_id: What a masked parent expects after a text.
        special_token_ids: What is never part of a fill.
    """

    kind: str
    config: dict[str, object]
    name: str = ""
    license: str | None = None
    logit_scale: float | None = None
    first_position: int = 0
    mask_token_id: int | None = None
    close_token_id: int | None = None
    special_token_ids: list[int] = field(default_factory=list)


class HeadTap:
    """Stands in for the parent's head, and keeps the wanted rows of its input. If `fused`, no logit is computed."""

    def __init__(self, head: nn.Module, wanted: Places | None, fused: bool) -> None:
        self.head = head
        self.wanted = wanted
        self.fused = fused

    def __getattr__(self, name: str) -> object:
        return getattr(self.head, name)

    def __call__(self, hidden: Tensor) -> Tensor:
        self.hidden = hidden if self.wanted is None else hidden[tuple(i.to(hidden.device) for i in self.wanted)][None]
        return hidden.new_zeros(1, 0, self.out_features) if self.fused else self.head(self.hidden)  # type: ignore[call-overload]


def with_modules(root: Module, replacements: Mapping[str, object]) -> Module:
    """A view of `root` with the modules at some paths replaced. Unlike a hook, it changes nothing for other threads."""
    children = dict(vars(root)["_modules"])
    deeper = defaultdict[str, dict[str, object]](dict)
    for path, module in replacements.items():
        name, _, rest = path.partition(".")
        if rest:
            deeper[name][rest] = module
        else:
            children[name] = module
    children |= {name: with_modules(children[name], inner) for name, inner in deeper.items()}
    view = copy.copy(root)
    vars(view).pop("forward", None)  # Accelerate's, which is bound to the original
    vars(view)["_modules"] = children
    return view


def _turn_off_dropout(model: nn.Module) -> None:
    """The flow's noise is the regulariser, and an example's loss must follow from its seed alone."""
    for module in model.modules():
        for name, value in vars(module).items():
            if type(value) is float and (name == "p" if isinstance(module, nn.Dropout) else "drop" in name):
                setattr(module, name, 0.0)


class PretrainedBackbone(nn.Module):
    def __init__(self, about: Parent, parent: PreTrainedModel | None, attention: str | None = None) -> None:
        super().__init__()
        if parent is None:
            config = AutoConfig.for_model(**copy.deepcopy(about.config))
            options = {"attn_implementation": attention} if attention else {}
            parent = AUTO_CLASSES[about.kind].from_config(config, dtype=torch.get_default_dtype(), **options)
        _turn_off_dropout(parent)
        self.about = about
        self.parent = parent
        head = parent.get_output_embeddings()
        self.head_path = next(name for name, module in parent.named_modules() if module is head)
        readers = (
            name
            for name, module in parent.named_modules()
            if hasattr(module, "get_per_layer_inputs") and getattr(module, "hidden_size_per_layer_input", None)
        )
        self.per_layer_path = next(readers, None)

    @property
    def head(self) -> nn.Module:
        return self.parent.get_submodule(self.head_path)

    def with_per_layer_inputs(self, x: Tensor, ids: Tensor, is_token: Tensor | None = None) -> Tensor:
        """Some parents, such as Gemma 4, embed a token once more for each layer. Those embeddings are appended to `x`.

        `forward` takes them off again. They are zero where an input is no token. Shapes: `ids` is [batch, length].
        """
        if self.per_layer_path is None:
            return x
        reader = self.parent.get_submodule(self.per_layer_path)
        more = reader.get_per_layer_inputs(ids if is_token is None else ids * is_token).flatten(2).to(x)
        return torch.cat([x, more if is_token is None else more * is_token[..., None]], -1)

    def embedding_arguments(self, x: Tensor | None) -> dict[str, Tensor | None]:
        """The parent's arguments for what `with_per_layer_inputs` returns."""
        if self.per_layer_path is None or x is None:
            return {"inputs_embeds": x}
        reader = self.parent.get_submodule(self.per_layer_path)
        x, more = x.tensor_split([reader.config.hidden_size], -1)
        return {"inputs_embeds": x, "per_layer_inputs": more.unflatten(-1, (-1, reader.hidden_size_per_layer_input))}

    def forward(
        self,
        inputs_embeds: Tensor | None,
        wanted: Places | None = None,
        run: Callable[[], Tensor] | None = None,
        **inputs: object,
    ) -> Tensor:
        """What `Head` reads, at the `wanted` positions [n, width] or at all [batch, length, width].

        It is on the device of the input, wherever a device map has put the parent's last layers.
        `run` is a prepared call of the parent. It goes through here so that hooks see every network call.
        """
        if run is not None:
            assert wanted is not None
            return run().to(wanted[0].device)[wanted]
        scale = self.about.logit_scale
        tap = HeadTap(self.head, wanted, fused=scale is not None)
        parent = with_modules(self.parent, {self.head_path: tap})
        output = parent(**self.embedding_arguments(inputs_embeds), return_dict=True, **inputs)
        result = output.logits if scale is None else tap.hidden if scale == 1 else tap.hidden * scale
        given = inputs["input_ids"] if inputs_embeds is None else inputs_embeds
        assert isinstance(given, Tensor)
        return (result if wanted is None else result[0]).to(given.device)
