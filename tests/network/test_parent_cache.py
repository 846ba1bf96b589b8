"""The cache of a causal parent: it gives what a whole pass gives, and a prompt needs no square mask."""

import pytest
import torch
from parents import converted, lay_out, tiny_parent

from hf_klflow import KLFlowModel
from hf_klflow.network.caches import kv_cache

pytestmark = pytest.mark.filterwarnings("ignore:This .*model (was|is) not trained")
LONGROPE = {"rope_type": "longrope", "rope_theta": 100.0, "short_factor": [1.0] * 4, "long_factor": [9.0] * 4}
PHI3 = {"intermediate_size": 32, "original_max_position_embeddings": 12, "rope_parameters": LONGROPE}
IDS = torch.arange(5, 25).view(2, 10)
PADDED = torch.tensor([[1] * 10, [0] * 4 + [1] * 6])


def greedy_without_cache(parent, ids, count):
    for _ in range(count):
        ids = torch.cat([ids, parent(ids, use_cache=False).logits[:, -1:].argmax(-1)], 1)
    return ids


def hidden_states(model, ids, real, **options):
    """What the head reads in each call, but for the one row that is kept of a prompt by itself."""
    found = []
    hook = model.backbone.register_forward_hook(lambda _, __, output: found.append(output))
    model.generate(ids, attention_mask=real, seed=0, **options)
    hook.remove()
    return torch.cat([each for each in found if len(each) > 1])


@pytest.mark.parametrize("kind", ["longrope", "dynamic"])
def test_one_lane_writes_what_whole_passes_do_when_the_rotary_scaling_changes(kind):
    dynamic = {"rope_type": "dynamic", "rope_theta": 100.0, "factor": 8.0}
    if kind == "longrope":
        parent = tiny_parent("phi3", **PHI3)
    else:
        parent = tiny_parent(rope_parameters=dynamic, max_position_embeddings=12)
    model = KLFlowModel.from_language_model(parent)
    model.config.max_position_embeddings = 64  # as from_pretrained lets a user lengthen a saved model
    assert model.generate(IDS, max_new_tokens=24, do_sample=False).equal(greedy_without_cache(parent, IDS, 24))


@pytest.mark.parametrize("long_context", [2, 256])
@pytest.mark.parametrize("sampler", ["lanes", "hybrid"])
def test_cache_follows_the_rotary_scaling_in_blocks_and_padded_batches(monkeypatch, sampler, long_context):
    monkeypatch.setattr(kv_cache, "LONG_CONTEXT", long_context)
    model = lay_out(converted("phi3", **PHI3), lane_tokens=3, block_tokens=4)
    options = {"sampler": sampler, "tokens_per_step": 2, "max_new_tokens": 14}
    for inputs in ((IDS[:, :4], None), (IDS, PADDED)):
        cached, whole = (hidden_states(model, *inputs, use_cache=use, **options) for use in (True, False))
        torch.testing.assert_close(cached, whole, atol=1e-4, rtol=0)


def test_inputs_before_the_switch_keep_the_frequencies_of_a_cache_that_has_passed_it():
    """So it is when the last lane closes before the others."""
    backbone, places = converted("phi3", **PHI3).backbone, torch.tensor([[0, 1, 2, 20, 3]])
    inputs = kv_cache.ParentInputs(torch.randn(1, 5, 16), places, torch.tensor([[0, 0, 1, 1, 2]]))
    first, results = (torch.zeros(1, dtype=torch.long),) * 2, []
    for cache in (kv_cache.KVCache(1, use_cache=True), kv_cache.KVCache(1, use_cache=False)):
        cache.feed(backbone, inputs.columns(None, 4), first)
        results.append(cache.feed(backbone, inputs.columns(4, None), first))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(("lanes", "padding"), [(1, 0), (1, 9), (4, 0)])
@pytest.mark.parametrize("family", ["gpt2", "mistral", "gemma2"])
def test_long_prompt_gets_no_square_mask_and_the_same_tokens(family, lanes, padding):
    model, ids, masks = converted(family, max_position_embeddings=300), torch.randint(300, (2, 270)), []
    real = torch.arange(270) >= torch.tensor([[0], [padding]])
    options = {"sampler": "lanes", "tokens_per_step": lanes, "max_new_tokens": 4, "seed": 0}
    expected = model.generate(ids, attention_mask=real, use_cache=False, **options)
    model.backbone.register_forward_pre_hook(
        lambda _, __, given: masks.append(given["attention_mask"]), with_kwargs=True
    )
    assert model.generate(ids, attention_mask=real, **options).equal(expected)
    ours = [each for mask in masks[1:] for each in (mask.values() if isinstance(mask, dict) else [mask])]
    assert masks[0] is None and all(mask.shape[-2] <= lanes for mask in ours)
    assert len(masks) == 4 // lanes + (lanes > 1 or padding > 0)
