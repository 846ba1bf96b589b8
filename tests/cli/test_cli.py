import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from chat_kit import CHATML, with_trl_template
from kit import STORIES
from parents import tiny_parent
from transformers import AutoModel, pipeline

from hf_klflow import BUNDLED_MODEL
from hf_klflow.cli import main
from hf_klflow.cli.terminal import printable, wrap

SMALL = ["--hidden-size=16", "--num-hidden-layers=1", "--num-attention-heads=2", "--vocab-size=280", "--max-length=24"]
QUICK = ["--steps=3", "--max-new-tokens=12", "--seed=0"]


@pytest.fixture
def klflow(capsys):
    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def data(tmp_path):
    (tmp_path / "stories.txt").write_text("\n".join(STORIES))
    return tmp_path / "stories.txt"


@pytest.mark.parametrize("flags", [[], ["--streaming"], ["--preset=paper", "--optim=adamw_torch"]], ids=str)
def test_train_makes_a_tokenizer_and_a_model_that_generates(klflow, data, tmp_path, flags):
    code, out, _ = klflow(
        "train", "--data", data, "--output-dir", tmp_path / "run", "--max-steps=2", "--json", *SMALL, *flags
    )
    assert code == 0 and json.loads(out)["steps"] == 2 and json.loads(out)["eval_loss"] > 0
    code, out, _ = klflow("generate", "Tom 😀", "--model", tmp_path / "run", *QUICK)
    assert code == 0 and out.startswith("Tom 😀")


def test_flags_override_a_recipe_and_a_run_resumes_but_is_not_overwritten(klflow, data, tmp_path):
    recipe, folder = tmp_path / "recipe.yaml", tmp_path / "run"
    recipe.write_text(
        f"data: {data}\nmax_steps: 99\nlearning-rate: 1e-3\neval_strategy: no\nself_conditioning: false\nbf16: false\n"
        "tasks: {continue: 2, spans: 1}\nsample_prompts: [Tom]\n"
    )
    command = ["train", recipe, "--output-dir", folder, *SMALL, "--json"]
    assert klflow(*command, "--max-steps=2")[0] == 0
    saved = torch.load(folder / "training_args.bin", weights_only=False)
    assert (saved.max_steps, saved.learning_rate, saved.tasks, saved.bf16) == (
        2,
        0.001,
        {"continue": 2, "spans": 1},
        False,
    )
    assert not AutoModel.from_pretrained(folder).config.self_conditioning
    code, _, err = klflow(*command, "--max-steps=3")
    assert code == 1 and "already holds a run" in err
    assert json.loads(klflow(*command, "--max-steps=3", "--resume")[1])["steps"] == 3
    assert (folder / "checkpoint-2").exists()


@pytest.mark.parametrize(
    "recipe", sorted((Path(__file__).parents[2] / "examples/recipes").glob("*.yaml")), ids=lambda p: p.stem
)
def test_committed_recipe_runs(klflow, tmp_path, recipe):
    rows = [{"text": t} if "stories" in recipe.stem else {"prompt": t[:9], "completion": t[9:]} for t in STORIES]
    (tmp_path / "rows.json").write_text(json.dumps(rows))
    assert (
        klflow(
            "train", recipe, "--data", tmp_path / "rows.json", "--output-dir", tmp_path / "run", "--max-steps=1", *SMALL
        )[0]
        == 0
    )


def test_generate_prints_what_the_pipeline_returns(klflow, monkeypatch):
    prompts = ["Once upon a time", "Tom lost his <mask>.\r\n"]
    expected = pipeline("kl-flow-generation")(prompts, num_inference_steps=3, max_new_tokens=12, seed=0)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(prompts[1].encode())))
    lines = klflow("generate", prompts[0], "-", "--json", *QUICK)[1].splitlines()
    assert [json.loads(line) for line in lines] == [
        {"prompt": p, **r[0]} for p, r in zip(prompts, expected, strict=True)
    ]
    assert klflow("generate", prompts[0], *QUICK)[1].rstrip("\n") == expected[0][0]["generated_text"].rstrip("\n")


