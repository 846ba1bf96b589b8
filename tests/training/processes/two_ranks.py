"""What each of two processes does for test_processes.py. The same functions give the one-process results."""

import contextlib
import io
import json
import os
import signal
import sys
from pathlib import Path

import torch
from accelerate import DistributedType, FullyShardedDataParallelPlugin, ParallelismConfig, PartialState
from datasets import Dataset
from kit import STORIES, busy_model, make_trainer
from parents import converted
from peft import LoraConfig
from torch.distributed.tensor.debug import CommDebugMode
from transformers import TrainerCallback, pipeline

from hf_klflow import KLFlowDistillationTrainer, KLFlowTrainingArguments
from hf_klflow.cli import main
from hf_klflow.training.tokenizer import train_tokenizer

TEXTS = Dataset.from_dict({"text": STORIES})
PROMPTS = ["Tom", "", "Sue <mask> glad.", "Tom", "Ben found a"]
TOKENIZER = train_tokenizer(TEXTS, 300)


def whole(tensor):
    return (tensor.full_tensor() if hasattr(tensor, "full_tensor") else tensor).detach().clone()


class Spy(TrainerCallback):
    def __init__(self):
        self.grads, self.collectives = [], CommDebugMode()

    def on_pre_optimizer_step(self, args, state, control, model, **kwargs):
        self.grads.append({name: whole(p.grad) for name, p in model.named_parameters()})
        if state.global_step == 0:
            self.collectives.__enter__()

    def on_optimizer_step(self, args, state, control, **kwargs):
        if state.global_step == 0:
            self.collectives.__exit__(None, None, None)


def shard_with_fsdp2(trainer, bf16=False):
    """Accelerate turns FSDP on only for GPUs. Told that it is on, it runs its real sharding code on a CPU mesh."""
    state = trainer.accelerator.state
    state.distributed_type = PartialState().distributed_type = DistributedType.FSDP
    state.fsdp_plugin = FullyShardedDataParallelPlugin(
        fsdp_version=2,
        auto_wrap_policy="transformer_based_wrap",
        state_dict_type="FULL_STATE_DICT",
        reshard_after_forward=True,
    )
    if bf16:
        state.fsdp_plugin.set_mixed_precision("bf16")
    state.parallelism_config = ParallelismConfig(dp_shard_size=2)
    state.device_mesh = state.parallelism_config.get_device_mesh("cpu")
    trainer.is_fsdp_enabled = True


