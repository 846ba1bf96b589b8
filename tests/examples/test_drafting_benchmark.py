"""The benchmark counts a drafter's calls on a finished answer. Real runs must take just as many."""

import drafting
import pytest
import torch
from drafting_kit import counting, random_drafter
from parents import tiny_parent

from hf_klflow import KLFlowDrafter

PROMPT = [3, 4, 5, 3, 4, 6, 3]


@pytest.mark.parametrize("kind", ["transformers", "lookup", "network"])
@torch.no_grad()
def test_counted_calls_are_those_of_a_real_run(monkeypatch, kind):
    monkeypatch.setattr(drafting, "MOST_TOKENS", 40)
    parent = tiny_parent(vocab_size=12)
    drafter = random_drafter(parent) if kind == "network" else KLFlowDrafter.from_pretrained("lookup")
    row = drafting.Answer("kind", 0, PROMPT, [], torch.empty(0))
    [text] = drafting.answer(parent, drafter.config.parent_layers or [], [row], temperature=0)
    options = {"custom_generate": drafter.speculate, "num_draft_tokens": drafter.config.max_draft_tokens}
    draft = drafting.our_draft(drafter._for_parent(parent), text, temperature=0, size=12)
    if kind == "transformers":
        options, draft = {"prompt_lookup_num_tokens": 10}, drafting.transformers_draft(text)
    with counting(parent.base_model) as calls:
        assert parent.generate(torch.tensor([PROMPT]), max_new_tokens=40, **options)[0].tolist() == text.tokens
    assert drafting.count_calls(text, draft, kind == "transformers") == len(calls) < 40
