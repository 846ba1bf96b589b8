"""What training costs in arithmetic and in memory, worked out from a model's shapes. Its weights need not exist."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.network.parts import embeds_sparsely
from hf_klflow.network.vocabulary.tiles import chunks, keeps_dense_weights
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.loop.optimizer import parameter_groups

# Dense bf16, from the makers' data sheets. A device has the first entry that is a part of its name.
PEAK_FLOPS = {
    "H100 PCIe": 756e12,
    "H100 NVL": 835e12,
    "H200 NVL": 835e12,
    "H100": 989e12,
    "H200": 989e12,
    "A100": 312e12,
}
# What autograd keeps for each number that goes into or comes out of a block's matrices.
KEPT_BYTES = {"float32": 4.6, "bf16": 2.8}
CUDA_BYTES = 2e9  # an allowance for CUDA's context and NCCL's buffers
LIBRARY_BYTES = 0.6e9  # and on a CPU for Python with PyTorch, transformers and datasets


def peak_flops(device: torch.device) -> float | None:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" and torch.cuda.is_available() else ""
    return next((flops for part, flops in PEAK_FLOPS.items() if part in name), None)


def _block_matrices(model: KLFlowModel) -> list[Tensor]:
    """Those that every token passes through. The time's are applied once for each sequence."""
    head = model.get_output_embeddings()
    return [
        module.weight
        for name, module in model.backbone.named_modules()
        if isinstance(module, nn.Linear | Conv1D) and module is not head and not name.endswith("modulation")
    ]


def flops_per_token(model: KLFlowModel, length: int, checkpointing: bool = False) -> float:
    """Of the matrix products in the forward and backward passes, for each of a sequence's `length` positions."""
    config = model.config
    head = model.get_output_embeddings().weight
    matrices = [*_block_matrices(model), head]
    attention = 4 * length * config.hidden_size * config.num_hidden_layers
    forward = attention + sum(2 * matrix.numel() for matrix in matrices)
    backward = forward + attention + sum(2 * matrix.numel() for matrix in matrices if matrix.requires_grad)
    is_sparse = embeds_sparsely(config.denoiser == "posterior", config.input_top_k, config.vocab_size)
    embedding = 0 if is_sparse else 4 * head.numel()
    first_prediction = forward / 2 if config.self_conditioning else 0
    recomputed = forward - 2 * head.numel() if checkpointing else 0
    return forward + backward + embedding + first_prediction + recomputed


@dataclass
class RunShape:
    """A model on the device that is to train it, with batches of sequences of `length` tokens."""

    model: KLFlowModel
    args: KLFlowTrainingArguments
    device: torch.device
    length: int

    @property
    def _is_half(self) -> bool:
        return self.args.bf16 or self.args.fp16

    @property
    def _tokens(self) -> int:
        return self.args.per_device_train_batch_size * self.length

    def weight_bytes(self, trained_only: bool = False) -> int:
        """What is trained is float32."""
        frozen = 0 if trained_only else sum(each.nbytes for each in self.model.parameters() if not each.requires_grad)
        return frozen + 4 * self.model.num_parameters(only_trainable=True)

    def optimizer_bytes(self) -> int:
        """Muon keeps one moment, and any other optimizer is counted as AdamW with its two."""
        groups = parameter_groups(self.model, self.args)
        return sum((4 if group["muon"] else 8) * each.numel() for group in groups for each in group["params"])

    def activation_bytes(self) -> float:
        config = self.model.config
        matrices = _block_matrices(self.model)
        if hasattr(self.model, "peft_config"):  # an adapter keeps the inputs that its frozen matrix does not
            matrices = [matrix for matrix in matrices if not matrix.requires_grad]
        kept = KEPT_BYTES["bf16" if self._is_half else "float32"] * sum(sum(matrix.shape) for matrix in matrices)
        layers = config.num_hidden_layers
        on_cpu = self.device.type == "cpu"
        if config.dropout:  # two masks
            kept += 2 * layers * config.hidden_size * (1 if not on_cpu else 2 if self._is_half else 4)
        if on_cpu and self._is_half and not config.parent:  # the attention's weights
            kept += 2 * layers * config.num_attention_heads * self.length
        if self.args.activation_checkpointing:  # each layer's input, and one layer's activations
            kept = 4 * layers * config.hidden_size + kept / layers
        return self._tokens * kept

    def vocabulary_bytes(self) -> float:
        """The working copies of one chunk of rows, and the states' weights where they are kept."""
        config = self.model.config
        size = config.vocab_size
        itemsize = 2 if self._is_half else 4
        chunk = chunks(self._tokens, size, self.device)[0].stop * size
        working = chunk * (2 * itemsize if self.device.type == "cpu" else 8 * 4)
        is_sparse = embeds_sparsely(config.denoiser == "posterior", config.input_top_k, size)
        is_kept = not is_sparse and keeps_dense_weights(self._tokens, size, self.device, itemsize)
        head = self.model.get_output_embeddings().weight
        return working + is_kept * self._tokens * size * itemsize + head.requires_grad * 4 * head.numel()

    def memory(self, devices: int, sharded: bool = False) -> dict[str, float]:
        """The bytes on each of so many devices, by what they hold. With FSDP2, the model is `sharded`."""
        share = 1 / devices if sharded else 1
        gradients = self.weight_bytes(trained_only=True)
        casts = sum(2 * each.numel() for each in self.model.parameters() if self._is_half and each.itemsize == 4)
        if sharded:  # two blocks at a time, with the embeddings and the head
            outer = 4 * self.model.get_output_embeddings().weight.numel()
            casts = min(casts, outer + 2 * casts // self.model.config.num_hidden_layers)
        return {
            "weights": share * self.weight_bytes() + casts,
            "gradients": gradients + (devices > 1) * share * gradients,  # DDP's buckets, or FSDP's shard
            "optimizer": share * self.optimizer_bytes(),
            "activations": self.activation_bytes(),
            "vocabulary": self.vocabulary_bytes(),
            "libraries": LIBRARY_BYTES if self.device.type == "cpu" else CUDA_BYTES,
        }