def train(folder, processes, *, sharded=False, resume=None, callbacks=(), dataset=TEXTS, family=None, **options):
    model, spy, seeds = converted(family) if family else busy_model(self_conditioning=True, input_top_k=8), Spy(), []
    model.register_forward_pre_hook(
        lambda model, _, kwargs: seeds.extend(kwargs["noise_seed"].tolist() * model.training), with_kwargs=True
    )
    batches = {"per_device_train_batch_size": 4 // processes, "gradient_accumulation_steps": 2, "max_grad_norm": 0}
    options = {"tasks": "continue,spans", "warmup_steps": 0, "eval_bound_draws": 1, **batches, **options}
    trainer = make_trainer(model, folder, dataset, TOKENIZER, extra={"callbacks": [spy, *callbacks]}, **options)
    if sharded:
        shard_with_fsdp2(trainer)
    trainer.train(resume)
    trainer.save_model()
    metrics = trainer.evaluate(TEXTS.select(range(9)))
    return {
        "grads": spy.grads[0],
        "seeds": seeds,
        "collectives": spy.collectives.get_total_counts(),
        "weights": {name: whole(tensor) for name, tensor in model.state_dict().items()},
        "metrics": {name: metrics[name] for name in ("eval_loss", "eval_nll_bound") if name in metrics},
        "sharded": sum(hasattr(p, "full_tensor") for p in model.parameters()),
    }


def stream(folder, processes):
    """The rows that training took from a stream of 24, in 3 steps of 8."""
    rows = Dataset.from_dict({"input_ids": [[row] * (1 + row % 5) for row in range(24)]}).to_iterable_dataset(3)
    model, seen = busy_model(), []
    model.register_forward_pre_hook(
        lambda _, __, kwargs: seen.extend(kwargs["input_ids"][:, 0].tolist()), with_kwargs=True
    )
    make_trainer(model, folder, rows, max_steps=3, per_device_train_batch_size=8 // processes).train()
    return seen


def without_labels(folder, processes, family=None, sharded=False, bf16=False):
    """The gradient of a step in which only the first and the last of four rows have labels."""
    rows = [{"input_ids": [5, 6, 7, 8], "labels": [-100, *[6 if row in (0, 3) else -100] * 3]} for row in range(4)]
    model, spy = converted(family) if family else busy_model(self_conditioning=True), Spy()
    options = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": 4 // processes, "max_grad_norm": 0}
    options |= {"train_sampling_strategy": "sequential", "max_steps": 1, "extra": {"callbacks": [spy]}}
    trainer = make_trainer(model, folder, rows, **options)
    if sharded:
        shard_with_fsdp2(trainer, bf16)
    trainer.train()
    return spy.grads[0]


def distil(folder, lora):
    """The weights that are trained, before and after."""
    options = {"max_steps": 2, "warmup_steps": 0, "per_device_train_batch_size": 2, "tasks": "continue,spans"}
    args = KLFlowTrainingArguments(str(folder), save_strategy="no", disable_tqdm=True, use_cpu=True, **options)
    extra = {"tokens_per_step": 16, "peft_config": LoraConfig() if lora else None}
    trainer = KLFlowDistillationTrainer(converted("gpt2"), args, None, TEXTS, None, TOKENIZER, **extra)
    trained = {name: weight for name, weight in trainer.model.named_parameters() if weight.requires_grad}
    before = {name: whole(weight) for name, weight in trained.items()}
    trainer.train()
    return before, {name: whole(weight) for name, weight in trained.items()}


def text_stream(folder, resume=None):
    return train(folder, 2, dataset=TEXTS.to_iterable_dataset(), resume=resume, **SAVING | {"max_steps": 3})


def klflow(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([str(argument) for argument in arguments]) == 0
    return out.getvalue()


def commands(folder):
    model, quick = ["--model", folder / "model", "--json", "--seed=1"], ["--steps=3", "--max-new-tokens=8"]
    data = ["--data", folder / "texts.jsonl"]
    return {
        "generate": klflow("generate", *PROMPTS, "-n=2", *model, *quick),
        "likelihood": json.loads(klflow("eval", "likelihood", *model, *data, "--limit=5", "--num-draws=2") or "{}"),
        "seq2seq": klflow(
            "eval", "seq2seq", *model, *data, *quick, "--prompt-column=text", "--completion-column=text", "--limit=5"
        ),
    }


def too_long(folder):
    pipe = pipeline("kl-flow-generation", model=folder / "model", split_between_processes=True)
    try:
        return pipe(["fine", "~" * 99])
    except ValueError as error:
        return str(error)


class DieWhileSaving(TrainerCallback):
    """Kills the saving process when checkpoint-4 has its weights but not yet its optimizer."""

    def on_step_end(self, args, state, control, optimizer, **kwargs):
        if state.global_step == 4:
            optimizer.state_dict = lambda: os.kill(os.getpid(), signal.SIGKILL)


SMALL = ["--hidden-size=16", "--num-attention-heads=2", "--vocab-size=280", "--max-length=24", "--max-steps=2"]
SAVING = {"max_steps": 6, "save_strategy": "steps", "save_steps": 2}
FAMILIES = (None, "gpt2", "bert")
CONVERTING = {"max_steps": 2, "lanes": "flow,1,2"}

if __name__ == "__main__":
    job, folder = sys.argv[1], Path(sys.argv[2])
    if job == "die":
        train(folder / "killed", 2, callbacks=[DieWhileSaving()], **SAVING)
    results = {
        "ddp": train(folder / "ddp", 2, **SAVING),
        "resumed": train(folder / "killed", 2, resume=True, **SAVING),
        "stream": stream(folder / "stream", 2),
        "commands": commands(folder),
        "train": klflow("train", "--data", folder / "texts.jsonl", "--output-dir", folder / "cli", "--json", *SMALL),
        "too_long": too_long(folder),
        "text_stream": text_stream(folder / "text"),
        "text_stream_resumed": text_stream(folder / "text2", str(folder / "text/checkpoint-2")),
        **{("ddp", name): train(folder / f"ddp-{name}", 2, family=name, **CONVERTING) for name in FAMILIES[1:]},
        **{("ddp", "unlabelled", name): without_labels(folder / "none", 2, name) for name in FAMILIES},
        **{("distilled", lora): distil(folder / f"distilled-{lora}", lora) for lora in (False, True)},
        "fsdp": train(folder / "fsdp", 2, sharded=True, sample_steps=6, **SAVING),
        "fsdp_resumed": train(folder / "fsdp2", 2, sharded=True, resume=str(folder / "fsdp/checkpoint-4"), **SAVING),
        **{
            ("fsdp", name): train(folder / f"fsdp-{name}", 2, sharded=True, family=name, **CONVERTING)
            for name in FAMILIES[1:]
        },
        **{("fsdp", "unlabelled", name): without_labels(folder / "none", 2, name, True) for name in FAMILIES},
        "bf16": without_labels(folder / "none", 2, sharded=True, bf16=True),
    }
    torch.save(results, folder / f"rank{os.environ['RANK']}.pt")
    torch.distributed.destroy_process_group()
