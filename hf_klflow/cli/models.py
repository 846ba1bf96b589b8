"""Loading the model or tokenizer that a flag names."""

import contextlib
import glob
import os

import torch
from transformers import AutoTokenizer, PreTrainedTokenizerBase
from transformers.utils import cached_file, logging

from hf_klflow.common.upstream import optional_file
from hf_klflow.drafting.drafter import KLFlowDrafter
from hf_klflow.model.adapters.files import tokenizer_source
from hf_klflow.model.bundled import BUNDLED, BUNDLED_DRAFTER, DRAFTER
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.storage.files import find


def locate(name: str, what: str = "model") -> str:
    """`name` as `from_pretrained` takes it. A mistyped folder fails here, rather than after retries on the Hub."""
    if name == DRAFTER:
        raise ValueError(f"{name} is a drafter, and no {what}. Pass it as --drafter.")
    path = BUNDLED.get(name) or os.path.expanduser(name)
    if os.path.isdir(path):
        return path
    if os.path.exists(path):
        raise NotADirectoryError(f"{name} is a file. Name the folder that holds the {what}.")
    owner = name.partition("/")[0]
    if name.count("/") > 1 or not owner or owner[0] in ".~" or ("/" in name and os.path.isdir(owner)):
        raise FileNotFoundError(f"There is no {what} folder {name}.")
    return name


def load_tokenizer(name: str) -> PreTrainedTokenizerBase:
    path = locate(name, "tokenizer")
    options = dict[str, object]()
    with contextlib.suppress(OSError):  # which comes again below, with a plainer message
        path, options = tokenizer_source(path, {})
    if os.path.isdir(path) and not any(glob.glob(pattern, root_dir=path) for pattern in ("tokenizer*", "vocab*")):
        raise FileNotFoundError(f"{name} holds no tokenizer. Save one there, or name one with --tokenizer.")
    try:
        return AutoTokenizer.from_pretrained(path, **options)
    except Exception as error:  # the tokenizers library raises a bare Exception for a damaged file
        raise OSError(f"No tokenizer could be loaded from {name}: {str(error).strip().splitlines()[0]}") from error


def load_model(name: str, **options: object) -> KLFlowModel:
    path = locate(name)
    logging.disable_progress_bar()
    logging.get_logger("bitsandbytes").setLevel(logging.ERROR)  # in 8 bits, it warns of a cast in every layer's call
    if os.path.isdir(path) and not find(path, ["config.json", "adapter_config.json"]):
        raise FileNotFoundError(f"{name} holds no model: it has no config.json.")
    try:
        if not optional_file(path, "adapter_config.json"):
            cached_file(path, "config.json")
    except OSError as error:
        raise FileNotFoundError(f"{name} is not a folder, and no such model could be fetched from the Hub.") from error
    return KLFlowModel.from_pretrained(path, **options)


def load_drafter(name: str) -> KLFlowDrafter:
    path = BUNDLED_DRAFTER if name == DRAFTER else locate(name, "drafter")
    logging.disable_progress_bar()
    return KLFlowDrafter.from_pretrained(path)


def parse_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from error
