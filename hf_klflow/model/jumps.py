"""Gives a model the input that distillation trains."""

from transformers import PreTrainedModel

from hf_klflow.network.jumps import JumpProjection


def add_jump_module(model: PreTrainedModel) -> None:
    """It starts at zero, and is used only while `config.distilled` is set."""
    if model.jump_proj is None:
        like = next(model.embed_roles.parameters())
        model.jump_proj = JumpProjection(model.config.hidden_size).to(like)
        # An adapter trains its own copy of the projection, so the base model's stays as it is.
        model.jump_proj.requires_grad_(not hasattr(model, "peft_config"))


def add_jump_input(model: PreTrainedModel) -> None:
    """The model's results stay what they were."""
    add_jump_module(model)
    model.config.distilled = True
