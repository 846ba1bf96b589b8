"""Every use of a private part of transformers, each with its reason. `tests/common/test_upstream.py` watches them.

The underscored names that transformers documents for subclasses are not private in this sense: `_init_weights`,
`_no_split_modules`, `_supports_sdpa`, and a pipeline's `_sanitize_parameters`, `_forward` and `_load_tokenizer`.
"""

import os
from collections.abc import Mapping

from transformers import PreTrainedConfig, PreTrainedModel
from transformers.utils import cached_file


def optional_file(source: str | os.PathLike[str], name: str, **options: object) -> str | None:
    """A repository's file, if it has one. The public errors for a missing file and a missing repository are alike."""
    return cached_file(source, name, _raise_exceptions_for_missing_entries=False, **options)


def named_adapter(adapter_kwargs: Mapping[str, str] | None) -> str | None:
    """The Auto classes hand `from_pretrained` an adapter's base model, and name the adapter only under this key."""
    return (adapter_kwargs or {}).get("_adapter_model_path")


def attention_of(config: PreTrainedConfig) -> str | None:
    """The attention kernel, which decides the form of a mask. It can be set in public, but not read."""
    return config._attn_implementation


def adopt_loading_rules(model: PreTrainedModel, inner: PreTrainedModel, path: str) -> None:
    """`post_init` collects tied weights and the like from a model's children, and `inner` lies deeper, at `path`."""
    model.all_tied_weights_keys |= {f"{path}.{a}": f"{path}.{b}" for a, b in inner.all_tied_weights_keys.items()}
    model._keys_to_ignore_on_save |= {f"{path}.{key}" for key in inner._keys_to_ignore_on_save}
    for name in (
        "_no_split_modules",
        "_skip_keys_device_placement",
        "_keep_in_fp32_modules",
        "_keep_in_fp32_modules_strict",
        "_keys_to_ignore_on_load_missing",
        "_keys_to_ignore_on_load_unexpected",
    ):
        setattr(model, name, set(getattr(inner, name)))


def forget_registration(pipeline: type) -> None:
    """With this attribute, saving a pipeline would write the default model's absolute path into config.json."""
    delattr(pipeline, "_registered_impl")
