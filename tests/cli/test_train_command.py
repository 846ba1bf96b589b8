"""`klflow train` on pretrained parents, and what it tells its user."""

import json
import re
import shlex
from pathlib import Path

import pytest
import torch
import yaml
from huggingface_hub import ModelCard
from kit import STORIES, tiny_model
from training_kit import save_parent, word_tokenizer

from hf_klflow import KLFlowModel, KLFlowTrainer
from hf_klflow.cli import main, narration
from hf_klflow.training.preparation.duration import default_steps

IDS = torch.arange(5, 17).view(2, 6)
SMALL = "--hidden-size=32 --num-hidden-layers=1 --num-attention-heads=2 --max-length=24"


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    Path("stories.txt").write_text("\n".join(STORIES))

    def run(flags):
        code = main(["train", "--output-dir=run", "--json", "--bf16=false", *flags.split()])
        out, err = capsys.readouterr()
        assert code == 0, err
        return json.loads(out), err

    return run


@pytest.mark.parametrize("family", ["gpt2", "bert"])
@pytest.mark.parametrize("flags", ["", "--lora-rank=2"])
def test_parent_is_converted_resumed_and_reloaded(train, tokenizer, monkeypatch, family, flags):
    save_parent(Path("parent"), family, word_tokenizer(STORIES) if family == "bert" else tokenizer)
    models, save = [], KLFlowTrainer.save_model
    monkeypatch.setattr(KLFlowTrainer, "save_model", lambda t, *a, **k: models.append(t.model) or save(t, *a, **k))
    command = f"--model=parent --data=stories.txt --max-steps=4 --save-steps=2 {flags}"
    train(command)
    Path("run/checkpoint-4/trainer_state.json").unlink()
    assert "Resuming from run/checkpoint-2, after step 2." in train(f"{command} --resume")[1]
    logits = KLFlowModel.from_pretrained("run")(IDS).logits
    for model in (models[0], models[-1]):  # the unbroken run's, and the resumed one's
        torch.testing.assert_close(model.eval()(input_ids=IDS).logits, logits)
    assert (KLFlowModel.from_pretrained("parent")(IDS).logits - logits).abs().max() > 0.01
    card = ModelCard.load("run/README.md")
    assert (card.data.license, card.data.datasets) == ("mit", None)
    assert "Base model: `parent`" in card.text and "Data: `stories.txt`" in card.text


def test_given_tokenizer_is_padded_too_and_only_a_parent_takes_an_attention(train, tokenizer):
    tokenizer.save_pretrained("words")
    train(f"--data=stories.txt {SMALL} --tokenizer=words --max-steps=1")
    assert json.loads(Path("run/config.json").read_text())["vocab_size"] == 320 > len(tokenizer)
    assert main(["train", "--data=stories.txt", "--output-dir=b", "--model=run", "--attn-implementation=eager"]) != 0


def test_plain_command_learns_a_small_file_and_tells_the_story(train, capsys):
    pairs = {"Tom": "a ball", "Lily": "a red hat", "Sue": "the sea", "Ben": "an old box"}
    Path("pairs.csv").write_text("prompt,completion\n" + "".join(f"{a},{b}\n" for a, b in pairs.items()))
    result, err = train(f"--data=pairs.csv {SMALL}")
    assert result["steps"] == 300 and "Training for 300 steps: 300 passes over 4 examples." in err
    assert any(f"<|endoftext|>{prompt}⟦{answer}<|endoftext|>" in err for prompt, answer in pairs.items())
    assert "A sample, for 'Tom':\na ball\n" in err
    assert re.search(r"^step 50/300, loss \d\.\d+, [\d,]+ tokens/s, [\d.]+ GB, \d+:\d\d left$", err, re.MULTILINE)
    assert "{" not in err
    assert err.index("An example") < err.index("step 1/300") < err.index("A sample")
    assert json.loads(Path("run/config.json").read_text())["vocab_size"] == 320  # the tokenizer has fewer

    command = shlex.split(err.strip().splitlines()[-1])
    assert command == ["klflow", "generate", "Tom", "--model", "run"]
    assert main(["generate", *pairs, *command[3:], "--json"]) == 0
    assert [json.loads(line)["generated_text"] for line in capsys.readouterr().out.splitlines()] == [*pairs.values()]
    exec(re.search(r"```python\n(.*?)```", Path("run/README.md").read_text(), re.DOTALL)[1], {})
    assert capsys.readouterr().out.strip()


