"""Gaps of a trained masked parent: the token that closes the text, and slots that close up over their filler."""

from random import Random
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from parents import converted, lay_out

from hf_klflow import KLFlowGenerationConfig, KLFlowPipeline
from hf_klflow.evaluation.timing import counting_calls
from hf_klflow.generation.decoders.confident import _Commitments
from hf_klflow.generation.decoders.gap_ends import with_cost_of_going_on
from hf_klflow.network.batch import Batch
from hf_klflow.network.guidance import GuidedDenoiser
from hf_klflow.network.parents.converted import bind
from hf_klflow.text.canvas import GAP, IGNORE, MASKED, TEXT, UNMASKED, Canvas
from hf_klflow.text.layout import Layout
from hf_klflow.training.batches.decoding_mix import FLOW, DecodingMix

START, END = 4, 3
GAPS = {"start_token_id": START, "end_token_id": END, "close_token_id": END, "gap_tokens": 4, "drops_filler": True}


def hidden_at_blanks(model, canvases, tokens, guided=False):
    """`None` among the tokens is a blank."""
    parts = model._parts()
    batch = Batch.of(canvases, model.device)
    denoiser = GuidedDenoiser(parts, batch, canvases, 1.5, False) if guided else bind(parts, batch)
    known = torch.tensor([token is not None for token in tokens])
    return denoiser.masked_hidden(torch.tensor([token or 0 for token in tokens]), known)[~known]


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("family", ["bert", "modernbert"])
def test_known_filler_leaves_the_canvas_and_so_does_a_finished_row(family, guided):
    model = lay_out(converted(family), **GAPS)
    wide = Layout.of(model.config).gaps([9], [[START, 5], [6], [7]], 4)
    tokens = [8, None, END, END, END, END, END, END] + [8, END, END, END] * 2 + [None, None, None, END] * 2
    found = hidden_at_blanks(model, [wide] * 3, tokens, guided)

    lay_out(model, drops_filler=False)
    first = Layout.of(model.config).gaps([9], [[START, 5], [6, 7]], 2)
    last = Layout.of(model.config).gaps([9], [[START, 5], [6], [7]], 3)
    expected = [
        hidden_at_blanks(model, [first], [8, None], guided),
        hidden_at_blanks(model, [last], [None] * 6, guided),
    ]
    torch.testing.assert_close(found, torch.cat(expected), atol=1e-4, rtol=1e-4)
    assert not torch.allclose(found, hidden_at_blanks(model, [wide] * 3, tokens, guided), atol=1e-2)


def test_a_text_with_gaps_is_closed_once():
    layout = Layout(16, **GAPS)
    for last in ([7], [7, END]):
        assert layout.gaps([], [[START], last], 2, [[5]]).tokens == [START, 5, END, 7, END]
    assert layout.gap_width(given=12, gaps=1, wanted=4) == 3


