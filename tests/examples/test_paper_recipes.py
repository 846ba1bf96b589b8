from pathlib import Path

import pytest
import yaml
from accelerate.commands.config.config_args import load_config_from_file
from accelerate.commands.launch import _validate_launch_command, launch_command_parser
from accelerate.utils.launch import prepare_multi_gpu_env
from datasets import Dataset
from kit import STORIES, tiny_model
from transformers import pipeline

from hf_klflow import KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.cli import main

ROOT = Path(__file__).parents[2]
RECIPES, LAUNCHERS = ROOT / "examples/recipes/paper", ROOT / "examples/accelerate"
WEB_PAGE = {
    **dict.fromkeys(["url", "date", "file_path", "dump", "global_id", "lang", "domain"], "x"),
    **{"language_score": 0.9, "token_count": 12},
}
# Each dataset's columns, as the Hub has them.
ROWS = {
    "roneneldan/TinyStories": lambda text: {"text": text},
    "m-a-p/FineFineWeb": lambda text: {**WEB_PAGE, "text": text},
    "MBZUAI/LaMini-instruction": lambda text: {"instruction": text, "response": text[:9], "instruction_source": "p3"},
    "wmt/wmt14": lambda text: {"translation": {"de": text.upper(), "en": text[:9]}},
    "jtatman/python-code-dataset-500k": lambda text: {
        "output": f"```python\ndef f():\n    x = {len(text)}\n    return x\n```",
        "instruction": text,
        "system": "You write Python.",
    },
}
SHRUNK = [
    "--max-steps=2",
    "--max-length=64",
    "--per-device-train-batch-size=2",
    "--gradient-accumulation-steps=2",
    "--validation-size=2",
]


def settings(name):
    return yaml.safe_load((RECIPES / f"{name}.yaml").read_text())


def run_shrunk(name, tokenizer, *flags):
    """Runs a recipe in the current folder, and returns a pipeline for its model."""
    recipe = settings(name)
    Dataset.from_list([ROWS[recipe["data"]](text) for text in STORIES]).to_parquet("rows.parquet")
    if "model" not in recipe:
        tokenizer.save_pretrained("tokenizer")
        flags += ("--tokenizer=tokenizer", "--hidden-size=32", "--num-hidden-layers=1", "--num-attention-heads=2")
    assert main(["train", str(RECIPES / f"{name}.yaml"), "--data=rows.parquet", "--data-config=", *SHRUNK, *flags]) == 0
    return pipeline("kl-flow-generation", model=recipe["output_dir"], max_new_tokens=4, seed=0)


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")  # so that what the bf16 runs set here is undone


@pytest.mark.parametrize("name", ["tinystories-150m", "finefineweb-150m"])
def test_pretraining_recipe_trains_the_model_as_published(name, tokenizer):
    pipe = run_shrunk(name, tokenizer)
    config, generation = pipe.model.config, pipe.model.generation_config
    assert (config.denoiser, config.dropout, config.beta, config.time_conditioning) == ("direct", 0.1, 0.01, "adaln")
    assert 0.3 < generation.switch_time < config.max_flow_time < 0.4  # the tokenizer is small
    assert (generation.sampler, generation.top_k, generation.tokens_per_step) == ("hybrid", 1, 1)
    assert pipe("Tom")[0]["generated_text"].startswith("Tom")


def test_conditional_recipes_start_from_the_large_pretrained_model(tokenizer):
    pretrained = run_shrunk("finefineweb-1.5b", tokenizer).model.lm_head.weight
    for name in ("lamini", "wmt14-de-en", "python-infilling"):
        pipe = run_shrunk(name, tokenizer)
        assert 0 < (pipe.model.lm_head.weight - pretrained).abs().max() < 0.002  # two steps of AdamW at 0.00036
        config, generation = pipe.model.config, pipe.model.generation_config
        assert config.dropout == 0.1 and config.max_flow_time < 0.4
        assert (generation.sampler, generation.time_schedule, generation.tokens_per_step) == ("hybrid", "log", 1)
        if name == "python-infilling":
            assert len(pipe("def f():\n<mask>\n    return x", description="Add.")[0]["fills"]) == 1
        else:  # the slot fits the short column, so the two were not swapped
            assert 1 < pipe.model.config.canvas_layout["answer_tokens"] <= 11


def test_one_flag_switches_a_recipe_to_the_default_method(tokenizer):
    config = run_shrunk("tinystories-150m", tokenizer, "--preset=150m").model.config
    assert (config.denoiser, config.self_conditioning) == ("posterior", True) and config.max_flow_time < 0.4


def test_recipes_on_four_gpus_have_the_papers_lengths_and_token_counts():
    found = {}
    for path in RECIPES.glob("*.yaml"):
        recipe = settings(path.stem)
        sequences = 4 * recipe["per_device_train_batch_size"] * recipe["gradient_accumulation_steps"]
        found[path.stem] = recipe["max_length"], round(recipe["max_steps"] * sequences * recipe["max_length"] / 1e9, 2)
    assert found == {
        **dict.fromkeys(["tinystories-150m", "lamini", "wmt14-de-en"], (512, 4)),
        **dict.fromkeys(["finefineweb-150m", "finefineweb-1.5b"], (1024, 10)),
        "python-infilling": (1024, 4),  # the paper gives no count for this one
    }


@pytest.mark.parametrize("path", sorted(RECIPES.glob("*.yaml")), ids=lambda path: path.stem)
def test_recipe_has_the_authors_batch_rates_and_schedule(path):
    recipe = settings(path.stem)
    assert 4 * recipe["per_device_train_batch_size"] * recipe["gradient_accumulation_steps"] == 128
    given = {name: value for name, value in recipe.items() if hasattr(KLFlowTrainingArguments, name)}
    trainer = KLFlowTrainer(tiny_model(), KLFlowTrainingArguments(**given | {"bf16": False}))
    groups, steps = trainer.create_optimizer().param_groups, recipe["max_steps"]
    assert {(group["muon"], group["lr"], group["weight_decay"]) for group in groups} == {
        (True, 0.002, 0),
        (False, 0.00036, 0),
    }
    share = trainer.create_scheduler(steps).lr_lambdas[0]
    assert [share(step) for step in (0, steps - 1000, steps - 250, steps)] == [1, 1, 0.25, 0]


@pytest.mark.parametrize(
    ("name", "kind", "machines"),
    [("ddp-4gpu", "MULTI_GPU", 1), ("fsdp2-4gpu", "FSDP", 1), ("ddp-2nodes", "MULTI_GPU", 2)],
)
def test_accelerate_reads_each_launch_config(name, kind, machines):
    path = str(LAUNCHERS / f"{name}.yaml")
    config = load_config_from_file(path)
    assert (config.distributed_type, config.num_machines, config.num_processes) == (kind, machines, 4 * machines)
    command = ["--config_file", path, "--machine_rank=0", "--main_process_ip=127.0.0.1", "-m", "hf_klflow", "train"]
    args = _validate_launch_command(launch_command_parser().parse_args(command))[0]
    assert (args.module, args.mixed_precision, args.use_fsdp) == (True, "bf16", kind == "FSDP")
    if machines > 1:
        prepare_multi_gpu_env(args)
        assert (args.nnodes, args.nproc_per_node) == ("2", "4")
    if kind == "FSDP":
        assert (args.fsdp_version, args.fsdp_transformer_layer_cls_to_wrap) == (2, None)
