"""Openings from the middle of real stories, since stock openings flatter every model, and scores of what follows."""

import re
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from transformers import PreTrainedTokenizerBase

from hf_klflow.evaluation.figures import Figures, causal_lm, mean, perplexity
from hf_klflow.evaluation.generation import repeated_trigrams, unigram_entropy
from hf_klflow.text.canvas import IGNORE, collate

BATCH = 8


def split_story(story: str, tokenizer: PreTrainedTokenizerBase, size: int, words: bool = False) -> tuple[str, str]:
    """`size` tokens after the sentence end nearest to a third of a story, or the `words` among them, and the rest."""
    ends = [match.end() for match in re.finditer(r"[.!?] (?=[A-Z])", story)] or [0]
    text = story[min(ends, key=lambda end: abs(end - len(story) / 3)) :]
    cut = len(tokenizer.decode(tokenizer.encode(text, add_special_tokens=False, verbose=False)[:size]))
    if words and " " in text[: cut + 1]:
        cut = text.rindex(" ", 0, cut + 1)
    return text[:cut], text[cut:]


class ContinuationScorer:
    """Scores the first `tokens` of each text, given its opening. All is counted in the scorer's own tokens."""

    def __init__(self, name: str, tokens: int) -> None:
        self.model, self.tokenizer = causal_lm(name)
        self.tokens = tokens

    def _encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    @torch.no_grad()
    def _nats(self, contexts: list[list[int]], rests: list[list[int]]) -> list[float]:
        rows = [{"input_ids": a + b, "labels": [IGNORE] * len(a) + b} for a, b in zip(contexts, rests, strict=True)]
        ids, labels = (collate(rows)[name].to(self.model.device) for name in ("input_ids", "labels"))
        first = min(map(len, contexts))
        logits = self.model(ids, use_cache=False, logits_to_keep=ids.shape[1] - first + 1).logits
        pairs = zip(logits[:, :-1], labels[:, first:], strict=True)
        return [F.cross_entropy(row, wanted, reduction="sum").item() for row, wanted in pairs]

    def tokens_of(self, text: str) -> list[int]:
        return self._encode(text)[: self.tokens]

    def each(self, openings: Sequence[str], texts: Sequence[str]) -> tuple[list[float], list[list[int]]]:
        """Each text's negative log-likelihood, and the tokens that it is of."""
        start_token = self.tokenizer.bos_token_id if self.tokenizer.bos_token else self.tokenizer.eos_token_id
        contexts = [[start_token, *self._encode(opening)] for opening in openings]
        rests, nats = [self.tokens_of(text) for text in texts], []
        for start in range(0, len(rests), BATCH):
            nats += self._nats(contexts[start : start + BATCH], rests[start : start + BATCH])
        return nats, rests

    def __call__(self, openings: Sequence[str], texts: Sequence[str]) -> Figures:
        nats, rests = self.each(openings, texts)
        return {
            **perplexity(nats, [len(rest) for rest in rests]),
            **mean("entropy", [unigram_entropy(rest) for rest in rests]),
            **mean("repetition", [repeated_trigrams(rest) for rest in rests if len(rest) > 2]),
            "scored_tokens": sum(map(len, rests)) / len(rests),
        }