@pytest.mark.parametrize("length", [58, 59, 60, 200])
def test_the_closing_token_fits_however_long_the_text_is(length):
    model = lay_out(converted("bert"), **GAPS)
    widths = []
    model.backbone.register_forward_pre_hook(lambda _, inputs: widths.append(inputs[0].shape[1]))
    ids = torch.full((1, length + 1), 7)
    model.generate(ids, gap_mask=torch.arange(length + 1)[None] == length // 2, sampler="confident")
    assert max(widths) == 64


def test_a_gap_ends_before_its_first_filler_that_is_shown():
    canvas = Canvas().give([5], TEXT).open([8, END, END, END], GAP).give([6], TEXT).open([END, END], GAP)
    closed = canvas.mask({1, 2, 4}).without_known_filler(END)
    assert (closed.tokens, closed.steps) == ([5, 8, END, 6], [0, MASKED, MASKED, 0])
    assert closed.slots == [slice(1, 3), slice(4, 4)]


@given(st.lists(st.integers(0, 4), min_size=1, max_size=3), st.integers(0, 999))
def test_training_shows_no_filler_that_generation_would_drop_and_keeps_a_label(sizes, seed):
    layout = Layout(64, masked_share=1.0, **GAPS)
    canvas = layout.gaps([], [[START], *[[6]] * len(sizes)], 4, [[8] * size for size in sizes])
    canvas = DecodingMix(layout, {FLOW: 1}, False).maybe_masked(canvas, Random(seed))
    assert (END, UNMASKED) not in zip(canvas.tokens, canvas.steps, strict=True)
    assert canvas.tokens.count(8) == sum(sizes) and set(canvas.labels) != {IGNORE}


@pytest.mark.parametrize(
    ("tokens", "confidence", "step", "committed"),
    [
        ([7, 8, END, END], [0.6, 0.5, 0.7, 0.95], 0, [3]),  # the first call only closes the gap
        ([7, 8, END, END], [0.85, 0.5, 0.7, 0.95], 0, [0, 3]),
        ([7, 8, END, END], [0.6, 0.5, 0.7, 0.8], 1, [0]),  # doubtful filler waits
        ([END, END, END, END], [0.6, 0.6, 0.7, 0.8], 1, [0, 1, 2, 3]),  # until no text is left
    ],
)
def test_a_gap_closes_only_where_its_filler_is_sure(tokens, confidence, step, committed):
    sequence = SimpleNamespace(layout=Layout(16, **GAPS))
    state = _Commitments(
        SimpleNamespace(canvas=SimpleNamespace(count=4), widths=[4], has_filler=True, closes_up=True, sequence=sequence)
    )
    state.tokens, state.confidence = tokens, confidence
    state.commit(KLFlowGenerationConfig(tokens_per_step=1, confidence_threshold=0.8), step)
    assert [place for place, final in enumerate(state.final) if final] == committed


@given(st.integers(0, 999), st.integers(1, 4), st.floats(0, 12), st.booleans())
def test_closing_gaps_keep_to_their_number_of_calls(seed, steps, filler_bias, capped):
    model = lay_out(converted("bert"), **GAPS)
    model.get_output_embeddings().bias.data[END] += filler_bias
    ids = torch.tensor([[5, -1, 6, -1, 7]])
    pace = {"num_inference_steps": steps} if capped else {"tokens_per_step": 1}
    with counting_calls(model.backbone) as calls:
        model.generate(ids, gap_mask=ids < 0, sampler="confident", top_k=0, seed=seed, **pace)
    assert len(calls) <= (steps if capped else 1 + GAPS["gap_tokens"])


@pytest.mark.parametrize(
    ("probabilities", "ends"),
    [
        ([0.75, 0.03, 0.02, 0.2], False),  # one sure way to go on, as in code
        ([0.3, 0.25, 0.25, 0.2], True),  # many unsure ways, as in prose
        ([0.33, 0.33, 0.33, 0.01], False),
        ([0.31, 0.31, 0.3, 0.08], False),  # unsure, but in the middle of a phrase
        ([0.0, 0.0, 0.0, 1.0], True),
    ],
)
def test_a_fill_ends_rather_than_go_on_in_one_of_many_ways(probabilities, ends):
    logits = torch.tensor([probabilities] * 2).log()
    scores = with_cost_of_going_on(logits, END, torch.tensor([True, False]))
    assert (scores[0].argmax() == END) == ends and scores[1].equal(logits[1])


@pytest.mark.parametrize("single_line", [True, False])
def test_a_line_break_ends_a_gap_of_one_line_but_no_other_text_in_its_batch(tokenizer, single_line):
    marks = dict.fromkeys(("start_token_id", "end_token_id", "close_token_id"), tokenizer.eos_token_id)
    model = lay_out(converted("bert", vocab_size=len(tokenizer)), **GAPS | marks, single_line_gaps=single_line)
    model.get_output_embeddings().bias.data[tokenizer.encode("\n", add_special_tokens=False)] += 50
    pipe = KLFlowPipeline(model, tokenizer)
    [[gap], [text]] = pipe([".<mask>.", "a"], sampler="confident", tokens_per_step=1, max_new_tokens=2, batch_size=2)
    assert (gap["fills"], text["generated_text"]) == (["" if single_line else "\n\n"], "a\n\n")
