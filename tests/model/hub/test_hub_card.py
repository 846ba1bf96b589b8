import re

import pytest
from datasets import Dataset
from huggingface_hub import ModelCard
from kit import STORIES, make_trainer, tiny_model
from peft import LoraConfig
from stand_in_hub import metadata_errors
from transformers import pipeline

TEXTS = Dataset.from_dict({"text": STORIES})
PAIRS = Dataset.from_dict({"prompt": [text[:15] for text in STORIES], "completion": [text[15:30] for text in STORIES]})


def card_of(trainer, **metadata):
    trainer.train()
    trainer.save_model()
    trainer.create_model_card(**metadata)
    return ModelCard.load(f"{trainer.args.output_dir}/README.md")


def run_usage(card, capsys):
    capsys.readouterr()
    (usage,) = re.findall(r"^```python\n(.*?)^```$", card.text, re.DOTALL | re.MULTILINE)
    exec(usage, {})
    return capsys.readouterr().out


def test_card_has_metadata_settings_results_and_the_citation(tmp_path, tokenizer):
    options = {"learning_rate": 0.00036, "eval_strategy": "steps", "eval_steps": 4, "extra": {"eval_dataset": TEXTS}}
    trainer = make_trainer(tiny_model(), tmp_path, TEXTS, tokenizer, **options)
    card = card_of(trainer, license="mit", language="en", dataset_tags="owner/stories", tags="mine")
    assert metadata_errors(card.content) == []
    assert (card.data.license, card.data.language, card.data.datasets) == ("mit", "en", "owner/stories")
    assert {"kl-flow", "mine"} <= set(card.data.tags) and card.data.library_name == "transformers"
    rows = dict(re.findall(r"^\| `(.+)` \| `(.+)` \|$", card.text, re.MULTILINE))
    assert (rows["learning_rate"], rows["steps"], rows["hidden_size"], rows["optim"]) == ("0.00036", "4", "32", "muon")
    assert float(rows["eval_loss"]) == pytest.approx(trainer.evaluate()["eval_loss"], rel=1e-3)
    assert "Logit-KL Flow Matching" in card.text.partition("```bibtex")[2]


@pytest.mark.parametrize("kind", ["gaps", "answers", "adapter"])
def test_usage_on_the_card_runs(saved, tmp_path, capsys, kind):
    options = {"gaps": {"tasks": "continue,spans"}, "answers": {}, "adapter": {"extra": {"peft_config": LoraConfig()}}}
    trainer = make_trainer(saved, tmp_path / "run", PAIRS if kind == "answers" else TEXTS, **options[kind], max_steps=1)
    card = card_of(trainer)
    assert metadata_errors(card.content) == [] and card.data.base_model is None  # a folder is no Hub repository
    pipe = pipeline("kl-flow-generation", model=tmp_path / "run")
    expected = pipe("Hello" if kind == "answers" else "", return_full_text=False, seed=0)[0]["generated_text"]
    assert run_usage(card, capsys).startswith(f"{expected}\n")


def test_odd_names_stay_text(saved, tmp_path, capsys):
    odd = "a'\"`|<b>{{ 7 * 7 }}\n---\n```\n# [x](y)"
    trainer = make_trainer(saved, tmp_path / odd, TEXTS, max_steps=1)
    card = card_of(trainer, tags=[odd], finetuned_from=odd)
    assert odd in card.data.tags and card.data.base_model is None
    title, *sections = re.findall("^#.*", card.text, re.MULTILINE)
    assert title.startswith("# ```` a'\"`|<b>{{ 7 * 7 }}") and title.endswith("[x](y) ````")
    assert sections == ["## Use", "## Settings", "## Results", "## Citation"]
    assert run_usage(card, capsys)


@pytest.mark.parametrize("way", ["model", "pipeline", "save_pretrained"])
def test_pushed_copy_of_a_bundled_model_has_its_licence_unless_the_repository_has_a_card(hub, tmp_path, way):
    pipe = pipeline("kl-flow-generation")
    (tmp_path / "README.md").write_text("My notes")
    if way == "save_pretrained":
        pipe.save_pretrained(tmp_path, push_to_hub=True, repo_id="owner/copy")
    else:
        (pipe if way == "pipeline" else pipe.model).push_to_hub("owner/copy")
    card = hub.files("owner/copy")["README.md"].decode()
    assert ModelCard(card).data.license == "apache-2.0" and metadata_errors(card) == []
    assert (tmp_path / "README.md").read_text() == "My notes"
    if way == "model":
        hub.files("owner/copy")["README.md"] = b"---\nlicense: mit\n---\nMy card"
        pipe.model.generation_config.top_k = 3
        pipe.model.push_to_hub("owner/copy")
        assert b"My card" in hub.files("owner/copy")["README.md"]
