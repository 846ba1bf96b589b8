import json
import math
import sys

import pytest
import torch
from parents import converted
from peft import LoraConfig, get_peft_model
from transformers import AutoModel, AutoTokenizer, pipeline

from hf_klflow.evaluation import draw_frontiers, load, perplexity_at_entropy
from hf_klflow.evaluation.generating import Input, generate


@pytest.fixture
def score(metric, make_llama):
    scorer = make_llama()
    return lambda texts, **options: metric("generation").compute(
        predictions=texts, **{"scorer": scorer, "tokenizer": scorer[1], **options}
    )


def summed_loss(model, ids, given=1):
    """transformers' own loss of all but the first `given` tokens."""
    labels = torch.tensor([[-100] * given + ids[given:]])
    return model(torch.tensor([ids]), labels=labels).loss.item() * (len(ids) - given)


def test_perplexity_is_the_scorers_own_loss_over_all_tokens(score, make_llama):
    model, tokenizer = make_llama()
    short, long = (summed_loss(model, [256, *tokenizer.encode(text)]) for text in ("Hi.", "Tom ran home."))
    result = score(["Hi.", "Tom ran home."])
    rate = (short + long) / 16
    assert result["perplexity"] == pytest.approx(math.exp(rate), rel=1e-4)
    # With two documents the residuals are equal and opposite, so the error of the ratio is 2 |residual| / tokens.
    assert result["perplexity_se"] == pytest.approx(math.exp(rate) * 2 * abs(short - 3 * rate) / 16, rel=1e-2)


def test_a_text_longer_than_the_scorer_is_scored_in_overlapping_windows(score, make_llama):
    model, tokenizer = scorer = make_llama(length=8)
    ids = [256, *tokenizer.encode("abcdefghij")]
    expected = (summed_loss(model, ids[:8]) + summed_loss(model, ids[4:], given=4)) / 10
    assert score(["abcdefghij"], scorer=scorer)["perplexity"] == pytest.approx(math.exp(expected), rel=1e-4)


def test_entropy_and_repetition_are_averaged_over_samples(score):
    result = score(["aaaaaa", "abcd"])
    assert (result["entropy"], result["entropy_se"]) == pytest.approx((math.log(4) / 2, math.log(4) / 2))
    assert result["repetition"] == pytest.approx((3 / 4 + 0) / 2)


def test_empty_samples_are_counted_and_lower_the_entropy(score):
    result = score(["abcd", "", " \n"])
    assert (result["empty"], result["entropy"]) == (2, pytest.approx(math.log(4) / 3))
    assert result["perplexity"] == score(["abcd"])["perplexity"]
    assert score([""])["perplexity"] is None


def test_real_text_is_cut_from_its_start_to_whole_characters(score):
    assert score(["abcdefgh", "abcé"], max_tokens=4) == score(["abcd", "abc"])


def test_examples_can_be_added_one_batch_at_a_time(score, metric, make_llama):
    module, scorer = metric("generation"), make_llama()
    module.add(prediction="One.")
    module.add_batch(predictions=["Two.", "Three."])
    assert module.compute(scorer=scorer, tokenizer=scorer[1]) == score(["One.", "Two.", "Three."])


def test_a_work_list_gives_what_the_pipeline_gives(make_flow):
    pipe, work = make_flow(), [Input("")] * 3
    whole = [[record["generated_text"] for record in records] for records in pipe([""] * 3, seed=5)]
    assert generate(pipe, work, 5, batch_size=2) == whole
    assert whole[0] != whole[1]


POINTS = [{"entropy": e, "perplexity": p} for e, p in [(4, 40), (3, 10), (3.5, 90), (2.5, 12), (0, None)]]


@pytest.mark.parametrize(("entropy", "expected"), [(3.5, 20), (4, 40), (2.6, 10), (4.1, None), (2.4, None)])
def test_the_frontier_skips_beaten_settings_and_never_extrapolates(entropy, expected):
    assert perplexity_at_entropy(POINTS, entropy) == pytest.approx(expected)


def test_the_picture_names_each_frontier_and_real_text(tmp_path):
    draw_frontiers({"ours": POINTS, "theirs": POINTS[:1]}, tmp_path / "f.svg", real_text=POINTS[1])
    assert all(f"<!-- {label} -->" in (tmp_path / "f.svg").read_text() for label in ("ours", "theirs", "real text"))


@pytest.fixture
def command(make_flow, make_llama, saved, jsonl):
    data = jsonl([{"text": "abcdefghijklmnopqrstuvwxyz"}] * 3)
    models = ["--model", saved(make_flow()), "--scorer", saved(make_llama(), "scorer")]
    return ["generation", *models, "--data", data, "--samples", 3]


