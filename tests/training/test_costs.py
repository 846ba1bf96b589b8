"""The estimates of a dry run and the figures in the logs, against what real steps take."""

import json
import shutil
from pathlib import Path

import datasets
import pytest
import torch
from kit import STORIES, tiny_model
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode
from training_kit import save_parent

from hf_klflow import KLFlowTrainer, KLFlowTrainingArguments
from hf_klflow.cli import main
from hf_klflow.training import costs, trainer
from hf_klflow.training.reports import throughput

RECIPES = Path(__file__).parents[2] / "examples/recipes/paper"
SMALL = "--data=stories.txt --hidden-size=32 --num-hidden-layers=1 --num-attention-heads=2 --max-length=24"


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    Path("stories.txt").write_text("\n".join(STORIES))

    def run(flags, code=0):
        found = main(["train", *flags.split(), "--output-dir=run", "--json"])
        out, err = capsys.readouterr()
        assert found == code, err
        return err if code else json.loads(out) | {"said": err}

    return run


def kept_bytes(model, batch, length, bf16):
    tokens, storages = torch.randint(300, (batch, length)), {}

    def keep(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor), torch.autocast("cpu", enabled=bf16):
        model.train()(tokens, labels=tokens)
    return sum(storage.nbytes() for storage in storages.values())


@pytest.mark.parametrize("bf16", [False, True])
def test_activations_are_what_autograd_keeps(bf16, tmp_path):
    shape = {"hidden_size": 128, "num_attention_heads": 2, "denoiser": "direct", "dropout": 0.1}
    models = [tiny_model(**shape, num_hidden_layers=layers, max_position_embeddings=64) for layers in (1, 2)]
    # Differences leave out what does not grow with both the layers and the tokens, such as the weights.
    one, two = (kept_bytes(model, 2, 64, bf16) - kept_bytes(model, 1, 64, bf16) for model in models)
    args = KLFlowTrainingArguments(tmp_path, per_device_train_batch_size=1)
    args.bf16 = bf16
    estimate = costs.RunShape(models[0], args, torch.device("cpu"), 64).activation_bytes()
    assert estimate == pytest.approx(two - one, rel=0.1)


@pytest.mark.parametrize("checkpointing", [False, True])
def test_flops_are_those_that_pytorch_counts(checkpointing):
    model = tiny_model(hidden_size=128, denoiser="direct", self_conditioning=False, max_position_embeddings=64).train()
    tokens = torch.randint(300, (2, 64))
    if checkpointing:  # in this form a layer is computed again to its end
        model.activation_checkpointing_enable({"use_reentrant": True})
    with FlopCounterMode(display=False) as counter, sdpa_kernel(SDPBackend.MATH):
        model(tokens, labels=tokens).loss.backward()
    assert 128 * costs.flops_per_token(model, 64, checkpointing) == pytest.approx(counter.get_total_flops(), rel=0.02)


@pytest.mark.parametrize("flags", [SMALL, "--data=stories.txt --model=parent --lora-rank=2 --max-length=24"])
def test_dry_run_writes_nothing_and_foretells_the_run(train, tokenizer, flags):
    save_parent(Path("parent"), "gpt2", tokenizer)
    flags += " --num-train-epochs=1 --per-device-train-batch-size=16 --validation-size=0 --bf16=false"
    before = set(Path().rglob("*"))
    plan = train(f"{flags} --dry-run")
    assert set(Path().rglob("*")) == before
    run = train(flags)
    assert (plan["steps"], plan["parameters"]) == (run["steps"], run["parameters"])
    weights = sum(path.stat().st_size for path in Path("run").rglob("*") if path.suffix in (".safetensors", ".pt"))
    assert plan["disk_gb"] * 1e9 == pytest.approx(weights, rel=0.1, abs=40_000)  # each file has a header
    assert "already holds a run" in train(f"{flags} --dry-run", code=1)
    shutil.move("run", "trained")
    assert train("--data=stories.txt --model=trained --dry-run")["parameters"] >= 0.9 * run["parameters"]


