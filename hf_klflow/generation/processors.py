"""The settings that change logits as transformers' do: its processors, and a batched repetition penalty."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from transformers import (
    EpsilonLogitsWarper,
    EtaLogitsWarper,
    MinPLogitsWarper,
    NoBadWordsLogitsProcessor,
    NoRepeatNGramLogitsProcessor,
    SequenceBiasLogitsProcessor,
    TypicalLogitsWarper,
)

from hf_klflow.generation.call_settings import CallSettings, stop_tokens
from hf_klflow.network.batch import upload

Processor = Callable[[Tensor, Tensor], Tensor]


def history_processors(settings: CallSettings) -> list[Processor]:
    """Those that read the text before a position. They come before the temperature."""
    processors: list[Processor] = []
    if settings.sequence_bias:
        processors.append(SequenceBiasLogitsProcessor(settings.sequence_bias))
    if settings.no_repeat_ngram_size:
        processors.append(NoRepeatNGramLogitsProcessor(settings.no_repeat_ngram_size))
    if settings.bad_words_ids:
        processors.append(NoBadWordsLogitsProcessor(settings.bad_words_ids, stop_tokens(settings) or None))
    return processors


def truncations(settings: CallSettings, device: torch.device) -> list[Processor]:
    """Those that follow top-k and top-p."""
    warpers: list[Processor] = []
    if settings.min_p:
        warpers.append(MinPLogitsWarper(settings.min_p))
    if settings.typical_p not in (None, 1):
        warpers.append(TypicalLogitsWarper(settings.typical_p))
    if settings.epsilon_cutoff:
        warpers.append(EpsilonLogitsWarper(settings.epsilon_cutoff))
    if settings.eta_cutoff:
        warpers.append(EtaLogitsWarper(settings.eta_cutoff, device=device))
    return warpers


def penalize_repetition(logits: Tensor, histories: Sequence[list[int]], penalty: float) -> Tensor:
    """transformers' repetition penalty, for rows [n, vocab] whose histories differ in length."""
    distinct = [list(set(history)) or [0] for history in histories]
    width = max(map(len, distinct))
    seen = upload([tokens + tokens[:1] * (width - len(tokens)) for tokens in distinct], logits.device)
    factors = upload([[penalty if history else 1.0] for history in histories], logits.device, logits.dtype)
    scores = logits.gather(1, seen)
    return logits.scatter(1, seen, torch.where(scores < 0, scores * factors, scores / factors))


def process_logits(
    logits: Tensor, histories: Sequence[list[int]], penalty: float, processors: Sequence[Processor]
) -> Tensor:
    """The repetition penalty and then the processors, for rows [n, vocab] that each have a history of their own."""
    if penalty != 1:
        logits = penalize_repetition(logits, histories, penalty)
    if not processors:
        return logits
    done = []
    # transformers' processors need histories of equal length, so each position is passed alone.
    for scores, history in zip(logits[:, None], histories, strict=True):
        ids = upload([history], logits.device)
        for processor in processors:
            scores = processor(ids, scores)
        done.append(scores)
    return torch.cat(done)
