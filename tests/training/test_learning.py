"""Tiny models, trained here through the public interface, on problems whose right answers are known."""

from random import Random

import pytest
from datasets import Dataset
from kit import make_trainer, tiny_model
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast, pipeline

LETTERS = "abcdef"


def letter_tokenizer():
    core = Tokenizer(models.WordLevel({token: index for index, token in enumerate(["</s>", *LETTERS, *"ABCDEF=\n"])}))
    core.pre_tokenizer, core.decoder = pre_tokenizers.Split("", "isolated"), decoders.Fuse()
    return PreTrainedTokenizerFast(tokenizer_object=core, eos_token="</s>", pad_token="</s>")


def trained_pipe(folder, dataset, length, steps, changes=None, **arguments):
    model = tiny_model(
        vocab_size=15, hidden_size=48, num_attention_heads=3, max_position_embeddings=length, **(changes or {})
    )
    make_trainer(
        model, folder, dataset, letter_tokenizer(), max_steps=steps, per_device_train_batch_size=32, **arguments
    ).train()
    return pipeline("kl-flow-generation", model=model, tokenizer=letter_tokenizer(), seed=0, batch_size=64)


def words(count, seed, low, high):
    rng = Random(seed)
    return ["".join(rng.choices(LETTERS, k=rng.randint(low, high))) for _ in range(count)]


@pytest.mark.parametrize("changes", [{"self_conditioning": True}, {"denoiser": "direct"}], ids=str)
def test_model_learns_a_language_whose_tokens_depend_on_each_other(tmp_path, changes):
    """Three free letters, then the same three in capitals. Independent positions get 1 text in 216 right."""
    rows = [{"input_ids": letter_tokenizer().encode(word + word.upper())} for word in words(500, 0, 3, 3)]
    pipe = trained_pipe(tmp_path, rows, 6, 300, changes)
    texts = [record["generated_text"] for record in pipe("", num_return_sequences=200, max_new_tokens=6)]
    right = [text for text in texts if len(text) == 6 and text[:3].islower() and text[3:] == text[:3].upper()]
    assert len(right) > 180 and len(set(right)) > 50


def test_model_answers_at_the_right_length_within_any_budget(tmp_path):
    """The answer is the prompt in capitals. The longest ones need a second block."""
    tested = sorted(set(words(80, 1, 1, 6)))
    prompts = [word for word in words(3000, 0, 1, 6) if len(word) < 4 or word not in tested]
    dataset = Dataset.from_dict({"prompt": prompts, "completion": [word.upper() for word in prompts]})
    pipe = trained_pipe(tmp_path, dataset, 20, 600, answer_tokens=6)
    for budget in (3, 7, 12, 200):
        results = pipe(tested, max_new_tokens=budget, return_full_text=False, sampler="sampling")
        answers = [records[0]["generated_text"] for records in results]
        assert all(answers)
        assert sum(a == word.upper()[:budget] for a, word in zip(answers, tested, strict=True)) > 0.9 * len(tested)


def test_model_fills_gaps_from_the_context_on_their_right(tmp_path):
    """A line of 1 to 3 capitals is followed by a line with the small letter that decides it."""
    lines = {letter: letter.upper() * (index % 3 + 1) for index, letter in enumerate(LETTERS)}
    texts = ["".join(f"{lines[letter]}\n={letter}\n" for letter in word) for word in words(500, 0, 2, 2)]
    pipe = trained_pipe(tmp_path, Dataset.from_dict({"text": texts}), 24, 500, tasks="lines", max_gap_tokens=4)
    pairs = [(a, b) for a in LETTERS for b in LETTERS]
    results = pipe([f"<mask>\n={a}\n<mask>\n={b}\n" for a, b in pairs], sampler="sampling")
    assert sum(r[0]["fills"] == [lines[a], lines[b]] for r, (a, b) in zip(results, pairs, strict=True)) >= 33
