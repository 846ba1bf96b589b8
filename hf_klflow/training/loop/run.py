"""What all our trainers add to `Trainer`: the optimizer and its schedule, the guards, and the run's folder."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from accelerate.utils.memory import should_reduce_batch_size
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler
from transformers import Trainer
from transformers.trainer_utils import TrainOutput

from hf_klflow.model.storage.files import ADAPTER_FILES, MODEL_FILES, Source
from hf_klflow.model.storage.saving import staged
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.loop.callbacks import FiniteGuard, Housekeeping, KeptSettings
from hf_klflow.training.loop.checkpoints import STATE_FILE, check_run_folder, delete, last_whole_checkpoint
from hf_klflow.training.loop.optimizer import MuonWithAdamW, parameter_groups
from hf_klflow.training.reports.throughput import Throughput

Batch = dict[str, Any]  # as `Trainer` takes it
SMALLER_BATCHES = "Halve --per-device-train-batch-size and double --gradient-accumulation-steps, for the same result."
LESS_MEMORY = (
    f"{SMALLER_BATCHES} --gradient-checkpointing, --bf16, a lower --max-length and --lora-rank save memory too, and "
    "--dry-run tells how much."
)


class RunTrainer(Trainer):
    args: KLFlowTrainingArguments
    _checkpoint: str | None = None  # which the run resumes
    _less_memory = LESS_MEMORY

    def __init__(self, *args: object, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self._guard, self._housekeeping = FiniteGuard(), Housekeeping(self)
        self.add_callback(self._guard)
        self.add_callback(self._housekeeping)
        self._kept_settings = KeptSettings(self)
        self.add_callback(self._kept_settings)
        self._throughput = Throughput()
        self.add_callback(self._throughput)

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if "loss" in logs and self.is_in_train:
            logs.update(self._throughput.take(self.accelerator))
        super().log(logs, start_time)

    def create_optimizer(self, model: nn.Module | None = None) -> torch.optim.Optimizer:
        if self.optimizer is not None or self.optimizer_cls_and_kwargs is not None:
            return super().create_optimizer(model)
        args = self.args
        model = self.model if model is None else model
        if args.optim == "muon":
            kind = MuonWithAdamW
            options = {"betas": (args.adam_beta1, args.adam_beta2), "eps": args.adam_epsilon}
        else:
            kind, options = self.get_optimizer_cls_and_kwargs(args, model)
        self.optimizer_cls_and_kwargs: tuple[type, dict[str, object]] | None = (
            kind,
            {"params": parameter_groups(model, args), **options},
        )
        try:
            return super().create_optimizer(model)
        finally:
            self.optimizer_cls_and_kwargs = None  # the groups belong to this model, and `model_init` makes others

    def create_scheduler(self, num_training_steps: int, optimizer: torch.optim.Optimizer | None = None) -> LRScheduler:
        args = self.args
        given = self.args.lr_scheduler_kwargs
        if args.lr_scheduler_type == "warmup_stable_decay":
            steps = args.warmdown_steps if args.warmdown_steps >= 1 else args.warmdown_steps * num_training_steps
            steps = min(math.ceil(steps), max(0, num_training_steps - args.get_warmup_steps(num_training_steps)))
            args.lr_scheduler_kwargs = {"num_decay_steps": steps, "decay_type": "linear", **(given or {})}
        try:
            scheduler = super().create_scheduler(num_training_steps, optimizer)
        finally:
            args.lr_scheduler_kwargs = given
        self._kept_settings.note(optimizer or self.optimizer)  # a checkpoint's are loaded after this
        return scheduler

    def _resume(self, checkpoint: str) -> None:
        """Refuses a checkpoint of another run, and takes from it what `Trainer` does not."""

    def _claim_folder(self, resume: str | bool | None, trial: object) -> None:
        """Finds the checkpoint to resume, and clears the folder of a run that this one may replace."""
        folder = self.args.output_dir = os.path.expanduser(self.args.output_dir)
        checkpoint = last_whole_checkpoint(folder) if resume is True else os.path.expanduser(resume) if resume else None
        if resume and not checkpoint:
            raise FileNotFoundError(f"{folder} holds no whole checkpoint to resume from.")
        base = self.model.name_or_path if hasattr(self.model, "peft_config") else ""
        outdated = check_run_folder(folder, checkpoint, self.args.overwrite_output_dir, base) if trial is None else []
        if checkpoint:
            self._resume(checkpoint)
        self.accelerator.wait_for_everyone()  # all have looked at the folder
        if self.args.should_save:  # the old model stays until the new one is saved
            delete(outdated)
        self.accelerator.wait_for_everyone()
        self._checkpoint = checkpoint

    @contextlib.contextmanager
    def _advising_on_memory(self) -> Iterator[None]:
        try:
            yield
        except (RuntimeError, MemoryError) as error:
            if not (isinstance(error, torch.OutOfMemoryError | MemoryError) or should_reduce_batch_size(error)):
                raise
            raise torch.OutOfMemoryError(f"{self.args.device} ran out of memory. {self._less_memory}") from error

    def _run(self, trial: object, **kwargs: object) -> TrainOutput:
        with self._advising_on_memory():
            output = super().train(self._checkpoint, trial, **kwargs)
        if not self.state.global_step:
            raise ValueError(
                "Training took no step: the data does not fill one batch, and dataloader_drop_last is set."
            )
        if self.state.global_step == self._housekeeping.first_step:  # a finished run was resumed, and has no loss
            del output.metrics["train_loss"], self.state.log_history[-1]["train_loss"]
        return output

    def _add_to_checkpoint(self, folder: Path, staging: Path | None) -> None:
        """Every process is called. The one that saves gets `staging`, whose files move into `folder` together."""

    def save_model(self, output_dir: Source | None = None, _internal_call: bool = False) -> None:
        """As for `Trainer`. A save that fails leaves what the folder held."""
        args = self.args
        folder = Path(os.path.expanduser(output_dir or args.output_dir))
        is_checkpoint = _internal_call and folder.name == f"checkpoint-{self.state.global_step}"
        outdated: tuple[str, ...] = ()
        if is_checkpoint:
            outdated = (STATE_FILE,)  # an earlier checkpoint of this step is no longer whole
        elif folder.resolve() == Path(args.output_dir).resolve() and (args.overwrite_output_dir or self._checkpoint):
            # transformers would load a model and an adapter in one folder as a pair, whatever runs made them.
            outdated = MODEL_FILES if hasattr(self.model, "peft_config") else ADAPTER_FILES
        alone = args.should_save and not self.is_deepspeed_enabled  # with DeepSpeed, all processes may write
        with staged(folder, outdated) if alone else contextlib.nullcontext(folder) as place:
            super().save_model(str(place), _internal_call=True)
            if is_checkpoint:
                self._add_to_checkpoint(folder, place if alone else None)
        if args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save", revision=args.hub_revision)

    def get_batch_samples(
        self, epoch_iterator: Iterator[Batch], num_batches: int, device: torch.device
    ) -> tuple[list[Batch], Tensor | None]:
        if self.state.global_step >= self.state.max_steps:  # `Trainer` would take one more step of a finished run
            self.control.should_training_stop = True
            return [], None
        return super().get_batch_samples(epoch_iterator, num_batches, device)

    def training_step(self, *args: object, **kwargs: object) -> torch.Tensor:
        self._guard.losses.append(super().training_step(*args, **kwargs))
        return self._guard.losses[-1]