def test_terminal_gets_one_bar(train, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    Path("recipe.yaml").write_text("data: stories.txt\nper_device_train_batch_size: 500\nvocab_size: 280\nmax_steps: 3")
    result, err = train(f"recipe.yaml {SMALL}")
    assert result["steps"] == 3 and json.loads(Path("run/config.json").read_text())["vocab_size"] == 280
    assert (
        re.search(r"100% \|.*\| step 3/3, loss [\d.]+, .* GB, validation loss [\d.]+, 00:00 left", err)
        and "{" not in err
    )


def test_large_data_still_gets_three_epochs():
    config = tiny_model().config
    assert [default_steps(epoch, config, new=False) for epoch in (1, 7, 50, 1000)] == [150, 280, 300, 3000]


def test_example_shows_each_lane_and_hides_unscored_blanks(tokenizer):
    tom, found, cat = (tokenizer.encode(word)[0] for word in ("Tom", " found", " a"))
    example = {
        "input_ids": [tom, found, 0, 0, cat, 0, 0],
        "labels": [-100, found, 0, -100, cat, 0, -100],
        "step_ids": [0, 1, 2, 3, 1, 2, 3],
    }
    assert narration.render(example, tokenizer) == "Tom⟦ found<|endoftext|>⟧⟦ a<|endoftext|>⟧"


@pytest.mark.filterwarnings("ignore:lane_tokens is narrowed")
def test_h100_recipe_runs_on_a_tiny_parent_of_its_family(train, tokenizer):
    recipe = Path(__file__).parents[2] / "examples/recipes/convert/qwen3-1.7b.yaml"
    assert "Qwen3" in yaml.safe_load(recipe.read_text())["model"]
    save_parent(Path("parent"), "qwen3", tokenizer)
    small = "--data-config= --max-steps=2 --max-length=32 --per-device-train-batch-size=2 --dataloader-num-workers=0"
    assert train(f"{recipe} --model=parent --data=stories.txt {small}")[0]["steps"] == 2


def test_example_is_shown_with_its_filler_counted(tokenizer):
    given, learnt = tokenizer.encode("Tom"), [*tokenizer.encode(" found"), 0, 0, 0]
    example = {"input_ids": given + learnt, "labels": [-100] * len(given) + learnt}
    assert narration.render(example, tokenizer) == "Tom⟦ found<|endoftext|> ×3⟧"


@pytest.mark.parametrize("folder", ["--output-dir=~/keep", "recipe.yaml"])
@pytest.mark.parametrize("command", ["train", "distill"])
def test_resuming_in_a_folder_under_the_home_folder_keeps_the_run(train, tokenizer, monkeypatch, command, folder):
    monkeypatch.setenv("HOME", str(Path("home").resolve()))
    Path("recipe.yaml").write_text("output_dir: ~/keep")
    for part in (tiny_model(), tokenizer):
        part.save_pretrained("start")
    flags = [command, folder, "--model=start", "--data=stories.txt", "--max-steps=2", "--save-steps=1", "--bf16=false"]
    assert main(flags) == 0
    (witness := Path("home/keep/checkpoint-1/witness")).touch()
    weights = Path("home/keep/model.safetensors").read_bytes()
    assert main([*flags, "--resume", "--seed=1"]) == 0
    assert witness.exists()
    assert Path("home/keep/model.safetensors").read_bytes() == weights
