from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kit import busy_model
from parents import converted, lay_out

from hf_klflow import KLFlowGenerationConfig
from hf_klflow.generation.decoders.confident import _Commitments
from hf_klflow.network.batch import Batch
from hf_klflow.network.parents.converted import bind
from hf_klflow.text.canvas import ANSWER, PROMPT, Canvas

PROMPT_IDS = torch.tensor([[5, 6, 7]])
END = 3


def counted(model, *args, **options):
    calls = []
    with model.backbone.register_forward_hook(lambda *_: calls.append(None)):
        return model.generate(*args, **options), len(calls)


def test_one_token_a_step_is_the_parents_own_easiest_first_decoding():
    model = converted("bert", busy=False)
    lay_out(model, trained=True)
    ids = torch.tensor([[5, 6, 7, *[2] * 6]])
    for _ in range(6):
        logits = model.backbone.parent(ids).logits[0].index_fill(-1, torch.tensor([1, 2]), -torch.inf)
        top, tokens = logits.softmax(-1).max(-1)
        place = top.masked_fill(ids[0] != 2, 0).argmax()
        ids[0, place] = tokens[place]
    assert model.generate(PROMPT_IDS, sampler="confident", tokens_per_step=1, max_new_tokens=6).equal(ids)


@pytest.mark.parametrize(
    ("options", "calls"),
    [
        ({"num_inference_steps": 5}, 5),
        ({"tokens_per_step": 4}, 3),
        ({"confidence_threshold": 1e-6}, 1),
        ({"confidence_threshold": 1.0}, 12),
        ({"confidence_threshold": 1.0, "num_inference_steps": 4}, 4),
    ],
)
def test_calls_are_fixed_or_follow_the_threshold(options, calls):
    model = busy_model()
    model.generation_config.update(sampler="confident", confidence_threshold=0.01, num_inference_steps=2)
    assert counted(model, PROMPT_IDS, max_new_tokens=12, **options)[1] == calls


@pytest.mark.parametrize(
    ("tokens", "last", "widths", "options", "committed"),
    [
        ([7, 8, 9, 10], 0.5, [4], {}, [0, 3]),
        ([7, 8, 9, 10], 0.3, [4], {}, [0, 1]),  # unless nothing else comes near
        ([7, 7, 9, 10], 0.3, [4], {}, [0, 3]),  # a doubled token waits even then
        ([7, 7, 9, 10], 0.5, [1, 3], {}, [0, 1]),  # the edges of two gaps are no neighbours
        ([7, 7, 9, 10], 0.5, [4], {"confidence_threshold": 0.7}, [0, 1]),
    ],
)
def test_neighbour_of_a_surer_token_waits(tokens, last, widths, options, committed):
    state = _Commitments(
        SimpleNamespace(canvas=SimpleNamespace(count=4), widths=widths, has_filler=False, closes_up=False)
    )
    state.tokens, state.confidence = tokens, [0.9, 0.8, 0.1, last]
    state.commit(KLFlowGenerationConfig(tokens_per_step=2, **options), 0)
    assert [place for place, final in enumerate(state.final) if final] == committed


@given(st.integers(0, 2**20), st.integers(1, 6), st.floats(0, 7))
def test_committed_text_is_never_cut_off_and_calls_never_pass_the_limit(seed, steps, filler_bias):
    model = busy_model(canvas_layout={"end_token_id": END, "answer_tokens": 10})
    model.log_unigram[END] = filler_bias - 5
    seen = []
    with model.backbone.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0][0, 3:])):
        options = {"sampler": "confident", "num_inference_steps": steps, "top_k": 0, "max_new_tokens": 1}
        model.generate(PROMPT_IDS, seed=seed, **options)
    assert len(seen) <= steps
    table = model.embed_tokens.weight + model.embed_roles.weight[ANSWER]
    distances = (seen[-1][:, None] - table).abs().amax(-1).min(-1)
    state = [
        token if distance < 1e-5 else None for distance, token in zip(*(d.tolist() for d in distances), strict=True)
    ]
    assert set(state[state.index(END) :] if END in state else [END]) == {END}


@pytest.mark.parametrize("make", [busy_model, converted, lambda: converted("roberta")])
def test_training_shows_the_network_what_the_sampler_does(make):
    model, tokens, blanks = make(), [11, 12, 13, 14, 15], [3, 5, 6]
    canvas = Canvas().give([5, 6, 7], PROMPT).open(tokens, ANSWER)
    denoiser = bind(model._parts(), Batch.of([canvas], "cpu"))
    known = torch.tensor([place not in blanks for place in range(3, 8)])
    logits = denoiser.parts.blank_head(denoiser.masked_hidden(torch.tensor(tokens) * known, known))
    expected = torch.nn.functional.cross_entropy(logits, torch.tensor(tokens), reduction="none") * ~known
    features = {name: torch.tensor([values]) for name, values in canvas.mask(blanks).features().items()}
    torch.testing.assert_close(model(**features).token_losses[0, 3:], expected)


@pytest.mark.parametrize("name", ["confidence_threshold", "guidance_scale"])
@pytest.mark.parametrize("value", [-1, 200, "high", float("nan")])
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be a number"):
        busy_model().generate(PROMPT_IDS, **{name: value})
