"""Gives a model the input that distillation trains."""

from transformers import PreTrainedModel

from hf_klflow.network.jumps import JumpProjection


def add_jump_input(model: PreTrainedModel) -> None:
    """It starts at zero, so the model's results stay what they were."""
    if model.jump_proj is None:
        like = next(model.embed_roles.parameters())
        model.jump_proj = JumpProjection(model.config.hidden_size).to(like)
    model.config.distilled = True
