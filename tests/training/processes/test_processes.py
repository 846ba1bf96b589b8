"""Two real CPU processes under `accelerate launch`, beside one process doing the same."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import two_ranks
from transformers import AutoModel

pytestmark = pytest.mark.xdist_group("processes")
WAYS = ("ddp", "fsdp")


def launch(job, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    # --multi_gpu is Accelerate's name for starting local processes through torchrun; it needs no GPU.
    command = [sys.executable, "-m", "accelerate.commands.launch", "--multi_gpu", "--num_processes=2"]
    command += ["--main_process_ip=127.0.0.1", f"--main_process_port={port}", two_ranks.__file__, job, str(folder)]
    paths = os.pathsep.join(str(Path(__file__).parents[up]) for up in (2, 3))  # this checkout's tests and package
    env = {**os.environ, "PYTHONPATH": paths, "CUDA_VISIBLE_DEVICES": ""}
    if sys.platform == "linux":
        env["GLOO_SOCKET_IFNAME"] = "lo"
    return subprocess.run(command, env=env, capture_output=True, text=True, timeout=400)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("processes")


@pytest.fixture(scope="module")
def alone(folder):
    two_ranks.TEXTS.to_json(folder / "texts.jsonl")
    return two_ranks.train(folder / "model", 1, **two_ranks.SAVING)


@pytest.fixture(scope="module")
def ranks(folder, alone):
    killed = launch("die", folder)
    half_saved = {path.name for path in (folder / "killed/checkpoint-4").iterdir()}
    assert killed.returncode and "model.safetensors" in half_saved and "optimizer.pt" not in half_saved
    run = launch("all", folder)
    assert run.returncode == 0, run.stderr[-6000:]
    return [torch.load(folder / f"rank{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("way", WAYS)
def test_gradients_equal_those_of_one_process(ranks, alone, way):
    torch.testing.assert_close(ranks[0][way]["grads"], alone["grads"], atol=1e-5, rtol=1e-4)
    assert ranks[0][way]["sharded"] == (len(alone["grads"]) if way == "fsdp" else 0)


@pytest.mark.parametrize("way", WAYS)
def test_processes_draw_different_noise_and_end_with_the_same_weights(ranks, folder, way):
    first, second = (rank[way] for rank in ranks)
    assert len(first["seeds"]) > 20 and not set(first["seeds"]) & set(second["seeds"])
    torch.testing.assert_close(first["weights"], second["weights"], atol=0, rtol=0)
    torch.testing.assert_close(AutoModel.from_pretrained(folder / way).state_dict(), first["weights"], atol=0, rtol=0)


@pytest.mark.parametrize("way", WAYS)
def test_validation_counts_each_row_once(ranks, folder, way):
    options = {"tasks": "continue,spans", "eval_bound_draws": 1}
    metrics = two_ranks.make_trainer(str(folder / way), folder, None, **options).evaluate(
        two_ranks.TEXTS.select(range(9))
    )
    assert ranks[0][way]["metrics"] == pytest.approx(
        {name: metrics[name] for name in ranks[0][way]["metrics"]}, rel=1e-4
    )


def test_run_killed_during_a_save_resumes_from_its_last_whole_checkpoint(ranks):
    assert ranks[0]["resumed"]["seeds"] == ranks[0]["ddp"]["seeds"][8:]  # all but the first two steps
    torch.testing.assert_close(ranks[0]["resumed"]["weights"], ranks[0]["ddp"]["weights"], atol=0, rtol=0)


def test_sharded_run_resumes_with_both_optimizers_and_writes_samples(ranks, folder):
    torch.testing.assert_close(ranks[0]["fsdp_resumed"]["weights"], ranks[0]["fsdp"]["weights"])
    assert (folder / "fsdp/samples.jsonl").read_text().count("\n") == 1


@pytest.mark.parametrize("family", two_ranks.FAMILIES[1:])
def test_converted_model_gets_the_gradient_of_one_process_and_saves_whole(ranks, folder, family):
    alone = two_ranks.train(folder / f"alone-{family}", 1, family=family, **two_ranks.CONVERTING)
    for way in WAYS:
        torch.testing.assert_close(ranks[0][way, family]["grads"], alone["grads"], atol=1e-5, rtol=1e-4)
        saved = AutoModel.from_pretrained(folder / f"{way}-{family}").state_dict()
        torch.testing.assert_close(saved, ranks[1][way, family]["weights"], atol=0, rtol=0)


@pytest.mark.parametrize("family", two_ranks.FAMILIES)
def test_batch_without_labels_in_one_process_adds_nothing(ranks, folder, family):
    expected = two_ranks.without_labels(folder / "none", 1, family)
    for way in WAYS:
        torch.testing.assert_close(ranks[0][way, "unlabelled", family], expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("lora", [False, True])
def test_distillation_ends_with_the_same_changed_weights_in_each_process(ranks, lora):
    (before, first), (_, second) = (rank["distilled", lora] for rank in ranks)
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert [name for name in first if first[name].equal(before[name])] == []
    assert any("jump_proj" in name for name in first) and any("lora_" in name for name in first) == lora


def test_sharded_muon_gathers_each_matrix_once_and_takes_the_same_steps(ranks):
    assert ranks[0]["fsdp"]["collectives"] == 12 + 1  # the matrices, and the norm that the guard checks
    torch.testing.assert_close(ranks[0]["fsdp"]["weights"], ranks[0]["ddp"]["weights"], atol=2e-3, rtol=0)


def test_sharded_bf16_gradients_are_added_in_float32(ranks):
    found, exact = (ranks[0][name]["lm_head.weight"] for name in ("bf16", ("fsdp", "unlabelled", None)))
    assert not found.equal(found.bfloat16().float()) and 1e-5 < (found - exact).norm() / exact.norm() < 0.1


def test_stream_of_text_resumes_in_each_process(ranks):
    assert not set(ranks[0]["text_stream"]["seeds"]) & set(ranks[1]["text_stream"]["seeds"])
    for rank in ranks:
        assert rank["text_stream_resumed"]["seeds"] == rank["text_stream"]["seeds"][8:]
        torch.testing.assert_close(rank["text_stream_resumed"]["weights"], rank["text_stream"]["weights"])


def test_stream_is_neither_repeated_nor_lost(ranks):
    assert sorted(ranks[0]["stream"] + ranks[1]["stream"]) == list(range(24))


def test_commands_print_once_what_one_process_prints(ranks, folder):
    ours, expected = dict(ranks[0]["commands"]), two_ranks.commands(folder)
    assert ours.pop("likelihood")["results"][0] == pytest.approx(expected.pop("likelihood")["results"][0], rel=1e-4)
    assert ours == expected
    assert ranks[0]["commands"]["generate"].count("\n") == 10 and not any(ranks[1]["commands"].values())


def test_train_command_saves_one_model_and_reports_once(ranks, folder):
    assert json.loads(ranks[0]["train"])["steps"] == 2 and not ranks[1]["train"]
    assert AutoModel.from_pretrained(folder / "cli").config.hidden_size == 16


def test_error_in_one_process_reaches_both(ranks):
    assert all("99 tokens" in rank["too_long"] for rank in ranks)
