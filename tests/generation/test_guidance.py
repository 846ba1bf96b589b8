import pytest
import torch
from kit import busy_model
from parents import converted, lay_out, tiny_parent

from hf_klflow import KLFlowModel

PROMPTS = torch.tensor([[5, 6, 7, 8], [0, 0, 9, 10]])
LAYOUT = {"start_token_id": 4, "end_token_id": 3, "answer_tokens": 8, "gap_tokens": 4, "lane_tokens": 4}
LAYOUT["prompt_dropout"] = 0.1
pytestmark = pytest.mark.filterwarnings("ignore:Lanes cannot see")


@pytest.mark.filterwarnings("ignore:This converted model")
def test_one_lane_is_guided_as_transformers_guides_the_parent():
    parent, options = tiny_parent(), {"guidance_scale": 3.0, "do_sample": False, "max_new_tokens": 8}
    model, ids = lay_out(KLFlowModel.from_language_model(parent), start_token_id=5), PROMPTS[:1]
    expected = parent.generate(ids, negative_prompt_ids=ids[:, :1], **options)
    assert model.generate(ids, **options).equal(expected)
    assert not model.generate(ids, **options | {"guidance_scale": 1}).equal(expected)


@pytest.mark.parametrize("sampler", ["hybrid", "sampling", "jump", "confident", "lanes"])
@pytest.mark.parametrize("kind", ["own", "llama", "bert"])
def test_scale_zero_answers_an_empty_prompt_in_one_call_a_step(kind, sampler):
    model = busy_model(self_conditioning=True, canvas_layout={}) if kind == "own" else converted(kind)
    lay_out(model, **LAYOUT)
    options = {"sampler": sampler, "tokens_per_step": 2, "max_new_tokens": 8, "min_new_tokens": 8, "seed": 0}
    options["top_k"] = 0
    calls, texts = [], []
    for mask, scale in ((PROMPTS > 0, 0), (PROMPTS < 0, 1)):
        calls.append(0)
        with model.backbone.register_forward_hook(lambda *_: calls.append(calls.pop() + 1)):
            texts.append(model.generate(PROMPTS, attention_mask=mask, guidance_scale=scale, **options))
    assert texts[0].equal(texts[1]) and calls[0] == calls[1]
    assert not model.generate(PROMPTS, attention_mask=PROMPTS > 0, **options).equal(texts[0])


def test_gaps_are_guided_by_their_description_or_else_by_their_context():
    model, ids = busy_model(canvas_layout=LAYOUT), torch.tensor([[5, -1, 7, 8]])

    def fills(ids, **options):
        return model.generate(ids, gap_mask=ids < 0, seed=0, return_dict_in_generate=True, **options).fills

    assert fills(ids, description_ids=[[9, 10]], guidance_scale=0) == fills(ids) != fills(ids[:, 1:2])
    assert fills(ids, guidance_scale=0) == fills(ids[:, 1:2])


def test_a_model_that_never_lacked_its_prompt_warns():
    model = busy_model(canvas_layout=LAYOUT | {"prompt_dropout": 0.0})
    with pytest.warns(UserWarning, match="--prompt-dropout"):
        model.generate(PROMPTS, guidance_scale=1.5, num_inference_steps=1)
