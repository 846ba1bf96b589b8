"""What the ways of using several GPUs need, and which of them cannot work."""

import dataclasses
import logging

import accelerate.accelerator
import torch
from transformers import Trainer, TrainingArguments

from hf_klflow.common.upstream import shard_embeddings_with_root
from hf_klflow.model.configuration_klflow import KLFlowConfig

logger = logging.getLogger(__name__)


def _is_converted(model: torch.nn.Module) -> bool:
    config = getattr(model, "config", None)
    return isinstance(config, KLFlowConfig) and config.parent is not None


shard_embeddings_with_root(accelerate.accelerator, _is_converted)


def add_gradients_in_float32(trainer: Trainer) -> None:
    """With FSDP2, Accelerate would add them up in 16 bits, over processes and over accumulation steps."""
    plugin = trainer.accelerator.state.fsdp_plugin if trainer.is_fsdp_enabled else None
    if plugin and plugin.fsdp_version == 2 and plugin.mixed_precision_policy is not None:
        plugin.mixed_precision_policy = dataclasses.replace(plugin.mixed_precision_policy, reduce_dtype=torch.float32)


def prepare_sharding(trainer: Trainer) -> None:
    """Before the model is wrapped."""
    if (count := TrainingArguments.n_gpu.fget(trainer.args)) > 1:  # ours is at most 1
        logger.warning(
            f"This process trains on one of the {count} GPUs. To use them all, start it with `accelerate launch "
            f"--multi_gpu --num_processes {count}`, followed by `-m hf_klflow train ...` or by your script."
        )
    plugin = trainer.accelerator.state.fsdp_plugin if trainer.is_fsdp_enabled else None
    flat = "DeepSpeed" if trainer.is_deepspeed_enabled else "FSDP1" if plugin and plugin.fsdp_version == 1 else None
    if flat and trainer.args.optim == "muon":
        raise ValueError(
            f"{flat} flattens the weights, and Muon needs whole matrices. Shard with FSDP2 (fsdp_version: 2 in "
            "Accelerate's config), or pass optim='adamw_torch' (--optim adamw_torch)."
        )
    if flat == "FSDP1" and (trainer.model.config.parent or {}).get("kind") == "masked":
        raise ValueError(
            "FSDP1 cannot shard a masked parent: it would part the weights that its head shares. Shard with FSDP2 "
            "(fsdp_version: 2 in Accelerate's config), or launch with DDP (accelerate launch --multi_gpu)."
        )
    add_gradients_in_float32(trainer)
