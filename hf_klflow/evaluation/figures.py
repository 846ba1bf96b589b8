"""What the metrics share: optional imports, checks of their inputs, averages with standard errors, outside models."""

import contextlib
import math
import os
import statistics
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import Any, TypeVar

import torch
from tqdm.auto import tqdm
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForSeq2SeqLM,
    AutoTokenizer,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from hf_klflow.common import extras
from hf_klflow.common.hardware import default_device, default_dtype

Item = TypeVar("Item")
Loaded = TypeVar("Loaded", bound=PreTrainedModel | PreTrainedTokenizerBase)
Device = torch.device | str | None
Scorer = str | os.PathLike[str] | tuple[PreTrainedModel, PreTrainedTokenizerBase]
Figures = dict[str, Any]  # as `evaluate` returns them: numbers, counts and a few names


def require(name: str) -> ModuleType:
    return extras.require(name, "eval")


def progress(items: Iterable[Item], description: str, total: int | None = None) -> Iterable[Item]:
    """A bar on standard error, if that is a terminal."""
    return tqdm(items, desc=description, total=total, leave=False, disable=None)


def check_texts(name: str, texts: Sequence[str]) -> None:
    if isinstance(texts, str) or not all(isinstance(text, str) for text in texts):
        raise TypeError(f"{name} must be a list of strings.")
    if not len(texts):
        raise ValueError(f"{name} is empty: there is nothing to score.")


def as_groups(predictions: Sequence[str | Sequence[Item]], references: Sequence[str]) -> list[list[str | Item]]:
    """The same number of samples for each reference. A string is a group of one."""
    if isinstance(predictions, str) or isinstance(references, str):
        raise TypeError("predictions and references must be lists.")
    if len(predictions) != len(references) or not len(references):
        raise ValueError(
            f"There are {len(predictions)} predictions and {len(references)} references. Give one or more of each, "
            "in pairs."
        )
    groups: list[list[str | Item]] = [[group] if isinstance(group, str) else list(group) for group in predictions]
    sizes = sorted({len(group) for group in groups})
    if len(sizes) > 1 or not sizes[0]:
        raise ValueError(f"Each reference needs the same number of samples, at least one, but they have {sizes}.")
    return groups


def mean(name: str, values: Sequence[float]) -> dict[str, float | None]:
    """`name` and `name_se`. What too few values leave undefined is `None`, which JSON can hold."""
    error = statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
    return {name: statistics.fmean(values) if values else None, f"{name}_se": error}


def ratio(name: str, totals: Sequence[float], sizes: Sequence[float]) -> dict[str, float | None]:
    """Σ totals / Σ sizes. The error treats documents as independent, which the tokens within one are not."""
    count = len(totals)
    size = sum(sizes)
    if not size:
        return {name: None, f"{name}_se": None}
    value = math.fsum(totals) / size
    if not math.isfinite(value):
        raise FloatingPointError(f"{name} is {value}: the model's weights are damaged, or its dtype overflowed.")
    spread = math.fsum((total - value * weight) ** 2 for total, weight in zip(totals, sizes, strict=True))
    return {name: value, f"{name}_se": math.sqrt(spread * count / (count - 1)) / size if count > 1 else None}


def perplexity(nats: Sequence[float], tokens: Sequence[int]) -> dict[str, float | None]:
    """exp(nats per token), with its error by the delta method."""
    rate, error = ratio("perplexity", nats, tokens).values()
    if rate is None or rate > 700:  # past what a float holds
        return {"perplexity": None, "perplexity_se": None}
    return {"perplexity": math.exp(rate), "perplexity_se": None if error is None else math.exp(rate) * error}


def pretrained(loader: type[Loaded], name: str | os.PathLike[str], what: str, **options: object) -> Loaded:
    """`loader.from_pretrained`, with any failure as one line. Code in the repository is never run."""
    try:
        return loader.from_pretrained(os.fspath(name), trust_remote_code=False, **options)
    except Exception as error:  # tokenizers and safetensors raise their own kinds
        reason = (str(error).strip() or type(error).__name__).splitlines()[0]
        raise OSError(f"No {what} could be loaded from {name}: {reason}") from error


def causal_lm(
    source: Scorer, device: Device = None, *, or_seq2seq: bool = False
) -> tuple[PreTrainedModel, PreTrainedTokenizerBase]:
    """A model and its tokenizer, from a folder or Hub name. A pair that is loaded already stays where it is."""
    if isinstance(source, tuple):
        return source
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Give a folder, a Hub name or a (model, tokenizer) pair, not a {type(source).__name__}.")
    device = torch.device(device or default_device())
    what = "causal or encoder-decoder language model" if or_seq2seq else "causal language model"
    config = pretrained(AutoConfig, source, what)
    loader = AutoModelForSeq2SeqLM if or_seq2seq and config.is_encoder_decoder else AutoModelForCausalLM
    model = pretrained(loader, source, what, dtype=default_dtype(config.dtype, device))
    return model.to(device), pretrained(AutoTokenizer, source, "tokenizer")


@contextlib.contextmanager
def without_dropout(model: PreTrainedModel) -> Iterator[None]:
    """The caller's model may be in training, and goes back to it."""
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)
