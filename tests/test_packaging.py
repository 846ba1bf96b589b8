import email
import json
import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from kit import STORIES, tiny_model

from hf_klflow.cli import main

ROOT = Path(__file__).parents[1]
# Runs the wheel's own `klflow` entry point, with the extras out of reach.
MAIN_JOB = """
import importlib.metadata, json, sys
site = sys.argv[1]
sys.path.insert(0, site)
sys.modules.update(dict.fromkeys(["evaluate", "sacrebleu", "rouge_score", "bert_score", "matplotlib"]))
sys.modules.update(dict.fromkeys(["gradio", "fastapi", "uvicorn", "openai", "lm_eval", "langchain_huggingface"]))
(installed,) = importlib.metadata.distributions(path=[site])
(script,) = installed.entry_points.select(group="console_scripts", name="klflow")
for command in json.loads(sys.argv[2]):
    assert script.load()(command) == 0
assert all(module.__file__.startswith(site) for name, module in sys.modules.items() if name.startswith("hf_klflow"))
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    source = folder / "source"  # a copy, because setuptools builds in place and reuses what an earlier build left
    for name in ("hf_klflow", "klflow_launcher", "tests", "examples"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    options = ["--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check", "--no-cache-dir"]
    subprocess.run([sys.executable, "-m", "pip", "wheel", "-q", *options, "-w", folder, source], check=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        yield archive


def test_wheel_holds_the_package_and_its_licence_and_nothing_else(wheel):
    names = set(wheel.namelist())
    modules = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("hf_klflow/**/*.py")}
    assert modules | {"hf_klflow/py.typed", "klflow_launcher/__init__.py", "klflow_launcher/flags.json"} <= names
    assert all(re.match(r"klflow_launcher/|hf_klflow(/|-.*\.dist-info/)", name) for name in names)
    assert any(name.endswith("licenses/LICENSE") for name in names)


def test_wheel_holds_the_bundled_model(wheel):
    files = ("config.json", "generation_config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json")
    assert {f"hf_klflow/assets/{model}/{name}" for name in files for model in ("stories", "lanes", "flow")} <= set(
        wheel.namelist()
    )
    assert {f"hf_klflow/assets/drafter/{name}" for name in ("config.json", "model.safetensors")} <= set(
        wheel.namelist()
    )
    adapter = ("adapter_config.json", "adapter_model.safetensors", "klflow/config.json", "klflow/prior.safetensors")
    assert {f"hf_klflow/assets/{model}/{name}" for name in adapter for model in ("infill", "chat")} <= set(
        wheel.namelist()
    )


def test_wheel_needs_eight_packages_and_leaves_the_rest_to_extras(wheel):
    metadata = email.message_from_bytes(wheel.read(next(n for n in wheel.namelist() if n.endswith("/METADATA"))))
    core = {re.match(r"[\w-]+", line)[0] for line in metadata.get_all("Requires-Dist") if "extra ==" not in line}
    assert core == {"torch", "transformers", "accelerate", "datasets", "peft", "pyyaml", "psutil", "charset-normalizer"}
    assert {"demo", "eval", "peft", "serve", "langchain", "harness"} <= set(metadata.get_all("Provides-Extra"))


def test_wheel_trains_and_generates_outside_the_checkout_without_extras(wheel, tmp_path):
    wheel.extractall(tmp_path / "site")
    (tmp_path / "stories.txt").write_text("\n".join(STORIES))
    shape = ["--hidden-size=32", "--num-hidden-layers=1", "--vocab-size=300", "--max-length=32"]
    commands = [
        ["train", "--data=stories.txt", "--output-dir=run", "--max-steps=2", *shape, "--json"],
        ["generate", "Tom found", "--model=run", "--json"],
    ]
    command = [sys.executable, "-c", MAIN_JOB, tmp_path / "site", json.dumps(commands)]
    child = subprocess.run(command, cwd=tmp_path, env={**os.environ, "PYTHONPATH": ""}, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
    trained, generated = map(json.loads, child.stdout.splitlines())
    assert trained["steps"] == 2 and isinstance(generated["generated_text"], str)


@pytest.mark.parametrize(
    ("module", "extra", "command"),
    [
        ("sacrebleu", "eval", ["eval", "seq2seq"]),
    ],
)
def test_missing_extra_gives_the_install_command(tmp_path, tokenizer, monkeypatch, capsys, module, extra, command):
    monkeypatch.chdir(tmp_path)
    for part in (tiny_model(), tokenizer):
        part.save_pretrained("model")
    Path("pairs.jsonl").write_text('{"prompt": "Tom", "completion": "found"}')
    monkeypatch.setitem(sys.modules, module, None)
    assert main([*command, "--model=model", "--data=pairs.jsonl"]) == 1
    assert re.search(rf"needs {module}.*pip install .*\[{extra}\]", capsys.readouterr().err)
