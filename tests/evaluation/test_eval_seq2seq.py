import math

import jinja2
import pytest
import torch
from transformers import BertConfig, BertModel, BertTokenizer


def test_best_and_mean_come_from_each_references_samples(metric):
    result = metric("seq2seq").compute(
        predictions=[["a b c d e", "x y z"], ["", "p q r s"]], references=["a b c d e", "p q r s t u"]
    )
    short = 100 * math.exp(1 - 6 / 4)  # every n-gram is right, so BLEU is the brevity penalty
    assert (result["bleu_best"], result["bleu_mean"]) == pytest.approx(((100 + short) / 2, (100 + short) / 4))
    assert (result["rouge_l_best"], result["rouge_l_mean"]) == pytest.approx((90, 45))  # F1 of 1 and 2/3 is 0.8
    assert result["corpus_bleu"] == pytest.approx(100 * math.exp(1 - 11 / 5))  # the first samples alone
    assert result["empty"] == 1 and "bertscore_mean" not in result


def test_rouge_reads_any_alphabet(metric):
    result = metric("seq2seq").compute(predictions=["Кошка спит."], references=["кошка ест"])
    assert result["rouge_l_mean"] == pytest.approx(50)


@pytest.mark.parametrize(
    ("prediction", "reference", "score"),
    [
        ("किताब", "कुतुब", 0),
        ("मेरी किताब।", "तेरी किताब", 50),
        ("我喜欢猫。", "我喜欢狗。", 75),
        ("用GPT2写", "GPT2", 50),
        ("İyi gün", "iyi gece", 50),
        ("ㄅㄆ", "ㄅㄇ", 50),
    ],
)
def test_rouge_keeps_vowel_signs_in_words_and_counts_chinese_by_character(metric, prediction, reference, score):
    result = metric("seq2seq").compute(predictions=[prediction], references=[reference])
    assert result["rouge_l_mean"] == pytest.approx(score)


@pytest.mark.parametrize(
    ("predictions", "references", "message"),
    [([["a"], ["a", "b"]], ["a", "b"], "same number of samples"), (["a"], ["a", "b"], "number of predictions")],
)
def test_uneven_inputs_are_refused(metric, predictions, references, message):
    with pytest.raises(ValueError, match=message):
        metric("seq2seq").compute(predictions=predictions, references=references)


@pytest.fixture
def encoder():
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "cat", "dog", "ran"]
    torch.manual_seed(0)
    shape = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    model = BertModel(BertConfig(vocab_size=9, max_position_embeddings=16, **shape)).eval()
    return model, BertTokenizer(vocab={word: index for index, word in enumerate(words)})


def test_bertscore_is_greedy_matching_of_embeddings_and_zero_for_an_empty_sample(metric, encoder, saved):
    model, tokenizer = encoder
    sample, reference = (
        torch.nn.functional.normalize(model(**tokenizer(text, return_tensors="pt"))[0][0], dim=-1)
        for text in ("a dog", "a cat ran")
    )
    cosines = sample @ reference.T
    precision, recall = cosines.amax(1)[1:-1].mean().item(), cosines.amax(0)[1:-1].mean().item()
    expected = 200 * precision * recall / (precision + recall)
    result = metric("seq2seq").compute(
        predictions=[["a dog", ""]], references=["a cat ran"], bertscore_model=saved(encoder)
    )
    assert (result["bertscore_best"], result["bertscore_mean"]) == pytest.approx((expected, expected / 2), abs=1e-3)


def test_the_command_scores_the_pipelines_answers(klflow_eval, metric, make_flow, encoder, saved, jsonl):
    pipe, prompts = make_flow(answer_tokens=6), ["Hi <mask>", "a prompt that is longer than the model"]
    outputs = pipe(prompts, seed=0, num_return_sequences=5, return_full_text=False, gap_marker=None, truncation=True)
    references = [records[3]["generated_text"] for records in outputs]
    data = jsonl([{"prompt": prompt, "completion": text} for prompt, text in zip(prompts, references, strict=True)])
    command = ["seq2seq", "--model", saved(pipe), "--data", data]
    report = klflow_eval(*command, "--bertscore-model", saved(encoder, "encoder"), "--json")
    [row] = report["results"]
    assert (row["bleu_best"], row["bertscore_best"], row["prompts_cut"]) == pytest.approx((100, 100, 1))
    assert row["bleu_mean"] < 50 and report["settings"]["bertscore_num_layers"] == 2
    assert "looking at the reference" in klflow_eval(*command)


def test_the_command_refuses_plain_text(klflow_eval, jsonl):
    assert "--prompt-column" in klflow_eval("seq2seq", "--data", jsonl([{"text": "Hi."}]), fails=True)


@pytest.mark.filterwarnings("ignore:This converted model")
@pytest.mark.parametrize("measure", [["seq2seq", "--samples=1", "--max-new-tokens=2"], ["likelihood"]])
def test_pairs_reach_an_untrained_chat_parent_through_its_template(klflow_eval, make_llama, saved, jsonl, measure):
    parent, tokenizer = make_llama()
    tokenizer.chat_template = "{% if messages[0].content == 'Why?' %}{{ raise_exception('It was asked.') }}{% endif %}"
    flags = ["--model", saved((parent, tokenizer)), "--data", jsonl([{"prompt": "Why?", "completion": "So."}])]
    with pytest.raises(jinja2.TemplateError, match="It was asked"):
        klflow_eval(*measure, *flags)