def test_dry_run_of_a_resumed_run_has_the_length_that_it_started_with(train):
    train(f"{SMALL} --max-steps=3")
    plan = train(f"{SMALL} --resume --dry-run")
    assert plan["steps"] == 3 and "would resume from run/checkpoint-3" in plan["said"]
    assert train(f"{SMALL} --resume --dry-run --max-steps=5")["steps"] == 5


def test_gpu_hours_follow_the_precision_the_recomputation_and_the_padding(train):
    def hours(flags):
        plan = train(f"{SMALL} --max-steps=1000 --dry-run --gpus=1 {flags}")
        return plan["gpu_hours"] / plan["tokens"]

    usual = hours("")
    assert hours("--bf16=false") == pytest.approx(usual * 989 / 67, rel=0.01, abs=0)
    assert 1.05 * usual < hours("--gradient-checkpointing") < 4 / 3 * usual
    assert hours("--per-device-train-batch-size=1") < 0.95 * usual  # a batch of one has no padding


def test_dry_run_counts_epochs_and_knows_this_machines_memory(train):
    plan = train(f"{SMALL} --num-train-epochs=7 --dry-run")
    assert plan["epochs"] == 7 and "--gpus N" in plan["said"] and "more than" not in plan["said"]
    assert "GB of this machine" in train(f"{SMALL} --per-device-train-batch-size=100000000 --dry-run")["said"]


def test_dry_run_names_a_starting_model_that_is_missing(train, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    assert "runs/base is not a folder" in train("--data=stories.txt --model=runs/base --dry-run", code=1)


def test_dry_run_of_the_largest_recipe_makes_no_weights(train, tokenizer):
    tokenizer.save_pretrained("words")
    plan = train(
        f"{RECIPES}/finefineweb-1.5b.yaml --data=stories.txt --tokenizer=words --vocab-size=50257 --dry-run --gpus=4"
    )
    assert (plan["parameters"], plan["steps"], plan["sequences_per_step"]) == (1_697_143_800, 76_294, 128)
    assert plan["memory_with_fsdp2_gb"] < plan["memory_gb"] < 80
    assert "35%" in plan["assumption"]


def test_dry_run_finds_a_bad_row_at_the_end_and_refuses_bad_flags(train, monkeypatch):
    monkeypatch.setattr("hf_klflow.cli.dry_run.SAMPLED_CHARACTERS", 100)
    Path("rows.jsonl").write_text("".join(json.dumps({"text": text}) + "\n" for text in STORIES) + "{broken\n")
    assert f"line {len(STORIES) + 1}" in train("--data=rows.jsonl --validation-size=0 --dry-run", code=1)
    assert "--gpus is for --dry-run" in train(f"{SMALL} --gpus=2", code=1)
    assert "--gpus" in train(f"{SMALL} --dry-run --gpus=0", code=1)


def test_logs_have_speed_memory_and_the_share_of_a_known_peak(tmp_path, monkeypatch):
    for module in (trainer, throughput):
        monkeypatch.setattr(module, "peak_flops", lambda device: 1e9)
    args = KLFlowTrainingArguments(tmp_path, max_steps=2, logging_steps=1, per_device_train_batch_size=2)
    run = KLFlowTrainer(tiny_model(), args, train_dataset=[{"input_ids": list(range(5, 21))}] * 4)
    run.train()
    for log in run.state.log_history[:2]:
        flops = log["tokens_per_second"] * costs.flops_per_token(run.model, 16)
        assert log["peak_flops_share"] == pytest.approx(flops / 1e9, rel=0.05, abs=1e-4)
        assert 0.2 < log["peak_memory_gb"] < 64


def test_running_out_of_memory_names_the_flags_that_help(train, monkeypatch):
    monkeypatch.setattr(KLFlowTrainer, "compute_loss", lambda *args, **kwargs: torch.empty(2**58))
    error = train(f"{SMALL} --max-steps=1", code=1)
    assert all(flag in error for flag in ("ran out of memory", "--per-device-train-batch-size", "--gradient-check"))
