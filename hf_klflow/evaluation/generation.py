"""Generative perplexity under an outside model. It rewards repetition, so entropy and repetition always come with it.

The scorer reads text with its own tokenizer. Entropy and repetition are counted on the text tokenized afresh, so
there is no padding to leave out and real text is treated exactly as samples are.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

import torch
from transformers import AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

from hf_klflow.common.checks import check_integer
from hf_klflow.evaluation.figures import (
    Device,
    Figures,
    Scorer,
    causal_lm,
    check_texts,
    mean,
    perplexity,
    pretrained,
    progress,
    without_dropout,
)
from hf_klflow.text.canvas import IGNORE, collate
from hf_klflow.text.codec import TextCodec

LONGEST_WINDOW = 2048  # the logits of a batch must fit in memory, whatever context the scorer claims


def unigram_entropy(tokens: Sequence[int]) -> float:
    return sum(count / len(tokens) * math.log(len(tokens) / count) for count in Counter(tokens).values())


def repeated_trigrams(tokens: Sequence[int]) -> float:
    """The share of trigrams that came earlier in the same text. Needs three tokens."""
    return 1 - len(set(zip(tokens, tokens[1:], tokens[2:], strict=False))) / (len(tokens) - 2)


def cut_texts(texts: Sequence[str], tokenizer: PreTrainedTokenizerBase, max_tokens: int) -> list[str]:
    """The first `max_tokens` tokens of each text, less any character that the cut split."""
    check_integer("max_tokens", max_tokens, 1)
    codec = TextCodec(tokenizer)
    return [
        text if len(tokens) <= max_tokens else codec.decode(tokens[:max_tokens]).rstrip("\ufffd")
        for text, tokens in zip(texts, codec.encode_all(texts), strict=True)
    ]


def _windows(tokens: list[int], length: int) -> Iterator[dict[str, list[int]]]:
    """Each token but the first is labelled once. Later windows keep half their length as context."""
    done = 1
    while done < len(tokens):
        start = max(0, done - length // 2)
        window = tokens[start : start + length]
        yield {"input_ids": window, "labels": [IGNORE] * (done - start) + window[done - start :]}
        done = start + len(window)


@torch.no_grad()
def generative_perplexity(
    texts: Sequence[str], model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase, batch_size: int = 8
) -> Figures:
    """exp(nats per scorer token) over all texts, each behind a start token. No end token: samples may be cut short."""
    check_integer("batch_size", batch_size, 1)
    start = [token for token in (tokenizer.bos_token_id, tokenizer.eos_token_id) if token is not None][:1]
    length = min(getattr(model.config, "max_position_embeddings", None) or LONGEST_WINDOW, LONGEST_WINDOW)
    documents = [start + tokens for tokens in TextCodec(tokenizer).encode_all(texts)]
    rows = [(index, window) for index, tokens in enumerate(documents) for window in _windows(tokens, length)]
    rows.sort(key=lambda row: -len(row[1]["input_ids"]))
    nats = [0.0] * len(texts)
    with without_dropout(model):
        for first in progress(range(0, len(rows), batch_size), "Scoring"):
            chunk = rows[first : first + batch_size]
            batch = {name: tensor.to(model.device) for name, tensor in collate([row for _, row in chunk]).items()}
            logits = model(batch["input_ids"], attention_mask=batch["attention_mask"], use_cache=False).logits
            for (index, _), row, labels in zip(chunk, logits, batch["labels"], strict=True):
                nats[index] += torch.nn.functional.cross_entropy(row[:-1].float(), labels[1:], reduction="sum").item()
    return perplexity(nats, [max(0, len(tokens) - 1) for tokens in documents])


def score_generation(
    texts: Sequence[str],
    scorer: Scorer,
    tokenizer: PreTrainedTokenizerBase,
    *,
    max_tokens: int | None = None,
    batch_size: int = 8,
    device: Device = None,
) -> Figures:
    """Perplexity under `scorer`; entropy, repetition and length under `tokenizer`.

    `max_tokens` first cuts each text, which makes the row for real text. An empty or blank sample has no perplexity,
    and an entropy of 0, so that writing nothing never looks good.
    """
    check_texts("predictions", texts)
    if not callable(tokenizer):
        tokenizer = pretrained(AutoTokenizer, tokenizer, "tokenizer")
    if max_tokens is not None:
        texts = cut_texts(texts, tokenizer, max_tokens)
    written = [text for text in texts if text.strip()]
    samples = TextCodec(tokenizer).encode_all(written)
    empty = len(texts) - len(written)
    return {
        **generative_perplexity(written, *causal_lm(scorer, device), batch_size=batch_size),
        **mean("entropy", [*map(unigram_entropy, samples), *[0.0] * empty]),
        **mean("repetition", [repeated_trigrams(tokens) for tokens in samples if len(tokens) > 2]),
        "mean_tokens": sum(map(len, samples)) / len(texts),
        "samples": len(texts),
        "empty": empty,
    }
