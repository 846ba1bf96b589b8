"""The pipeline's fast path on a CPU: a view of the model whose linear layers use packed copies of their weights.

The model itself is never changed, so it can be saved or trained as before. The copies are made at the first call, and
again when the weights have changed.
"""

import functools
import threading
from collections.abc import Mapping
from typing import Literal, NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D
from transformers.utils import logging

from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.network.cpu.activations import SigmoidGELU
from hf_klflow.network.cpu.autograd import without_autograd
from hf_klflow.network.cpu.float16 import Float16Matrix, float16_is_available
from hf_klflow.network.cpu.fused_llama import can_be_fused, fused_modules, fused_stacks
from hf_klflow.network.cpu.int8 import Int8Matrix, int8_is_available
from hf_klflow.network.cpu.linear import Product, StandInLinear, is_plain
from hf_klflow.network.cpu.merged_lora import lora_update
from hf_klflow.network.cpu.stacks import Fingerprint, Stack, merged_matrix
from hf_klflow.network.parents.pretrained import with_modules
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

logger = logging.get_logger("transformers.hf_klflow")

Mode = bool | Literal["rough", "float16"]
Precision = Literal["one digit", "two digits", "float16"]  # the digits are those of the inputs to int8 weights
NARROWEST_MODEL, NARROWEST_LAYER = 512, 128  # narrower ones gain nothing
SMALLEST_INT8 = 2_000_000  # weights in the mean product. With fewer, rounding its input costs more than int8 saves.
PACKED_DTYPES = (torch.float32, torch.bfloat16)
FEWEST_INPUTS = 16  # a layer that sees fewer in the sample, such as a rare expert, stays as it is
LARGEST_KL = 0.03  # nats from float32
MASK_EVERY = 6
SAMPLE = (
    'The harbour was quiet when Maria came back in 1998. "Where is everyone?" she asked. Nobody answered, so she '
    "walked up the hill (about 3 km) to the old school.\n\ndef area(width, height):\n    return width * height  # m2\n"
)


def check_mode(mode: object) -> None:
    if not isinstance(mode, bool) and mode not in ("rough", "float16"):
        raise ValueError(f"fast_path must be True, False, 'rough' or 'float16', but is {mode!r:.40}.")


def _can_be_packed(layer: nn.Module) -> bool:
    if not (is_plain(layer, nn.Linear) or is_plain(layer, Conv1D)) or layer._forward_hooks:
        return False
    weight = layer.weight
    if type(weight) is not nn.Parameter:  # quantised or sharded
        return False
    return weight.device.type == "cpu" and weight.dtype in PACKED_DTYPES and min(weight.shape) >= NARROWEST_LAYER


def _layers_to_pack(model: KLFlowModel) -> dict[str, nn.Module]:
    """A plain LoRA is packed with its base layer, but not on the head. Other adapters run beside the packed layer."""
    suits = model.config.hidden_size >= NARROWEST_MODEL and model._compile_options is None
    if not suits or torch.is_autocast_enabled("cpu"):
        return {}
    head = model.get_output_embeddings()
    layers: dict[str, nn.Module] = {}
    for name, layer in model.named_modules():
        if not name.startswith(("backbone", "lm_head")) or _is_within(name, next(reversed(layers), None)):
            continue
        if _can_be_packed(layer.get_submodule("base_layer") if layer is not head and lora_update(layer) else layer):
            layers[name] = layer
    return layers


def _is_within(name: str, outer: str | None) -> bool:
    return outer is not None and name.startswith(outer + ".")


class _Plan(NamedTuple):
    """What stands in for a model's modules."""

    layers: dict[str, nn.Module]  # the linear layers that are packed, by their paths
    stacks: list[Stack]  # the same layers, with those of one product together
    fused: bool  # whether the parent's decoder layers are replaced as a whole

    @classmethod
    def of(cls, model: KLFlowModel, layers: dict[str, nn.Module]) -> "_Plan":
        fused = model.config.parent is not None and can_be_fused(model.backbone.parent, set(layers.values()))
        stacks = fused_stacks(model.backbone.parent) if fused else []
        inside = {layer for stack in stacks for layer in stack.layers}
        return cls(layers, stacks + [Stack((layer,)) for layer in layers.values() if layer not in inside], fused)

    def view(self, model: KLFlowModel, products: Mapping[Stack, Product]) -> KLFlowModel:
        if not products:
            return model
        stand_ins: dict[str, nn.Module] = {}
        if self.fused:
            fused = fused_modules(model.backbone.parent, products)
            stand_ins = {f"backbone.parent.{name}": module for name, module in fused.items()}
        else:
            for name, module in model.named_modules():
                if is_plain(module, NewGELUActivation) and not module._forward_hooks:
                    stand_ins[name] = SigmoidGELU()
        replaced = tuple(name + "." for name in stand_ins)
        for name, layer in self.layers.items():
            if Stack((layer,)) in products and not name.startswith(replaced):
                stand_ins[name] = StandInLinear(layer, products[Stack((layer,))])
        view = with_modules(model, stand_ins)
        for name, module in view.named_modules():
            if name.startswith("backbone.parent.") and isinstance(module, PreTrainedModel):
                return with_modules(view, {name: without_autograd(module)})
        return view


