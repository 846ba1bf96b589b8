"""Fine-tuning with another end token than the model has had, such as a chat format's `<|im_end|>`."""

import copy
import logging

import torch
from transformers import PreTrainedTokenizerBase

from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.parents.conversion import find_tokenizer
from hf_klflow.text.codec import check_tokenizer, end_token
from hf_klflow.text.layout import Layout

logger = logging.getLogger(__name__)


def _extends_own(tokenizer: PreTrainedTokenizerBase, config: KLFlowConfig, old_end: int) -> bool:
    """Whether the model's tokens kept their ids. Without its own tokenizer, only the old end token can tell."""
    own = find_tokenizer(config.name_or_path)
    if own is None:
        return old_end in tokenizer.added_tokens_decoder
    return own.get_vocab().items() <= tokenizer.get_vocab().items()


def check_training_tokenizer(tokenizer: PreTrainedTokenizerBase, config: KLFlowConfig) -> None:
    """As `check_tokenizer`, but the model's own tokenizer may have been given a new end token."""
    old = Layout.of(config).end_token_id
    new = end_token(tokenizer)
    if old is not None and new not in (None, old) and _extends_own(tokenizer, config, old):
        layout = config.canvas_layout or {}
        config = copy.copy(config)
        config.canvas_layout = {**layout, "end_token_id": new}
    check_tokenizer(tokenizer, config)


@torch.no_grad()
def hand_over_end(model: KLFlowModel, old: Layout, new: int | None) -> None:
    """The new end token takes the old one's frequency and, if the model has never seen it, starts from its weights."""
    if old.end_token_id is None or new is None or new == old.end_token_id:
        return
    logger.warning("The end token changes from id %d to id %d.", old.end_token_id, new)
    # An adapter must still fit its base model as that was saved.
    if hasattr(model, "peft_config"):
        if not any(weight.requires_grad for weight in model.get_output_embeddings().parameters()):
            logger.warning("The adapter leaves the head frozen. To learn to end well, add it to modules_to_save.")
        return
    model.log_unigram[[new, old.end_token_id]] = model.log_unigram[[old.end_token_id, new]]
    for module in (
        (model.get_input_embeddings(), model.get_output_embeddings()) if new >= old.tokenizer_size > 0 else ()
    ):
        matrix = module.get_parameter("weight")
        matrix[new] = matrix[old.end_token_id]