@pytest.mark.filterwarnings("ignore:This converted model")
def test_generate_asks_a_chat_model_and_says_when_nothing_is_new(klflow, tokenizer, tmp_path):
    with_trl_template(tokenizer, "qwen3", CHATML).save_pretrained(tmp_path)
    parent = tiny_parent(vocab_size=len(tokenizer), max_position_embeddings=128, eos_token_id=0)
    parent.save_pretrained(tmp_path)
    chat = [{"role": "system", "content": "Be"}, {"role": "user", "content": "Tom?"}]
    ids = tokenizer.apply_chat_template(chat, add_generation_prompt=True, enable_thinking=False, return_tensors="pt")
    reply = parent.generate(**ids, max_new_tokens=5, do_sample=False)[0, ids["input_ids"].shape[1] :]
    command = ["generate", "Tom?", "--model", tmp_path, "--top-k=1", "--max-new-tokens=5", "--dtype=float32"]
    _, out, err = klflow(*command, "--system=Be", '--chat-template-kwargs={"enable_thinking": false}', "--json")
    assert json.loads(out)["generated_text"] == tokenizer.decode(reply).lstrip() and "wrote nothing" not in err

    parent.generation_config.eos_token_id = list(range(len(tokenizer)))  # whatever it writes ends the text
    parent.save_pretrained(tmp_path)
    _, out, err = klflow(*command)
    assert out == "Tom?\n" and "wrote nothing" in err and "add --chat" in err
    _, out, err = klflow(*command, "--chat")
    assert out == "\n" and "wrote nothing" in err and "add --chat" not in err


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_terminal_shows_previews_and_then_the_text(klflow):
    reader, writer = os.openpty()
    with subprocess.Popen([sys.executable, "-m", "hf_klflow", "generate", "Once", *QUICK], stdout=writer) as process:
        assert process.wait() == 0
    shown = os.read(reader, 65536).decode().replace("\r\n", "\n")
    os.close(reader), os.close(writer)
    assert shown.count("\x1b[33mOnce") == 12  # one for each token
    assert shown.rpartition("\x1b[0m")[2] == klflow("generate", "Once", *QUICK)[1]


def test_previews_wrap_by_screen_cells_and_cannot_steer_the_terminal():
    assert wrap("abcde\n日本語", 4) == ["abcd", "e", "日本", "語"]
    assert printable("a\x1b[2J\rb\t\r\n") == "a\ufffd[2J\ufffdb\t\r\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("generate --sampler euler", "Unknown sampler 'euler'"),
        ("generate --steps 0", "num_inference_steps must be"),
        ("generate " + "~" * 900, "900 tokens"),
        ("generate --model ./nowhere", "no model folder ./nowhere"),
        ("generate --model nowhere", "not a folder"),
        ("generate --model .", "no config.json"),
        ("generate --model damaged", "damaged"),
        ("generate --tokenizer other", "trained with one of"),
        ("generate --chat-template-kwargs no", "must be a JSON object"),
        ("generate --device warp", "device 'warp'"),
        ("train --output-dir out", "--data is needed"),
        ("train --data missing.txt --output-dir out", "missing.txt"),
        ("train --data stories.txt --output-dir out --max-steps 0", "zero steps"),
        ("train --data stories.txt --output-dir out --streaming", "needs --max-steps"),
        ("train --data stories.txt --output-dir out --denoiser best", "Unknown denoiser"),
        ("train --data stories.txt --output-dir out --model bundled --hidden-size 8", "cannot be combined"),
        ("train --data stories.txt --output-dir stories.txt", "stories.txt"),
        ("train typo.yaml", "Did you mean max_steps"),
        ("train word.yaml", "max_steps cannot be 'many'"),
        ("train stories.txt", "not a recipe"),
        ("train absent.yaml", "no recipe"),
    ],
    ids=lambda value: value[:50],
)
def test_bad_input_gets_one_line_that_names_the_cause(klflow, data, tokenizer, monkeypatch, arguments, message):
    monkeypatch.chdir(data.parent)
    Path("typo.yaml").write_text("max_step: 3")
    Path("word.yaml").write_text("max_steps: many")
    tokenizer.save_pretrained("other")
    Path("damaged").mkdir()
    for name in ("config.json", "model.safetensors"):
        Path("damaged", name).write_bytes(Path(BUNDLED_MODEL, name).read_bytes()[:20_000])
    code, out, err = klflow(*arguments.split())
    assert (code, out) == (1, "") and message in err.splitlines()[-1] and "Traceback" not in err
    assert not Path("out").exists()
