import itertools
import math

import pytest
import torch
from kit import JOINT, busy_model, oracle_model, time_at_level
from parents import converted, lay_out

from hf_klflow.flow.noise import derive_seed, exponential_rows, fork, token_codes

PROMPTS = torch.tensor([[5, 6, 7, 8], [0, 0, 9, 10]])
MODELS = {
    "own": lambda: busy_model(self_conditioning=True),
    "causal": lambda: converted("llama"),
    "masked": lambda: converted("bert"),
}


def test_jumps_are_euler_steps_that_weigh_the_evidence_one_jump_past_their_end():
    model, levels = oracle_model(), [0.0, 1.0, 2.0, 3.0]
    options = {"max_flow_time": time_at_level(3, 4), "time_schedule": "signal", "num_inference_steps": 3}
    written = model.generate(
        sampler="jump", temperature=0.8, max_new_tokens=2, num_return_sequences=200, seed=0, **options
    )
    seeds = torch.tensor([derive_seed(derive_seed(0, 0, number), 0) for number in range(200)])
    keys = fork(seeds[:, None], torch.tensor([1, 2])).flatten()
    z = exponential_rows(keys, token_codes(4, "cpu")).double().view(200, 2, 4)
    for level, next_level in itertools.pairwise(levels):
        evidence = (1 - math.exp(-(next_level + 1))) * z
        p = ((evidence.softmax(-1).flip(1) @ JOINT.double()).log() / 0.64 + evidence).softmax(-1)
        z = z * torch.exp((next_level - level) * p)
    assert written.equal(p.argmax(-1))


def test_two_jumps_come_closer_to_a_known_joint_law_than_two_basic_steps():
    def distance(sampler):
        options = {"max_flow_time": time_at_level(3.5, 4), "time_schedule": "reveal", "num_inference_steps": 2}
        pairs = oracle_model().generate(sampler=sampler, max_new_tokens=2, num_return_sequences=2000, seed=0, **options)
        return (torch.bincount(pairs @ torch.tensor([4, 1]), minlength=16) / 2000 - JOINT.flatten()).abs().sum() / 2

    assert distance("jump") < 0.08 < distance("basic")


@pytest.mark.parametrize("sampler", ["jump", "confident"])
@pytest.mark.parametrize("task", ["text", "answer", "gaps"])
@pytest.mark.parametrize("kind", MODELS)
def test_a_row_does_not_depend_on_its_batch_or_the_cache_also_past_one_block(kind, task, sampler):
    model = MODELS[kind]()
    model.config.canvas_layout = model.config.canvas_layout or {}
    lay_out(model, end_token_id=3, gap_tokens=4, answer_tokens=12 if task == "answer" else None)
    options = {"sampler": sampler, "tokens_per_step": 8, "top_k": 0, "seed": 1, "return_dict_in_generate": True}
    options |= {"max_new_tokens": 70, "min_new_tokens": 70}

    def first_row(ids, **more):
        output = model.generate(ids, attention_mask=ids > 0, gap_mask=ids % 3 == 0 if task == "gaps" else None, **more)
        return output.fills[0] if task == "gaps" else output.sequences[0, 4:].tolist()

    alone = first_row(PROMPTS[:1], **options, use_cache=False)
    assert first_row(PROMPTS, **options) == alone
    assert alone != first_row(PROMPTS[:1], **options | {"seed": 2})
    assert len(alone) == (1 if task == "gaps" else 70) and 3 not in alone


@pytest.mark.parametrize("sampler", ["jump", "confident"])
def test_the_direct_denoiser_is_refused(sampler):
    with pytest.raises(ValueError, match=f"sampler='{sampler}' needs denoiser='posterior'"):
        busy_model(denoiser="direct").generate(PROMPTS, sampler=sampler)
