"""Tiny random language models of many families."""

import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM

from hf_klflow import KLFlowModel

_LLAMA = {"intermediate_size": 32, "num_key_value_heads": 1, "head_dim": 8}
_PER_LAYER = {"hidden_size_per_layer_input": 4, "vocab_size_per_layer_input": 300}
CAUSAL = {
    "gpt2": {},  # learned positions
    "opt": {"ffn_dim": 32, "word_embed_proj_dim": 8},  # and embeddings narrower than the blocks
    "gpt_neox": {"intermediate_size": 32},
    "llama": _LLAMA,
    "mistral": {**_LLAMA, "sliding_window": 4},
    "mixtral": {**_LLAMA, "num_local_experts": 2},
    "qwen3": _LLAMA,
    "phi": {"intermediate_size": 32},  # a head with a bias
    "gemma2": {**_LLAMA, "sliding_window": 4, "final_logit_softcapping": 1.5},  # and scaled embeddings
    "gemma4_text": {**_LLAMA, **_PER_LAYER, "sliding_window": 4, "global_head_dim": 8},  # embeddings for each layer
    "granite": {**_LLAMA, "logits_scaling": 3.0, "embedding_multiplier": 2.0},
}
MASKED = {
    "bert": {"intermediate_size": 32},
    "roberta": {"intermediate_size": 32},
    "distilbert": {"hidden_dim": 32},
    "modernbert": {"intermediate_size": 32, "local_attention": 4, "cls_token_id": 0, "sep_token_id": 0},
}


def tiny_parent(family="llama", vocab_size=300, **changes):
    shape = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "max_position_embeddings": 64}
    marks = {"bos_token_id": None, "eos_token_id": None, "pad_token_id": 1 if family in MASKED else None}
    options = {**shape, **marks, **{**CAUSAL, **MASKED}.get(family, {}), **changes}
    config = AutoConfig.for_model(family, vocab_size=vocab_size, **options)
    transformers.set_seed(0)
    if family in MASKED:
        config.mask_token_id = 2
    parent = (AutoModelForMaskedLM if family in MASKED else AutoModelForCausalLM).from_config(config).eval()
    with torch.no_grad():  # so that context, positions and biases all matter
        for parameter in parent.parameters():
            parameter.add_(0.3 * torch.randn_like(parameter))
    return parent


def converted(family="llama", busy=True, **changes):
    """With `busy`, our own few weights are not zero, and the model counts as trained."""
    model = KLFlowModel.from_language_model(tiny_parent(family, **changes))
    if busy:
        model.config.canvas_layout["trained"] = True
        model.generation_config.do_sample = True
        with torch.no_grad():
            for parameter in (model.unknown_proj.weight, model.embed_roles.weight[1:]):
                parameter.add_(0.3 * torch.randn_like(parameter))
            model.log_unigram.copy_(torch.randn_like(model.log_unigram).log_softmax(0))
    return model


def lay_out(model, **changes):
    model.config.canvas_layout |= changes
    return model
