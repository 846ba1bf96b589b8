"""How many tokens a call of the parent gives with a drafter, measured by running the two."""

from collections.abc import Sequence

import torch
from transformers import GenerationConfig

from hf_klflow.drafting.drafter import KLFlowDrafter
from hf_klflow.network.caches.token_cache import left_padded
from hf_klflow.training.drafter.answers import TOP_K, Writer

DRAFT_TOKENS = 4


def tokens_and_calls(
    drafter: KLFlowDrafter, writer: Writer, prompts: Sequence[list[int]], temperature: float, batch_size: int
) -> tuple[int, int]:
    """The noise is the same at every measure, and the caller's generator is left as it was."""
    parent = writer.parent
    sampling = {"do_sample": True, "temperature": temperature, "top_k": TOP_K} if temperature else {"do_sample": False}
    ordered = sorted(prompts, key=len)
    tokens = calls = 0
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        for start in range(0, len(ordered), batch_size):
            # With the ids on the CPU, the noise is drawn there, wherever the parent is.
            ids, mask = left_padded(ordered[start : start + batch_size], torch.device("cpu"))
            most = min(writer.max_new_tokens, writer.longest_text - ids.shape[1])
            ends = sorted(writer.end_tokens) or None
            settings = GenerationConfig(max_new_tokens=most, eos_token_id=ends, pad_token_id=0, **sampling)
            options = {"custom_generate": drafter.speculate, "num_draft_tokens": DRAFT_TOKENS}
            parent.generate(ids, settings, attention_mask=mask, **options)
            tokens += drafter.last_run.tokens
            calls += drafter.last_run.calls
    return tokens, calls
