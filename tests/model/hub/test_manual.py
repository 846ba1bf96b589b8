"""Runs the code of the manual, page by page and in order, among small files that have the names it uses.

Python runs as written. `klflow` commands run with flags added that make them short. Commands that would take hours or
need a server are only parsed, and other tests cover them. It lives here because some pages use the Hub.
"""

import contextlib
import io
import json
import re
import shlex
import sys
import tomllib
from pathlib import Path

import datasets
import pytest
import transformers
from drafting_kit import random_drafter
from integrations.clients import served, write_tasks
from kit import STORIES, busy_model
from parents import tiny_parent

import hf_klflow
from hf_klflow import KLFlowPipeline, cli
from hf_klflow.cli import models as cli_models
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.text.layout import Layout

ROOT = Path(__file__).parents[3]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("model_cards/*.md"))]
SHORT = {
    "train": "--max-steps 1 --per-device-train-batch-size 2",
    "train-drafter": "--max-steps 1 --max-new-tokens 4 --answer-batch-size 2 --per-device-train-batch-size 2",
    "distill": "--max-steps 1 --per-device-train-batch-size 1 --tokens-per-step 32",
    "generate": "--max-new-tokens 8",
    "eval likelihood": "--num-draws 1",
    "eval generation": "--samples 2 --max-new-tokens 16",
    "eval seq2seq": "--limit 2",
    "eval infilling": "--samples 1",
    "eval judge": "--samples 1 --max-reply-tokens 2",
    "data": "",
}
CHAT_MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
SERVER = "http://127.0.0.1:8000/v1"  # code that names it gets a server on a free port
ONLY_PARSED = re.compile(r"^demo|^serve|--endpoint|recipes/(paper|infill)/")


def write_rows(path, rows):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


@pytest.fixture
def workplace(hub, tokenizer, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("examples").symlink_to(ROOT / "examples")
    texts = [{"text": text} for text in STORIES]
    pairs = [{"prompt": f"{number} {text[:9]}", "completion": text[9:24]} for number, text in enumerate(STORIES)]
    translations = [{"translation": {"de": row["prompt"], "en": row["completion"]}} for row in pairs]
    for folder, rows in (("stories", texts), ("STORIES", texts), ("MULTI30K", pairs), ("DOLLY", pairs)):
        for split, part in (("train", rows[4:]), ("validation", rows[:2]), ("test", rows[2:4])):
            write_rows(f"{folder}/{split}.jsonl", part)
    write_rows("prompts.jsonl", [{"prompt": text} for text in STORIES[:4]])
    write_rows("my-code/train.jsonl", texts[:4])
    write_rows("test.jsonl", pairs[:3])
    write_rows("news.jsonl", translations)
    write_rows("mbpp.jsonl", [{"task_id": 11, "text": "One.", "code": "x = 0\nx = 1", "test_list": ["assert x"]}])
    write_tasks(Path("tasks"))
    stream = datasets.Dataset.from_list(translations).to_iterable_dataset()
    load = datasets.load_dataset
    monkeypatch.setattr(
        datasets, "load_dataset", lambda path, *a, **k: load(path, *a, **k) if path == "json" else {"train": stream}
    )
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"def add(a, b):\n<mask>")))

    model = busy_model(max_position_embeddings=64, generation_defaults={"num_inference_steps": 2})
    Layout(64, 0, 0, gap_tokens=4).save_to(model.config)
    pipe = KLFlowPipeline(model, tokenizer)
    pipe.push_to_hub("owner/name")
    for name in ("my-model", "my-coder", "my-translator"):
        pipe.save_pretrained(name)
    monkeypatch.setattr(hf_klflow, "BUNDLED_INFILL_MODEL", "my-coder")  # it needs the real ModernBERT
    monkeypatch.setitem(BUNDLED, "bundled-infill", "my-coder")
    monkeypatch.setattr(hf_klflow, "BUNDLED_CHAT_MODEL", CHAT_MODEL)  # and this the real SmolLM2
    monkeypatch.setitem(BUNDLED, "bundled-chat", CHAT_MODEL)
    shape = {"vocab_size": 300, "hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    causal = transformers.LlamaForCausalLM(transformers.LlamaConfig(num_hidden_layers=1, **shape))
    tokenizer.chat_template = "{{ messages[-1]['content'] }}"
    for name in ("SCORER", "openai-community/gpt2", "HuggingFaceTB/SmolLM2-1.7B-Instruct", CHAT_MODEL):
        for part in (causal, tokenizer):
            part.save_pretrained(name)
    random_drafter(transformers.AutoModelForCausalLM.from_pretrained(CHAT_MODEL)).save_pretrained("my-drafter")
    for module in (hf_klflow, cli_models):
        monkeypatch.setattr(module, "BUNDLED_DRAFTER", "my-drafter")
    for part in (tiny_parent("roberta"), tokenizer):
        part.save_pretrained("answerdotai/ModernBERT-base")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    for name in ("roberta-large", "distilbert/distilbert-base-uncased"):
        transformers.BertModel(transformers.BertConfig(num_hidden_layers=17, **shape)).save_pretrained(name)
        transformers.BertTokenizer(vocab={word: n for n, word in enumerate(words)}).save_pretrained(name)


def run_command(line):
    words = shlex.split(line.partition(" < ")[0], comments=True)
    for word in words:
        assert not re.match(r"(examples|benchmarks|tools)/", word) or (ROOT / word).exists(), line
    if words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[0] == "pip":
        extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
        assert set(re.findall(r"\w+", words[-1])) <= set(extras)
    elif words[0] != "python":
        words = words[words.index("hf_klflow" if words[0] == "accelerate" else "klflow") + 1 :]
        if ONLY_PARSED.search(" ".join(words)):
            cli._parse(words)
        else:
            assert cli.main([*words, *SHORT[" ".join(words[: 1 + (words[0] == "eval")])].split()]) == 0, line


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text()], ids=lambda page: page.name)
def test_code_of_the_page_runs(page, workplace):
    blocks, names = re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE), {}
    assert blocks
    for language, code in blocks:
        if language == "python":
            with served("my-model") if SERVER in code else contextlib.nullcontext(SERVER) as address:
                exec(compile(code.replace(SERVER, address), page.name, "exec"), names)
        else:
            for line in code.replace("\\\n", " ").splitlines():
                run_command(line)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_of_the_page_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
