import pytest
from kit import busy_model
from parents import converted

from hf_klflow import KLFlowPipeline
from hf_klflow.demo.abilities import fills_gaps, only_fills_gaps, samplers_of
from hf_klflow.demo.runs import Run, Visitor


def test_models_are_offered_only_what_they_can_do():
    causal, masked = converted(busy=False), converted("bert", busy=False)
    assert (samplers_of(causal), fills_gaps(causal)) == (["lanes"], False)
    assert (fills_gaps(masked), only_fills_gaps(masked)) == (True, True)
    assert set(samplers_of(busy_model(denoiser="direct"))) == {"basic", "sampling", "hybrid", "ancestral"}


@pytest.mark.parametrize(
    ("text", "status"), [("Tom", "The model wrote nothing"), ("Tom <mask>", "not trained to fill")]
)
def test_run_that_writes_nothing_says_so(tokenizer, text, status):
    pipe = KLFlowPipeline(busy_model(), tokenizer)
    settings = {"num_inference_steps": 1, "suppress_tokens": list(range(1, 300))}
    assert status in list(Run(Visitor()).views(lambda: pipe, text, settings))[-1].canvas


def test_second_visitor_is_told_to_wait_and_then_gets_a_turn(tokenizer):
    pipe = KLFlowPipeline(busy_model(), tokenizer)
    first, second = (Run(Visitor()).views(lambda: pipe, "Tom", {"num_inference_steps": 2}) for _ in range(2))
    assert "Step 1" in [next(first), next(first)][-1].canvas
    assert "Waiting" in [next(second), next(second)][-1].canvas
    first.close()
    assert "Step 1" in next(second).canvas
    second.close()
