"""Gaps on a cached context: training's one pass and generation's tree of fills, against the parent's own attention."""

import copy

import pytest
import torch
from parents import converted, lay_out

from hf_klflow.network.batch import Batch
from hf_klflow.network.parents.gap_lanes import CachedGap, hidden_in_gaps
from hf_klflow.text.canvas import collate
from hf_klflow.text.layout import Layout

MASK, END, START = 2, 3, 4


def cached_model(**changes):
    model = converted("modernbert", local_attention=8, **changes)
    return lay_out(model, start_token_id=START, end_token_id=END, close_token_id=END, gap_tokens=8, cached_gaps=True)


def canvas(model, pieces, fills):
    return Layout.of(model.config).gaps([], pieces, 8, fills).without_filler(END).as_lanes()


@pytest.mark.parametrize("kind", ["full_attention", "sliding_attention"])
@pytest.mark.parametrize("fill", [[], [20], [20, 21, 22, 23, 24]])
def test_one_layer_reads_the_fill_as_if_it_stood_in_the_text(kind, fill):
    """In the first layer no key depends on other tokens, so the parent itself gives the answer."""
    model = cached_model(num_hidden_layers=1, layer_types=[kind])
    before, after = [START, 5, 6, 7, 8, 9], [10, 11, 12, 13, 14, END]
    text = torch.tensor([[*before, *fill, MASK, MASK, *after]])
    expected = copy.deepcopy(model.backbone.parent)(text).logits[0, len(before) + len(fill)]
    gap = CachedGap(model.backbone, [*before, 0, *after], len(before), model.device)
    torch.testing.assert_close(model._parts().blank_head(gap.hidden([tuple(fill)]))[0], expected, atol=1e-4, rtol=1e-4)


def test_training_scores_each_token_as_generation_predicts_it():
    model = cached_model()
    pieces, fills = [[START, 5, 6], [7, 8, 9, 10, 11], [12]], [[20, 21, 22], []]
    other = canvas(model, [[START], [13]], [[23] * 8])  # a fill of the greatest width, in a row of another length
    found = hidden_in_gaps(model.backbone, Batch.of([canvas(model, pieces, fills), other], model.device))

    context = [START, 5, 6, MASK, 7, 8, 9, 10, 11, MASK, 12, END]
    first = CachedGap(model.backbone, context, 3, model.device)
    steps = [[()], [(30,), (20,)], [(20, 21), (30, 21), (20, 31)], [(20, 21, 22)]]  # with rivals that it must not see
    expected = [first.hidden(paths)[index] for paths, index in zip(steps, [0, 1, 0, 0], strict=True)]
    expected.append(CachedGap(model.backbone, context, 9, model.device).hidden([()])[0])
    expected += CachedGap(model.backbone, [START, 0, 13, END], 1, model.device).hidden([(23,) * n for n in range(9)])
    torch.testing.assert_close(found, torch.stack(expected), atol=1e-4, rtol=1e-4)


def test_other_calls_of_the_parent_stay_as_they_were_and_every_weight_of_ours_gets_a_gradient():
    model = cached_model()
    ids, mask = torch.arange(5, 29).view(2, 12), torch.arange(12) < torch.tensor([[12], [7]])
    before = model(ids, mask).logits
    model(**collate([canvas(model, [[START, 5], [6]], [[7]]).features()])).loss.backward()
    torch.testing.assert_close(model(ids, mask).logits[mask], before[mask])
    assert [name for name, weight in model.named_parameters() if weight.grad is None] == []