@pytest.mark.filterwarnings("ignore:This model was not trained on lanes")
def test_a_parents_long_context_is_not_the_length_of_a_sample(klflow_eval, make_llama, saved, jsonl):
    scorer = make_llama()
    model = converted(vocab_size=258, max_position_embeddings=8192, num_hidden_layers=1)
    flags = ["--model", saved((model, scorer[1])), "--scorer", saved(scorer, "scorer"), "--samples", 1, "--json"]
    flags += ["--data", jsonl([{"text": "a" * 999}]), "--tokens-per-step", 16]
    for more, length in (([], 256), (["--min-new-tokens", 260], 260)):
        report = klflow_eval("generation", *flags, *more)
        assert report["settings"]["generation"]["max_new_tokens"] == report["results"][0]["mean_tokens"] == length


def test_a_sweep_draws_its_frontier_and_saves_the_best_setting(klflow_eval, command, tmp_path):
    sweep = ["--steps", 1, 3, "--temperature", 0.5, 2, "--min-entropy", 1, "--save-best", "--plot", tmp_path / "f.png"]
    real, *rows = klflow_eval(*command, *sweep, "--max-new-tokens", 9, "--json")["results"]
    assert real["entropy"] == pytest.approx(math.log(9))
    assert [(row["num_inference_steps"], row["temperature"]) for row in rows] == [(1, 0.5), (1, 2), (3, 0.5), (3, 2)]
    best = min(rows, key=lambda row: row["perplexity"])
    config = json.loads((tmp_path / "model" / "generation_config.json").read_text())
    assert best["best"] and config["max_new_tokens"] is None
    assert (config["num_inference_steps"], config["temperature"]) == (best["num_inference_steps"], best["temperature"])
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:This model was not trained")
@pytest.mark.parametrize("flag", ["--steps", "--lane-tokens"])
def test_a_sweep_of_lane_widths_names_and_saves_them(klflow_eval, command, tmp_path, flag):
    sweep = ["--sampler", "lanes", "--tokens-per-step", 2, flag, 2, 5, "--repetition-penalty", 1.5, "--min-entropy", 0]
    _, *rows = klflow_eval(*command, *sweep, "--save-best", "--plot", tmp_path / "f.svg", "--json")["results"]
    assert [row["lane_tokens"] for row in rows] == [2, 5] and "2 lanes of 5 tokens" in (tmp_path / "f.svg").read_text()
    config = json.loads((tmp_path / "model" / "generation_config.json").read_text())
    best = min(rows, key=lambda row: row["perplexity"])
    assert (config["lane_tokens"], config["repetition_penalty"]) == (best["lane_tokens"], 1.5)


def test_nothing_is_saved_when_no_setting_reaches_the_floor(klflow_eval, command, tmp_path, caplog):
    before = (config := tmp_path / "model" / "generation_config.json").read_text()
    table = klflow_eval(*command, "--steps", 1, "--min-entropy", 9, "--save-best")
    assert config.read_text() == before and "Nothing was saved" in caplog.text
    assert all(word in table for word in ("perplexity", "entropy", "repetition", "real", "scorer=", "seed=0"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--save-best"], "needs --min-entropy"),
        (["--plot", "f.doc"], "must end in"),
        (["--plot", "no/such/f.png"], "no/such"),
        (["--steps", 4, 0], "num_inference_steps"),
        (["--scorer", "./missing"], "no scorer folder"),
    ],
)
def test_a_bad_flag_is_named(klflow_eval, command, flags, message):
    assert message in klflow_eval(*command, *flags, fails=True)


def test_a_missing_library_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "evaluate", None)
    with pytest.raises(ImportError, match=r'needs evaluate.*pip install "\.\[eval\]"'):
        load("generation")


def test_an_unknown_metric_or_a_bare_string_is_refused(score):
    with pytest.raises(ValueError, match="Choose from likelihood, generation, seq2seq, infilling, judge"):
        load("bleu")
    with pytest.raises(TypeError, match="must be a list"):
        score("One text.")


def test_the_best_setting_reaches_an_adapter(klflow_eval, command, tmp_path):
    adapter = tmp_path / "lora"
    get_peft_model(AutoModel.from_pretrained(tmp_path / "model"), LoraConfig()).save_pretrained(adapter)
    AutoTokenizer.from_pretrained(tmp_path / "model").save_pretrained(adapter)
    klflow_eval(*command, "--model", adapter, "--steps", 3, "--min-entropy", 0, "--save-best")
    assert pipeline("kl-flow-generation", model=adapter).generation_config.num_inference_steps == 3
