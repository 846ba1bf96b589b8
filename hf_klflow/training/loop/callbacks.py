"""What `KLFlowTrainer` does at the events of `Trainer`'s loop."""

import copy
import logging
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import Trainer, TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from hf_klflow.model.storage.files import ADAPTER_SETTINGS, copy_into, find
from hf_klflow.model.storage.saving import staged
from hf_klflow.training.loop.checkpoints import last_whole_checkpoint
from hf_klflow.training.loop.muon import Group

logger = logging.getLogger(__name__)


class FiniteGuard(TrainerCallback):
    """Stops before an update that would spoil the weights. It reads from the device once for each update."""

    def __init__(self) -> None:
        self.losses: list[Tensor] = []

    def on_pre_optimizer_step(
        self, args: TrainingArguments, state: TrainerState, control: TrainerControl, model: nn.Module, **_: object
    ) -> None:
        loss = torch.stack(self.losses).sum().float()
        self.losses = []
        # With fp16, the gradient scaler skips steps whose gradients are not finite.
        gradients = [] if args.fp16 else [p.grad for p in model.parameters() if p.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        norm = norm.full_tensor() if hasattr(norm, "full_tensor") else norm
        for name, value in zip(("loss", "gradient norm"), torch.stack([loss, norm.to(loss)]).tolist(), strict=True):
            if not abs(value) < torch.inf:
                last = last_whole_checkpoint(args.output_dir)
                half = any(parameter.dtype == torch.float16 for parameter in model.parameters())
                raise FloatingPointError(
                    f"The {name} is {value} in step {state.global_step + 1}, so training stopped before that update. "
                    + (f"The last good checkpoint is {last}. " if last else "No checkpoint was saved yet. ")
                    + ("Train float16 weights as float32." if half else "Try a lower learning_rate in a new run.")
                )


def _settings(optimizer: torch.optim.Optimizer) -> list[Group]:
    """What the training arguments set, for each group of parameters."""
    keys = {"learning_rate": "initial_lr", "weight_decay": "weight_decay", "betas": "betas", "epsilon": "eps"}
    return [{name: group.get(key) for name, key in keys.items()} for group in optimizer.param_groups]


class KeptSettings(TrainerCallback):
    """Warns that `Trainer` resumes with the checkpoint's rates, whatever the arguments say."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer
        self.asked: list[Group] = []

    def note(self, optimizer: torch.optim.Optimizer) -> None:
        self.asked = _settings(optimizer)

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if not (state.global_step and self.asked):
            return
        kept = _settings(self.trainer.optimizer)
        changes = [
            f"{name} {old[name]} in place of {value}"
            for new, old in zip(self.asked, kept, strict=True)
            for name, value in new.items()
            if value != old[name]
        ]
        if not changes:
            return
        logger.warning(
            "A resume keeps the optimizer's settings: %s. To change them, fine-tune the checkpoint in a new folder.",
            ", ".join(dict.fromkeys(changes)),
        )
        if self.asked[0]["learning_rate"] == args.learning_rate:  # which the model card lists
            self.trainer.args = copy.copy(args)
            self.trainer.args.learning_rate = kept[0]["learning_rate"]


class Housekeeping(TrainerCallback):
    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer
        self.first_step = 0

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        self.first_step = state.global_step
        # FSDP must gather the weights around these methods too.
        if self.trainer.is_fsdp_enabled:
            for method in ("_write", "nll_bound", "nll"):
                torch.distributed.fsdp.register_fsdp_forward_method(self.trainer.model, method)

    def on_epoch_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        # A finished run that is resumed would write over the checkpoint that it came from.
        control.should_save &= state.global_step > self.first_step

    def on_push_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        """`Trainer` copies only a checkpoint's weights and settings to the folder that it pushes."""
        if push := getattr(self.trainer, "push_in_progress", None):  # only a run with push_to_hub has it by now
            # Wait for the running upload, which would fail if its files changed.
            push.wait_until_done()
        checkpoint = Path(args.output_dir, f"checkpoint-{state.global_step}")
        with staged(args.output_dir) as folder:
            copy_into(folder, find(checkpoint, ["*.py", ADAPTER_SETTINGS]))
