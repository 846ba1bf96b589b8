import math

import pytest
import torch
from kit import busy_model, oracle_model
from parents import converted, lay_out

from hf_klflow import KLFlowPipeline
from hf_klflow.cli.terminal import frame_lines
from hf_klflow.demo.frames import frames, to_spans
from hf_klflow.generation.streaming import PreviewStreamer
from hf_klflow.text.codec import TextCodec


@pytest.fixture
def pipe(tokenizer):
    return KLFlowPipeline(busy_model(), tokenizer)


def given(frame):
    return "".join(span.text for span in frame.spans if math.isnan(span.confidence))


def test_confidence_is_the_probability_of_the_previewed_token():
    class Recorder(list, PreviewStreamer):
        put = end = lambda *args: None

        def show(self, preview):
            self.append(([preview.tokens], preview.confidence))

    oracle_model().generate(max_new_tokens=2, num_inference_steps=3, seed=0, streamer=(previews := Recorder()))
    assert len(previews) == 3
    assert previews[0] == ([[0, 0]], pytest.approx([0.45, 0.45]))  # from pure noise, the law's own marginal


@pytest.mark.parametrize("sampler", ["hybrid", "sampling", "ancestral"])
def test_frames_end_in_the_text_that_the_pipeline_writes_unwatched(pipe, sampler):
    settings = {"seed": 3, "sampler": sampler, "num_inference_steps": 5, "min_new_tokens": 50, "max_new_tokens": 50}
    *previews, last = frames(pipe, "Tom found", **settings)
    assert last.result == pipe("Tom found", **settings)[0]["generated_text"]
    assert [frame.step for frame in previews] == list(range(1, last.step + 1)) and last.step >= 10  # several blocks
    assert {given(frame) for frame in previews} == {"Tom found"}
    assert all(0 < span.confidence <= 1 for frame in previews for span in frame.spans[1:])


def test_text_around_gaps_is_marked_as_given(pipe):
    *_, last = frames(pipe, "Tom <mask> a<mask>.", seed=0, max_gap_tokens=3)
    assert given(last) == "Tom a." and not all(math.isnan(span.confidence) for span in last.spans)


def test_tokens_that_share_a_character_make_one_span(tokenizer):
    codec = TextCodec(tokenizer)
    tokens = codec.encode("a😀b")
    assert to_spans(codec, tokens, [0.9, 0.5, 0.2, 0.6, 0.7, 0.8]) == [("a", 0.9), ("😀", 0.2), ("b", 0.8)]


def test_errors_reach_the_reader(pipe):
    with pytest.raises(ValueError, match="this model holds"):
        list(frames(pipe, "word " * 100))


def test_closing_the_frames_stops_the_model(pipe):
    calls = []
    pipe.model.backbone.register_forward_hook(lambda *_: calls.append(1))
    forming = frames(pipe, "Tom", num_inference_steps=60_000)
    next(forming)
    forming.close()
    assert len(calls) < 60_000


def test_lanes_grow_side_by_side_and_then_join(tokenizer):
    pipe = KLFlowPipeline(lay_out(converted(vocab_size=len(tokenizer)), lane_tokens=4), tokenizer)
    settings = {
        "tokens_per_step": 3,
        "min_new_tokens": 24,
        "max_new_tokens": 24,
        "seed": 0,
        "logits_processor": [letters(tokenizer)],
    }
    *previews, last = frames(pipe, "Tom", **settings)
    assert [[len(lane) for lane in frame.lanes] for frame in previews] == 2 * [[size] * 3 for size in (1, 2, 3, 4)]
    assert (last.blocks, last.step, "".join(span.text for span in last.spans)) == (2, 8, last.result)
    assert [line[:4] for line in frame_lines(previews[0], 80)] == ["Tom", " 1 │", " 2 │", " 3 │"]


def letters(tokenizer):
    allowed = torch.tensor([tokenizer.decode([token]).isalpha() for token in range(len(tokenizer))])
    return lambda ids, scores: scores.masked_fill(~allowed, -torch.inf)
