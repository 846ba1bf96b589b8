import copy
import itertools

import pytest
import torch
from kit import busy_model
from parents import CAUSAL, converted, lay_out, tiny_parent

from hf_klflow import KLFlowModel

pytestmark = pytest.mark.filterwarnings("ignore:This .*model (is|was) not trained", "ignore:Lanes cannot see")
SAMPLERS = ("basic", "sampling", "hybrid", "ancestral", "lanes")
IDS = torch.tensor([[0, 0, 0, 5, 6], [7, 8, 9, 10, 11], [12, 13, 0, 0, 0]])
FREE = {"top_k": 0, "temperature": 1.0, "seed": 0}


def small(family, size):
    if family == "own":
        return busy_model(vocab_size=size)
    model = converted(family, vocab_size=size, **({"pad_token_id": None} if family == "bert" else {}))
    model.config.parent["special_token_ids"] = model.backbone.about.special_token_ids = []  # so that none is banned
    return model


def calls_of(model):
    sizes = []
    model.backbone.register_forward_pre_hook(lambda module, args: sizes.append(args[0].shape[1]))
    return sizes


@pytest.mark.parametrize("family", CAUSAL)
def test_one_greedy_lane_writes_what_the_parent_writes(family):
    parent, ids = tiny_parent(family, eos_token_id=17, pad_token_id=0), IDS[:2]
    options = {"attention_mask": ids > 0, "max_new_tokens": 30, "do_sample": False, "repetition_penalty": 1.3}
    expected = parent.generate(ids, **options)
    ours = KLFlowModel.from_language_model(parent).generate(ids, sampler="lanes", tokens_per_step=1, **options)
    assert ours[:, : expected.shape[1]].equal(expected)


@pytest.mark.parametrize("family", ["gpt2", "bert", "own"])
@pytest.mark.parametrize(("lanes", "width", "given"), [(1, None, 1), (2, None, 1), (3, None, 0), (2, 1, 2)])
def test_all_texts_have_probability_one_and_samples_follow_them(family, lanes, width, given):
    model, prompt = small(family, 3), torch.ones(1, given, dtype=torch.long)
    model.generation_config.lane_tokens = width
    texts = torch.tensor(list(itertools.product(range(3), repeat=4)))
    ids, calls = torch.cat([prompt.expand(81, -1), texts], 1), calls_of(model)
    law = (-model.nll(ids, labels=ids.masked_fill(torch.arange(given + 4) < given, -100), tokens_per_step=lanes)).exp()
    assert len(calls) == 1 and law.sum().item() == pytest.approx(1, abs=1e-4)
    drawn = model.generate(
        prompt, sampler="lanes", tokens_per_step=lanes, max_new_tokens=4, num_return_sequences=3000, **FREE
    )
    counts = torch.bincount(drawn[:, given:] @ torch.tensor([27, 9, 3, 1]), minlength=81)
    assert ((counts - 3000 * law).square() / (3000 * law + 1)).sum() < 125  # χ² with 80 degrees of freedom


@pytest.mark.filterwarnings("ignore:Without tokenizer")
@pytest.mark.parametrize("family", ["llama", "bert"])
def test_with_filler_the_likelihood_is_a_bound_that_the_empty_text_meets(family):
    model = lay_out(small(family, 3), lane_tokens=2, end_token_id=0)
    options = {"sampler": "lanes", "tokens_per_step": 2, "max_new_tokens": 8, "num_return_sequences": 4000}
    drawn = model.generate(torch.tensor([[1]]), **options, **FREE)
    for text in ([0], [1, 0], [2, 1, 0], [1, 1, 2, 0]):
        ids = torch.tensor([[1, *text]])
        bound = (-model.nll(ids, labels=torch.tensor([[-100, *text]]), tokens_per_step=2)).exp().item()
        seen = (drawn[:, : len(text) + 1] == ids).all(-1).float().mean().item()
        assert bound < seen + 0.02 and (len(text) > 1 or bound > seen - 0.02)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("family", ["gpt2", "gemma2"])
