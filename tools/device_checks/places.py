"""Tiny random models, and the devices to load them on. Nothing is downloaded."""

import functools
import itertools
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedModel
from transformers import PreTrainedTokenizerBase as Tokenizer

from hf_klflow import KLFlowConfig, KLFlowModel, KLFlowPipeline
from hf_klflow.training.tokenizer import train_tokenizer

TEXTS = [
    f"{name} found a {thing} in the {place}. {name} was glad."
    for name, thing, place in itertools.product(("Tom", "Lily"), ("ball", "red hat"), ("park", "old box"))
]
SHAPE = {"vocab_size": 300, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2}
SHAPE |= {"max_position_embeddings": 64, "bos_token_id": 0, "eos_token_id": 0}
MARKS = {"mask_token_id": 2, "pad_token_id": 1, "cls_token_id": 0, "sep_token_id": 0}
_scratch = tempfile.TemporaryDirectory(prefix="klflow-devices-")


def new_folder() -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch.name))


@functools.cache
def tokenizer() -> Tokenizer:
    return train_tokenizer([{"text": text} for text in TEXTS], SHAPE["vocab_size"])


def _shaken(model: PreTrainedModel) -> PreTrainedModel:
    """No weight stays small, so that every path shows in the results."""
    with torch.no_grad():
        for weight in model.parameters():
            weight.add_(0.2 * torch.randn_like(weight))
    return model


def _own(preset: str, **changes: object) -> PreTrainedModel:
    model = KLFlowModel(KLFlowConfig.from_preset(preset, **SHAPE, **changes))
    model.generation_config.update(num_inference_steps=3, tokens_per_step=None)
    return _shaken(model)


def _parent(family: str, auto: type = AutoModelForCausalLM, **changes: object) -> PreTrainedModel:
    return _shaken(auto.from_config(AutoConfig.for_model(family, **SHAPE, **changes)))


MODELS: dict[str, Callable[[], PreTrainedModel]] = {
    "flow": lambda: _own("tiny", input_top_k=8),
    "paper": lambda: _own("paper", dropout=0.0),  # each device would drop other units
    "llama": lambda: _parent("llama", intermediate_size=32),  # its head is not tied to its embeddings
    "gpt2": lambda: _parent("gpt2"),  # this one's is
    "granite": lambda: _parent("granite", intermediate_size=32, logits_scaling=3.0),
    "gemma2": lambda: _parent("gemma2", intermediate_size=32, head_dim=16, num_key_value_heads=1, sliding_window=4),
    "bert": lambda: _parent("bert", AutoModelForMaskedLM, intermediate_size=32, mask_token_id=2, pad_token_id=1),
    "modernbert": lambda: _parent("modernbert", AutoModelForMaskedLM, intermediate_size=32, **MARKS),
    "saved llama": lambda: KLFlowModel.from_language_model(MODELS["llama"]()),
}


def _halves(model: nn.Module, devices: list[str]) -> dict[str, str]:
    """A device map such as "auto" makes: the last block and all after it on the second device, unless it is tied."""
    places: dict[str, str] = {}
    owners: dict[int, str] = {}

    def visit(prefix: str, module: nn.Module, device: str) -> str:
        first = device
        for name, child in module.named_children():
            is_block = isinstance(module, nn.ModuleList)
            device = devices[-1] if is_block and child is module[-1] else device
            if is_block or not list(child.children()):
                weights = [id(weight) for weight in child.parameters()]
                places[prefix + name] = next((owners[each] for each in weights if each in owners), device)
                owners.update(dict.fromkeys(weights, places[prefix + name]))
            else:
                device = visit(f"{prefix}{name}.", child, device)
        for name, tensor in (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)):
            places[prefix + name] = owners.get(id(tensor), first)
        return device

    visit("", model, devices[0])
    return places


@functools.cache
def _stored(kind: str) -> tuple[str, PreTrainedModel]:
    state = torch.get_rng_state()  # a feature draws the same numbers whether or not it is the first to ask
    torch.manual_seed(0)
    model, folder = MODELS[kind](), new_folder()
    torch.set_rng_state(state)
    model.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return str(folder), model


class Place:
    """One device, or two over which a device map spreads a model. A `kind` is a name in `MODELS`."""

    def __init__(self, *devices: str) -> None:
        self.devices = list(devices)
        self.device = torch.device(devices[0])
        self._shared: dict[str, KLFlowModel] = {}

    def __str__(self) -> str:
        return " + ".join(self.devices)

    def folder(self, kind: str) -> str:
        """Where the model and its tokenizer are saved."""
        return _stored(kind)[0]

    def options(self, kind: str) -> dict[str, object]:
        """For `from_pretrained`."""
        places = _halves(_stored(kind)[1], self.devices) if len(self.devices) > 1 else self.devices[0]
        return {"device_map": places, "dtype": torch.float32, "use_kernels": False}  # they would be downloaded

    def load(self, kind: str, **options: object) -> KLFlowModel:
        """A model of the caller's own, to train or to change. A parent is converted."""
        return KLFlowModel.from_pretrained(self.folder(kind), **self.options(kind) | options)

    def model(self, kind: str) -> KLFlowModel:
        """A model that all features share, and none may change."""
        if kind not in self._shared:
            self._shared[kind] = self.load(kind)
        return self._shared[kind]

    def pipeline(self, kind: str, **options: object) -> KLFlowPipeline:
        model = self.model(kind)
        device = None if hasattr(model, "hf_device_map") else self.device
        return KLFlowPipeline(model, tokenizer(), device=device, **options)
