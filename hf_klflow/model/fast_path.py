"""The pipeline's fast path on a CPU: a view of the model whose linear layers use packed int8 copies of their weights.

The model itself is never changed, so it can be saved or trained as before. The copies are made at the first call, and
again when the weights have changed.
"""

import functools
import threading
from collections.abc import Mapping
from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D
from transformers.utils import logging

from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.network.cpu.activations import SigmoidGELU
from hf_klflow.network.cpu.int8 import Int8Matrix, int8_is_available, matrix_of
from hf_klflow.network.cpu.linear import Product, StandInLinear, is_plain
from hf_klflow.network.cpu.merged_lora import lora_update
from hf_klflow.network.parents.pretrained import with_modules
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

logger = logging.get_logger("transformers.hf_klflow")

Mode = bool | Literal["rough"]
NARROWEST_MODEL, NARROWEST_LAYER = 512, 128  # narrower ones gain nothing
PACKED_DTYPES = (torch.float32, torch.bfloat16)
FEWEST_INPUTS = 16  # a layer that sees fewer in the sample, such as a rare expert, stays as it is
LARGEST_KL = 0.03  # nats from float32
MASK_EVERY = 6
SAMPLE = (
    'The harbour was quiet when Maria came back in 1998. "Where is everyone?" she asked. Nobody answered, so she '
    "walked up the hill (about 3 km) to the old school.\n\ndef area(width, height):\n    return width * height  # m2\n"
)


def check_mode(mode: object) -> None:
    if not isinstance(mode, bool) and mode != "rough":
        raise ValueError(f"fast_path must be True, False or 'rough', but is {mode!r:.40}.")


def _can_be_packed(layer: nn.Module) -> bool:
    if not (is_plain(layer, nn.Linear) or is_plain(layer, Conv1D)) or layer._forward_hooks:
        return False
    weight = layer.weight
    if type(weight) is not nn.Parameter:  # quantised or sharded
        return False
    return weight.device.type == "cpu" and weight.dtype in PACKED_DTYPES and min(weight.shape) >= NARROWEST_LAYER


def _layers_to_pack(model: KLFlowModel) -> dict[str, nn.Module]:
    """A plain LoRA is packed with its base layer, but not on the head. Other adapters run beside the packed layer."""
    suits = model.config.hidden_size >= NARROWEST_MODEL and model._compile_options is None and int8_is_available()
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


def _matrix(layer: nn.Module) -> Tensor:
    update = lora_update(layer)
    if update is None:
        return matrix_of(layer).float()
    return matrix_of(layer.get_submodule("base_layer")).float().addmm(update.up, update.down)


def _fingerprint(layers: Mapping[str, nn.Module]) -> Tensor:
    """A row and a column of each matrix. A tensor's own version counter misses changes through `.data`."""
    matrices = []
    for layer in layers.values():
        update = lora_update(layer)
        matrices += [matrix_of(layer)] if update is None else [matrix_of(layer.get_submodule("base_layer")), *update]
    return torch.cat([line for matrix in matrices for line in (matrix[0], matrix[:, 0])])


def _view(model: KLFlowModel, layers: Mapping[str, nn.Module], products: Mapping[str, Product]) -> KLFlowModel:
    stand_ins: dict[str, nn.Module] = {name: StandInLinear(layers[name], each) for name, each in products.items()}
    for name, module in model.named_modules() if products else ():
        if is_plain(module, NewGELUActivation) and not module._forward_hooks:
            stand_ins[name] = SigmoidGELU()
    return with_modules(model, stand_ins)


def _sample_ids(model: KLFlowModel, codec: TextCodec) -> Tensor:
    layout = Layout.of(model.config)
    ids = torch.tensor([layout.started(codec.encode(SAMPLE))[: layout.length - 1]], device="cpu")
    if (mask := (model.config.parent or {}).get("mask_token_id")) is not None:
        ids[:, MASK_EVERY // 2 :: MASK_EVERY] = mask
    return ids


class _Packed(NamedTuple):
    fingerprint: Tensor
    matrices: dict[str, Int8Matrix]
    two_digits: bool = True  # whether it needs them to be exact enough

    def fits(self, layers: Mapping[str, nn.Module]) -> bool:
        return self.matrices.keys() <= layers.keys() and self.fingerprint.equal(_fingerprint(layers))

    def products(self, two_digits: bool) -> dict[str, Product]:
        return {name: functools.partial(matrix, two_digits=two_digits) for name, matrix in self.matrices.items()}


@torch.no_grad()
def _pack(model: KLFlowModel, layers: Mapping[str, nn.Module], ids: Tensor) -> _Packed:
    """Fits each layer to its inputs on a sample text. If the predictions there move too far, none is packed."""
    inputs: dict[str, Tensor] = {}

    def record(name: str, x: Tensor) -> Tensor:
        rows = x.reshape(-1, x.shape[-1])[1:]  # the first position is an outlier in most models
        inputs[name] = rows.to(torch.float32, copy=True)
        return F.linear(x.float(), _matrix(layers[name]))

    exact = _logits(_view(model, layers, {name: functools.partial(record, name) for name in layers}), ids)
    fitted = {name: Int8Matrix(_matrix(layers[name]), x) for name, x in inputs.items() if len(x) >= FEWEST_INPUTS}
    packed = _Packed(_fingerprint(layers), fitted)
    # A masked parent is asked only about its masks. At other positions its logits are unstable, and nobody reads them.
    mask = (model.config.parent or {}).get("mask_token_id")
    asked = ids[0] == mask if mask is not None and mask in ids else slice(None)

    def divergence_with(two_digits: bool) -> float:
        found = _logits(_view(model, layers, packed.products(two_digits)), ids)
        return F.kl_div(found[asked].log_softmax(-1), exact[asked].softmax(-1), reduction="batchmean").item()

    # Its calls have many positions, for which a second digit doubles the time.
    if mask is not None and divergence_with(two_digits=False) <= LARGEST_KL / 2:
        return packed._replace(two_digits=False)
    if (divergence := divergence_with(two_digits=True)) <= LARGEST_KL:
        return packed
    logger.warning(f"The fast path is off: int8 weights move this model's predictions by {divergence:.2f} nats.")
    return packed._replace(matrices={})


def _logits(view: KLFlowModel, ids: Tensor) -> Tensor:
    """Callers count network calls with hooks on the backbone, and these calls write nothing."""
    backbone = with_modules(view.backbone, {})
    vars(backbone).update(_forward_hooks={}, _forward_pre_hooks={})
    return with_modules(view, {"backbone": backbone})(ids).logits[0]


class FastPath:
    """Keeps the packed weights of one pipeline's model."""

    def __init__(self) -> None:
        self._packed: _Packed | None = None
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle packs its own weights."""
        return type(self), ()

    def view(self, model: KLFlowModel, codec: TextCodec, mode: Mode) -> KLFlowModel:
        """What to generate with. It is `model` itself where the fast path cannot help."""
        layers = _layers_to_pack(model) if mode else {}
        if not layers:
            return model
        with self._lock:
            if self._packed is None or not self._packed.fits(layers):
                self._packed = None  # so that two copies are never held at once
                self._packed = _pack(model, layers, _sample_ids(model, codec))
            packed = self._packed
        return _view(model, layers, packed.products(two_digits=packed.two_digits and mode != "rough"))