@pytest.mark.parametrize(
    "layout", [{}, {"end_token_id": 3, "lane_tokens": 4}, {"end_token_id": 3, "answer_tokens": 6}], ids=str
)
def test_cache_and_padding_change_nothing_over_many_blocks(sampler, family, layout):
    model = lay_out(converted(family, vocab_size=14, max_position_embeddings=24), block_tokens=5, **layout)
    options = {"sampler": sampler, "tokens_per_step": 2, "max_new_tokens": 26, "min_new_tokens": 9, **FREE}
    cached = model.generate(IDS, attention_mask=IDS > 0, **options)
    assert cached.equal(model.generate(IDS, attention_mask=IDS > 0, use_cache=False, **options))
    assert cached[0, 5:].equal(model.generate(IDS[:1, 3:], **options)[0, 2:])
    assert not (cached[:, 5:14] == 3).any() or not layout


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("family", ["gpt2", "bert"])
def test_gaps_see_what_follows_them_and_keep_their_context(sampler, family):
    model = lay_out(converted(family), end_token_id=3, gap_tokens=4)
    ids, options = (
        torch.tensor([[-1, 5, 6, -1, -1, 7], [8, -1, 9, 10, 0, 0]]),
        {"sampler": sampler, "tokens_per_step": 2, **FREE},
    )

    def fills(ids, **more):
        return model.generate(
            ids, attention_mask=ids != 0, gap_mask=ids < 0, return_dict_in_generate=True, **options, **more
        ).fills

    assert [len(each) for each in fills(ids)] == [3, 1]
    assert fills(ids) == fills(ids, use_cache=False) and fills(ids)[0] == fills(ids[:1])[0]
    options |= {"num_return_sequences": 64, "temperature": 0.3}
    assert [fill[0][:1] for fill in fills(torch.tensor([[8, -1, 9]]))] != [
        f[0][:1] for f in fills(torch.tensor([[8, -1, 99]]))
    ]


def test_step_computes_only_its_new_tokens_and_a_block_is_encoded_again_with_the_next():
    model = converted()
    calls = calls_of(model)
    model.generate(IDS[1:2], sampler="lanes", tokens_per_step=4, lane_tokens=3, max_new_tokens=24)
    assert calls == [4 + 4, 4, 4, 12 + 4, 4, 4]
    calls.clear()
    lay_out(model, block_tokens=8).generate(IDS[1:2], sampler="hybrid", tokens_per_step=4, max_new_tokens=16)
    assert calls == [4 + 9, 9, 8 + 9, 9]


def test_untrained_model_says_how_to_train_it():
    with pytest.warns(UserWarning, match="klflow train --model"):
        converted(busy=False).generate(IDS[1:2], max_new_tokens=2, tokens_per_step=2)


