"""Sees to it that the weights of a model without an adapter can learn."""

import logging

import torch

from hf_klflow.model.modeling_klflow import KLFlowModel

logger = logging.getLogger(__name__)


def prepare_weights(model: KLFlowModel, keep_dtype: bool) -> None:
    """`keep_dtype` is for DeepSpeed, whose optimizer has float32 copies of its own."""
    if hasattr(model, "peft_config") or getattr(model, "is_quantized", False):
        return
    network = (model.backbone, model.get_input_embeddings(), model.get_output_embeddings())
    if not any(weight.requires_grad for module in network for weight in module.parameters()):
        logger.warning("The whole network is frozen, as merge_and_unload() leaves it. It is unfrozen for training.")
        model.requires_grad_()
    half = {weight.dtype for weight in model.parameters() if weight.requires_grad} & {torch.bfloat16, torch.float16}
    if half and not keep_dtype:
        logger.warning(
            f"The weights are cast from {half.pop()} to float32, because small updates are lost in half precision. "
            "With bf16=True or fp16=True, training still computes in half precision."
        )
        model.float()
