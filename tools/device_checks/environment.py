"""Lets the checks run where the libraries are not those that the package asks for, and nothing can be installed.

Each stand-in is named in the report. None of them touches what is computed.
"""

import functools
import importlib.util
import inspect
import sys
import types
from importlib.machinery import ModuleSpec

import transformers
from transformers import GPT2LMHeadModel, PreTrainedModel, TrainingArguments, pipelines


def _rename_cache() -> None:
    call = PreTrainedModel.__call__

    def renamed(model: PreTrainedModel, *args: object, **kwargs: object) -> object:
        if "cache" in kwargs:
            kwargs["past_key_values"] = kwargs.pop("cache")
        return call(model, *args, **kwargs)

    PreTrainedModel.__call__ = renamed


def _stand_in_for_datasets() -> None:
    """The checks train on lists of token ids, for which the trainer needs only the names of its classes."""

    @functools.cache
    def empty_class(name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return type(name, (), {})

    importlib.import_module("transformers.trainer")  # first, so that it knows that the library is missing
    for name in ("datasets", "datasets.fingerprint"):
        sys.modules[name] = types.ModuleType(name)
        vars(sys.modules[name]).update(__getattr__=empty_class, __spec__=ModuleSpec(name, None))


def prepare() -> list[str]:
    """To be called before hf_klflow is imported. Returns what the report should say."""
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    lacking = []
    if not hasattr(pipelines, "_resolve_impl"):
        lacking.append("lazy pipeline classes")
        pipelines._resolve_impl = lambda pipeline_class: pipeline_class
    if not hasattr(TrainingArguments, "activation_checkpointing"):
        lacking.append("`activation_checkpointing`")
        TrainingArguments.activation_checkpointing = TrainingArguments.activation_checkpointing_kwargs = None
    if "cache" not in inspect.signature(GPT2LMHeadModel.forward).parameters:
        lacking.append("`cache=`")
        _rename_cache()
    notes = [f"This transformers is older than hf_klflow supports. The check stood in for {', '.join(lacking)}."]
    notes = notes if lacking else []
    if importlib.util.find_spec("datasets") is None:
        notes.append("`datasets` is missing. The check stood in for its class names, and reads no data with it.")
        _stand_in_for_datasets()
    return notes