@pytest.mark.parametrize(
    ("lane", "kept"),
    [
        ("xy. Z. Z", "xy. Z."),
        ("xy. Zxy.", "xy. Zxy."),
        ("xyzxyzxy", "xyzxyzxy"),
        ('x. "Z. Z', "x."),
        ('x." Z. Z', 'x." Z.'),  # it began within the quotation
        ('"x. Zxyz', '"x.'),
        ("x=1\ny.z(", "x=1"),  # code ends with its line, and not at a dot
        ("x=y.z(1,", "x=y.z(1,"),
    ],
)
def test_lane_that_runs_out_of_room_drops_its_unfinished_sentence(tokenizer, lane, kept):
    model, steps = lay_out(converted(), end_token_id=0, lane_tokens=8), itertools.count()
    script = [token for character in lane for token in tokenizer.encode(character)]

    def dictate(ids, scores):  # called for both lanes in each step
        return scores.masked_fill(torch.arange(300) != script[next(steps) // 2], -torch.inf)

    options = {"tokens_per_step": 2, "max_new_tokens": len(kept + lane), "logits_processor": [dictate]}
    assert tokenizer.decode(model.generate(IDS[1:2], tokenizer=tokenizer, **options)[0, 5:]) == kept + lane


def test_first_lane_that_fills_the_budget_does_not_wait_for_its_sentence_to_end(tokenizer):
    model = lay_out(converted(), end_token_id=0, lane_tokens=24)
    calls, script = calls_of(model), [token for character in "x. Zxyzxyzxy" for token in tokenizer.encode(character)]

    def dictate(ids, scores):
        return scores.masked_fill(torch.arange(300) != script[len(calls) - 1], -torch.inf)

    ids = model.generate(IDS[1:2], tokenizer=tokenizer, max_new_tokens=6, logits_processor=[dictate])
    assert (tokenizer.decode(ids[0, 5:]), len(calls)) == ("x. Zxy", 6)


def test_lanes_say_when_they_lack_their_tokenizer_or_their_training():
    model = lay_out(converted(), end_token_id=0, lane_tokens=8)
    for call in (model.generate, model.nll):
        with pytest.warns(UserWarning, match="Pass tokenizer="):
            call(IDS[1:2])
    with pytest.warns(UserWarning, match="not trained on lanes"):
        converted().nll(IDS[1:2], tokens_per_step=2)


def test_width_selects_lanes_and_cannot_be_named_twice():
    model, options = busy_model(), {"tokens_per_step": 2, "lane_tokens": 2, "max_new_tokens": 8, **FREE}
    assert model.generate(IDS[1:2], **options).equal(model.generate(IDS[1:2], sampler="lanes", **options))
    with pytest.raises(ValueError, match="both set the width"):
        model.generate(IDS[1:2], num_inference_steps=3, **options)
    with pytest.raises(ValueError, match="Did you mean tokens_per_step"):
        model.generate(IDS[1:2], lanes=4)


@pytest.mark.parametrize(("given", "first_call"), [(52, 51 + 3), (61, 60 + 1)])
def test_lanes_go_rather_than_context_when_the_budget_fits(given, first_call):
    model = lay_out(converted(), end_token_id=0, lane_tokens=8)
    calls = calls_of(model)
    model.generate(torch.full((1, given), 5), tokens_per_step=8, max_new_tokens=3, seed=0)
    assert calls[0] == first_call


@pytest.mark.parametrize("least", [0, 1, 3, 20])
def test_model_that_wants_to_end_writes_just_the_minimum(least):
    def eager_to_end(ids, scores):
        return scores + 99 * (torch.arange(300) == 0)

    model, options = lay_out(converted(), end_token_id=0, lane_tokens=8), {"logits_processor": [eager_to_end]}
    ids = model.generate(IDS[1:2], tokens_per_step=4, min_new_tokens=least, max_new_tokens=40, seed=0, **options)
    assert ids[0, 5:].count_nonzero() == least


def test_stop_string_may_be_a_special_token(tokenizer):
    tokenizer = copy.deepcopy(tokenizer)
    tokenizer.add_tokens(["<|turn|>"], special_tokens=True)
    script = iter([7, 8, len(tokenizer) - 1, 9, 9, 9])
    options = {"logits_processor": [lambda ids, scores: scores + 99 * (torch.arange(320) == next(script))]}
    ids = converted(vocab_size=320).generate(
        IDS[1:2], stop_strings="<|turn|>", tokenizer=tokenizer, max_new_tokens=6, pad_token_id=0, **options
    )
    assert ids[0, 5:].tolist() == [7, 8, len(tokenizer) - 1, 0, 0, 0]


def test_start_token_is_not_scored_when_the_labels_are_the_ids():
    model, ids = lay_out(converted(), start_token_id=0, end_token_id=0), torch.tensor([[0, 5, 6, 7]])
    assert model.nll(ids, labels=ids).equal(model.nll(ids[:, 1:]))


def test_prompt_goes_on_although_a_masked_parents_tokenizer_has_closed_it():
    model, options = converted("bert"), {"max_new_tokens": 8, **FREE}
    model.config.parent["close_token_id"] = 11
    assert model.generate(IDS[1:2], **options)[0, 5:].equal(model.generate(IDS[1:2, :4], **options)[0, 4:])


def test_token_types_are_taken_unless_they_mark_a_second_text():
    model = converted("bert")
    assert model.nll(IDS, token_type_ids=torch.zeros_like(IDS)).equal(model.nll(IDS))
    for call in (model, model.nll):
        with pytest.raises(ValueError, match="token_type_ids"):
            call(IDS, token_type_ids=(IDS > 8).long())
