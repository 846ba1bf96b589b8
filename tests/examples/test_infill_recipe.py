"""The recipe of `bundled-infill`, on a tiny parent."""

import json
import runpy
from pathlib import Path
from random import Random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kit import STORIES
from parents import tiny_parent
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file
from transformers import pipeline

from hf_klflow.network.cpu.int8 import int8_is_available

RECIPES = Path(__file__).parents[2] / "examples/recipes"
CODE = "def f(x):\r\n\tif x:\r\n\t\treturn x + 1\r\n\treturn 0"


@pytest.fixture(scope="module")
def canvases():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(RECIPES / "infill")
        yield runpy.run_path(str(RECIPES / "infill/canvases.py"))


@given(st.integers(0, 9999))
def test_gaps_and_fills_make_up_their_source(canvases, seed):
    def joined(description, pieces, fills):
        return "".join(piece + fill for piece, fill in zip(pieces, [*fills, ""], strict=True))

    assert joined(*canvases["english_gaps"](STORIES[:3], Random(seed), 4)) in " ".join(STORIES[:3])
    exec(joined(*canvases["code_gaps"](canvases["Function"]("", CODE), Random(seed), 4)), names := {})
    assert (names["f"](0), names["f"](2)) == (0, 3)


def test_only_the_training_problems_of_mbpp_are_read(tmp_path):
    rows = [{"task_id": number, "text": str(number), "code": CODE} for number in (1, 11, 510, 511, 600, 601, 974)]
    (tmp_path / "mbpp.jsonl").write_text("\n".join(map(json.dumps, rows)))
    functions = runpy.run_path(str(RECIPES / "infill/sources.py"))["mbpp_functions"](tmp_path / "mbpp.jsonl")
    assert [function.description for function in functions] == ["601", "974"]


@pytest.mark.skipif(not int8_is_available(), reason="this processor has no int8 kernels")
def test_int8_training_follows_the_float32_gradient():
    model = get_peft_model(tiny_parent(), LoraConfig(r=2, target_modules="all-linear", init_lora_weights=False))
    ids = torch.randint(300, (4, 24))

    def gradient():
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        return torch.cat([part.flatten() for part in torch.autograd.grad(model(ids, labels=ids).loss, weights)])

    exact = gradient()
    runpy.run_path(str(RECIPES / "int8_lora.py"))["use_int8"](model)
    assert 0 < (gradient() - exact).norm() < 0.25 * exact.norm()


def test_recipe_makes_an_adapter_that_fills_gaps_and_can_learn_on(canvases, tokenizer, tmp_path):
    tokenizer.sep_token = tokenizer.eos_token
    for part in (tiny_parent("modernbert", max_position_embeddings=512), tokenizer):
        part.save_pretrained(tmp_path / "parent")
    (tmp_path / "mbpp.jsonl").write_text(json.dumps({"task_id": 601, "text": "Add one.", "code": CODE}))
    (tmp_path / "texts.jsonl").write_text("\n".join(json.dumps({"text": text}) for text in STORIES))
    (tmp_path / "functions.json").write_text(json.dumps([["Nothing.", "def g():\n    pass"]]))
    paths = {"model": "parent", "mbpp": "mbpp.jsonl", "news": "texts.jsonl", "answers": "texts.jsonl"}
    flags = [f"--{name}={tmp_path / path}" for name, path in {**paths, "functions": "functions.json"}.items()]
    train = runpy.run_path(str(RECIPES / "infill/train.py"))["main"]
    train([*flags, "--tokens=1500", f"--output-dir={tmp_path}/first"])
    more = [f"--adapter={tmp_path}/first", "--seed=1", "--frozen-layers=1"]
    train([*flags, "--tokens=1500", f"--output-dir={tmp_path}/second", *more])
    first, second = (load_file(tmp_path / name / "adapter_model.safetensors") for name in ("first", "second"))
    for layer, frozen in ((".layers.0.", True), (".layers.1.", False)):
        assert {first[name].equal(second[name]) for name in first if layer in name} == {frozen}
    pipe = pipeline("kl-flow-generation", model=str(tmp_path / "second"))
    assert pipe.model.config.canvas_layout["drops_filler"] and pipe.generation_config.sampler == "confident"
    assert len(pipe("def f(x):\n<mask>", description="Add one.")[0]["fills"]) == 1
