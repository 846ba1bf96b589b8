"""What training shows of answers and gaps, and the sampler that it saves for them."""

import pytest
from datasets import Dataset
from kit import STORIES, make_trainer, tiny_model
from parents import converted, lay_out

from hf_klflow.text.canvas import MASKED, PROMPT

TEXTS = Dataset.from_list([{"text": text} for text in STORIES])
PAIRS = Dataset.from_list([{"prompt": text[:10], "completion": text[10:30]} for text in STORIES * 10])


@pytest.mark.parametrize(("masked_share", "prompt_dropout"), [(0, 0), (None, 0.25), (1, 0.5)])
def test_examples_are_masked_and_lose_their_prompt_at_the_rates_given(
    tmp_path, tokenizer, masked_share, prompt_dropout
):
    options = {"masked_share": masked_share, "prompt_dropout": prompt_dropout}
    examples = list(make_trainer(tiny_model(), tmp_path, PAIRS, tokenizer, **options).train_dataset)
    masked = sum(MASKED in example.get("step_ids", ()) for example in examples) / len(examples)
    dropped = sum(example["role_ids"].count(PROMPT) == 1 for example in examples) / len(examples)
    assert masked == pytest.approx(0.5 if masked_share is None else masked_share, rel=0.15)
    assert dropped == pytest.approx(prompt_dropout, rel=0.2)


def test_the_saved_sampler_follows_the_task_unless_the_user_chose_one(tmp_path, tokenizer):
    model = tiny_model()
    for rows, options, sampler in [
        (PAIRS, {}, "confident"),
        (TEXTS, {"tasks": "continue=1,spans=1"}, "sampling"),
        (TEXTS, {"tasks": "spans"}, "confident"),
        (PAIRS, {"masked_share": 0}, "sampling"),
    ]:
        make_trainer(model, tmp_path, rows, tokenizer, **options)
        assert model.generation_config.sampler == sampler
    model.generation_config.sampler = "basic"
    assert make_trainer(model, tmp_path, PAIRS, tokenizer).model.generation_config.sampler == "basic"


@pytest.mark.parametrize("name", ["masked_share", "prompt_dropout"])
def test_a_share_that_cannot_apply_is_refused(tmp_path, tokenizer, name):
    for rows, share, cause in [
        (TEXTS, 0.1, "only continues"),
        ([{"input_ids": [1, 2]}], 0.1, "raw text"),
        (PAIRS, 2, "at most"),
    ]:
        with pytest.raises(ValueError, match=f"{name} .*{cause}"):
            make_trainer(tiny_model(), tmp_path, rows, tokenizer, **{name: share})


@pytest.mark.parametrize(("known", "closed"), [({}, True), ({"gap_tokens": 4}, False)])
def test_a_masked_parent_keeps_its_closing_token_unless_it_learnt_gaps_without(tmp_path, tokenizer, known, closed):
    model = lay_out(converted("bert", vocab_size=len(tokenizer)), **known)
    model.config.parent["close_token_id"] = 1
    examples = list(make_trainer(model, tmp_path, TEXTS, tokenizer, tasks="spans", lanes="flow").train_dataset)
    assert {example["input_ids"][-1] == 1 for example in examples} == {closed}
    assert max(len(example["input_ids"]) for example in examples) <= model.config.max_position_embeddings


@pytest.mark.parametrize(("known", "closed"), [({}, True), ({"answer_tokens": 4}, False)])
def test_its_answers_keep_the_closing_token_too(tmp_path, tokenizer, known, closed):
    model = lay_out(converted("bert", vocab_size=len(tokenizer)), **known)
    model.config.parent["close_token_id"] = 1
    pairs = [*PAIRS, {"prompt": "long " * 300, "completion": "answer " * 40}]
    examples = list(make_trainer(model, tmp_path, pairs, tokenizer, lanes="flow").train_dataset)
    assert {(example["input_ids"][-1], example["labels"][-1]) == (1, -100) for example in examples} == {closed}
    assert max(len(example["input_ids"]) for example in examples) <= model.config.max_position_embeddings
