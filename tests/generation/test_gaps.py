"""Gaps in long texts, and gaps that a masked parent fills with no training."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kit import busy_model
from parents import converted, lay_out
from tokenizers import AddedToken

from hf_klflow import KLFlowPipeline
from hf_klflow.generation.gaps.widths import widths_to_try
from hf_klflow.text.codec import TextCodec


def fill(model, tokens, **options):
    """The fills, and the shape of each call's input."""
    ids, shapes = torch.tensor([tokens]), []
    with model.backbone.register_forward_hook(lambda _, inputs, __: shapes.append(inputs[0].shape[:2])):
        output = model.generate(ids, gap_mask=ids < 0, seed=0, return_dict_in_generate=True, **options)
    return output.fills[0], shapes


def test_untrained_parent_reads_only_the_text_around_a_gap():
    model, near = converted("modernbert", busy=False, max_position_embeddings=256), list(range(10, 90))
    short, long = (fill(model, [*[7] * far, *near, -1, *near, *[8] * far]) for far in (0, 5000))
    assert short == long
    [tokens], shapes = long
    assert [rows for rows, _ in shapes] == [8] + [1] * len(tokens)  # one call for the width, and one for each token


@given(st.integers(1, 2000))
def test_the_widths_tried_grow_no_faster_than_the_widest(widest):
    widths = widths_to_try(widest)
    assert widths[:8] == list(range(1, min(8, widest) + 1)) and widths[-1] == widest
    assert sum(widths) <= 7 * widest


@given(st.lists(st.integers(0, 60), min_size=2, max_size=6), st.sampled_from(["jump", "confident", "lanes"]))
def test_every_gap_of_a_text_of_any_length_is_filled_within_the_canvas(lengths, sampler):
    model = busy_model(canvas_layout={"start_token_id": 4, "gap_tokens": 6, "lane_tokens": 6})
    tokens = [token for length in lengths for token in (*range(10, 10 + length), -1)][:-1]
    fills, shapes = fill(model, tokens, sampler=sampler, tokens_per_step=6)
    assert len(fills) == len(lengths) - 1 and all(3 <= len(each) <= 6 for each in fills)
    assert max(length for _, length in shapes) <= 32


@pytest.mark.parametrize("sampler", ["basic", "sampling", "hybrid", "ancestral", "jump", "confident", "lanes"])
@pytest.mark.parametrize("gap_tokens", [None, 4])
def test_no_sampler_writes_a_mark_however_likely(sampler, gap_tokens):
    model = lay_out(converted("bert"), start_token_id=4, end_token_id=3, gap_tokens=gap_tokens, lane_tokens=4)
    model.get_output_embeddings().bias.data[[1, 2, 4]] = 40  # [PAD], [MASK] and [CLS]
    options = {"sampler": sampler, "tokens_per_step": 1, "top_k": 0}
    text = model.generate(torch.tensor([[5]]), max_new_tokens=4, min_new_tokens=4, seed=0, **options)[0].tolist()
    assert not {1, 2, 4} & {*text, *fill(model, [5, -1, 6], **options)[0][0]}


@pytest.mark.parametrize("whole_indents", [False, True])
def test_a_fill_after_an_indent_is_no_blank_line_and_adds_no_space(tokenizer, whole_indents):
    if whole_indents:  # as ModernBERT's tokenizer has them
        tokenizer.add_tokens([AddedToken("    ", normalized=False)])
    model = converted("bert", busy=False, vocab_size=len(tokenizer))
    model.get_output_embeddings().bias.data[[*tokenizer.encode("\n"), *tokenizer.encode(" found")]] = torch.tensor(
        [60.0, 30]
    )
    [record] = KLFlowPipeline(model, tokenizer)("if Tom:\n    <mask>\n", max_gap_tokens=3)
    assert record["fills"][0] == record["fills"][0].strip() != ""
    context = TextCodec(tokenizer).encode_gaps(["if Tom:\n    ", "\n"])[0][0]
    assert context == tokenizer.encode("if Tom:\n    found")[: len(context)]