def _sample_ids(model: KLFlowModel, codec: TextCodec) -> Tensor:
    layout = Layout.of(model.config)
    ids = torch.tensor([layout.started(codec.encode(SAMPLE))[: layout.length - 1]], device="cpu")
    if (mask := (model.config.parent or {}).get("mask_token_id")) is not None:
        ids[:, MASK_EVERY // 2 :: MASK_EVERY] = mask
    return ids


def _precisions(plan: _Plan, mode: Mode, is_masked: bool) -> dict[Precision, float]:
    """What to try, in order, and how far each may move the predictions."""
    tried: dict[Precision, float] = {}
    if mode != "float16" and int8_is_available():
        weights = sum(cast(Tensor, layer.weight).numel() for layer in plan.layers.values())
        if mode == "rough":
            tried["one digit"] = 10 * LARGEST_KL
        elif is_masked:  # its calls have many positions, for which a second digit doubles the time
            tried["one digit"] = LARGEST_KL / 2
        if weights >= SMALLEST_INT8 * len(plan.stacks):
            tried["two digits"] = LARGEST_KL
    if float16_is_available():
        tried["float16"] = LARGEST_KL
    return tried


def _product(stack: Stack, inputs: Tensor, precision: Precision) -> Product:
    if precision == "float16":
        return Float16Matrix(stack.matrix())
    if precision == "two digits":
        return functools.partial(Int8Matrix(stack.matrix(), inputs), two_digits=True)
    return functools.partial(Int8Matrix(stack.matrix(), inputs, stack.main_rows()), two_digits=False)


@torch.no_grad()
def _pack(model: KLFlowModel, plan: _Plan, ids: Tensor, mode: Mode) -> dict[Stack, Product]:
    """Fits each product to its inputs on a sample text. If the predictions there move too far, none is packed."""
    mask = (model.config.parent or {}).get("mask_token_id")
    precisions = _precisions(plan, mode, is_masked=mask is not None)
    if not precisions:
        return {}
    inputs: dict[nn.Module, Tensor] = {}

    def record(layer: nn.Module, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])[1:]  # the first position is an outlier in most models
        inputs[layer] = rows.to(torch.float32, copy=True)
        return F.linear(x.float(), merged_matrix(layer))

    # This call runs the model's own decoder layers, so the fused ones are checked against them too.
    recording = {Stack((layer,)): functools.partial(record, layer) for layer in plan.layers.values()}
    exact = _logits(plan._replace(fused=False).view(model, recording), ids)
    # A masked parent is asked only about its masks. At other positions its logits are unstable, and nobody reads them.
    asked = ids[0] == mask if mask is not None and mask in ids else slice(None)
    stacks = [stack for stack in plan.stacks if plan.fused or len(inputs.get(stack.layers[0], ())) >= FEWEST_INPUTS]
    for precision, largest in precisions.items():
        products = {stack: _product(stack, inputs[stack.layers[0]], precision) for stack in stacks}
        found = _logits(plan.view(model, products), ids)
        divergence = F.kl_div(found[asked].log_softmax(-1), exact[asked].softmax(-1), reduction="batchmean").item()
        if divergence <= largest:
            return products
        products.clear()  # so that two copies are never held at once
    logger.warning(f"The fast path is off: packed weights move this model's predictions by {divergence:.2f} nats.")
    return {}


def _logits(view: KLFlowModel, ids: Tensor) -> Tensor:
    """Callers count network calls with hooks on the backbone, and these calls write nothing."""
    backbone = with_modules(view.backbone, {})
    vars(backbone).update(_forward_hooks={}, _forward_pre_hooks={})
    return with_modules(view, {"backbone": backbone})(ids).logits[0]


class FastPath:
    """Keeps the packed weights of one pipeline's model, for each mode that was used."""

    def __init__(self) -> None:
        self._packed: dict[Mode, dict[Stack, Product]] = {}
        self._stacks: list[Stack] = []
        self._fingerprint: Fingerprint | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle packs its own weights."""
        return type(self), ()

    def view(self, model: KLFlowModel, codec: TextCodec, mode: Mode) -> KLFlowModel:
        """What to generate with. It is `model` itself where the fast path cannot help."""
        layers = _layers_to_pack(model) if mode else {}
        if not layers:
            return model
        plan = _Plan.of(model, layers)
        fingerprint = Fingerprint.of(layers.values())
        with self._lock:
            if self._fingerprint is None or plan.stacks != self._stacks or not fingerprint.matches(self._fingerprint):
                self._packed = {}
                self._stacks = plan.stacks
                self._fingerprint = fingerprint
            if mode not in self._packed:
                self._packed[mode] = _pack(model, plan, _sample_ids(model, codec), mode)
            products = self._packed[mode]
        return plan.view(model, products)
