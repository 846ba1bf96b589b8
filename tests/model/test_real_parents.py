"""DistilGPT2, DistilBERT, ModernBERT and SmolLM2 from the Hub."""

import json

import pytest
import torch
from transformers import AutoModelForCausalLM, AutoModelForMaskedLM, AutoTokenizer, BitsAndBytesConfig, pipeline

from hf_klflow import BUNDLED_CHAT_MODEL, BUNDLED_DRAFTER, BUNDLED_INFILL_MODEL, KLFlowDrafter, KLFlowModel
from hf_klflow.cli import main
from hf_klflow.demo.frames import frames
from hf_klflow.evaluation.timing import counting_calls

pytestmark = pytest.mark.xdist_group("real")
TEXT = "The cat sat on the mat, and the dog"


@pytest.mark.filterwarnings("ignore:This converted model")
def test_distilgpt2_keeps_its_logits_its_likelihood_and_its_greedy_text(download):
    folder = download("distilbert/distilgpt2")
    parent, model = AutoModelForCausalLM.from_pretrained(folder), KLFlowModel.from_language_model(folder)
    inputs = AutoTokenizer.from_pretrained(folder)(TEXT, return_tensors="pt")
    ids, options = inputs["input_ids"], {"max_new_tokens": 12, "do_sample": False}
    expected = parent(ids, labels=ids)
    torch.testing.assert_close(model(ids).logits, expected.logits, atol=1e-4, rtol=0)
    labels = ids.masked_fill(torch.arange(ids.shape[1]) < 1, -100)
    assert model.nll(ids, labels=labels).item() == pytest.approx(expected.loss.item() * (ids.shape[1] - 1), abs=1e-3)
    assert model.generate(**inputs, **options).equal(parent.generate(**inputs, **options))
    assert model.config.parent["license"] == "apache-2.0"


@pytest.mark.parametrize("name", ["distilbert/distilgpt2", "HuggingFaceTB/SmolLM2-135M-Instruct"])
def test_parent_in_8_bits_is_not_refused_for_its_rounding(download, name):
    folder = download(name)
    model = KLFlowModel.from_pretrained(folder, quantization_config=BitsAndBytesConfig(load_in_8bit=True))
    tokenizer = AutoTokenizer.from_pretrained(folder)
    ids = tokenizer("One, two, three, four,", return_tensors="pt")["input_ids"]
    assert tokenizer.decode(model(ids).logits[0, -1].argmax()) == " five"


def test_distilbert_keeps_its_logits_and_chooses_the_length_of_a_fill(download, capsys):
    folder = download("distilbert/distilbert-base-uncased")
    pipe = pipeline("kl-flow-generation", model=folder)
    ids = pipe.tokenizer(TEXT, return_tensors="pt")["input_ids"]
    expected = AutoModelForMaskedLM.from_pretrained(folder)(ids).logits
    for roles in (None, torch.zeros_like(ids)):
        torch.testing.assert_close(pipe.model(ids, role_ids=roles).logits, expected, atol=1e-4, rtol=0)
    text, options = "She was born in New <mask> City, in the <mask> of America.", {"max_gap_tokens": 4}
    [record] = pipe(text, **options)
    assert record["fills"][0] == "york" and len(record["fills"][1].split()) > 1
    assert list(frames(pipe, text, **options))[-1].result == record["generated_text"]
    assert main(["generate", text, f"--model={folder}", "--max-gap-tokens=4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fills"] == record["fills"]


def test_bundled_chat_answers_a_question_in_lanes(in_the_cache):
    in_the_cache("HuggingFaceTB/SmolLM2-135M-Instruct")
    pipe = pipeline("kl-flow-generation", model=BUNDLED_CHAT_MODEL)
    chat = [{"role": "user", "content": "Why is recycling important?"}]
    with counting_calls(pipe.model.backbone) as calls:
        answer = pipe(chat, seed=0)[0]["generated_text"][-1]["content"]
    assert "ecycling" in answer and "<|" not in answer
    assert len(pipe.tokenizer.encode(answer)) > 1.5 * len(calls)


def test_bundled_drafter_keeps_the_text_of_its_parent_in_fewer_calls(download):
    folder = download("HuggingFaceTB/SmolLM2-135M-Instruct")
    parent = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    chat = [{"role": "user", "content": "Write a Python function that adds two numbers."}]
    inputs = AutoTokenizer.from_pretrained(folder).apply_chat_template(
        chat, add_generation_prompt=True, return_tensors="pt"
    )
    drafter = KLFlowDrafter.from_pretrained(BUNDLED_DRAFTER)
    texts = []
    for options in ({}, {"custom_generate": drafter.speculate, "num_draft_tokens": 4}):
        torch.manual_seed(0)
        texts.append(parent.generate(**inputs, max_new_tokens=24, do_sample=True, temperature=0.7, **options))
    assert texts[0].equal(texts[1]) and drafter.last_run.tokens_per_call > 1.7


def test_bundled_infill_fills_english_and_python_in_a_few_calls(in_the_cache):
    in_the_cache("answerdotai/ModernBERT-base")
    pipe = pipeline("kl-flow-generation", model=BUNDLED_INFILL_MODEL)
    with counting_calls(pipe.model.backbone) as calls:
        assert pipe("We will meet again tomor<mask>.")[0]["fills"] == ["row"]
    assert len(calls) <= 8
    assert pipe("path = os.path.<mask>(folder, name)")[0]["fills"] == ["join"]
    assert pipe("for item in items:\n    if item not in seen:\n        seen.append(<mask>)")[0]["fills"] == ["item"]
    assert pipe("He opened the door and saw <mask>.")[0]["fills"][0].split()[-1] not in ("a", "the")
    code = "def count_vowels(text):\n<mask>\n    for letter in text:\n        if letter in 'aeiou':\n<mask>\n"
    [record] = pipe(code + "    return count", description="Count the vowels in a string.")
    assert record["fills"] == ["    count = 0", "            count += 1"]
