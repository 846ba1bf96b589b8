"""`TrainingArguments` with KL-Flow's recipe as the defaults."""

import json
from dataclasses import dataclass, field, fields
from typing import TypeVar

from transformers import TrainingArguments

from hf_klflow.common.checks import check_choice, check_integer, check_number
from hf_klflow.common.hardware import default_device

Default = TypeVar("Default")
TASKS = ("continue", "answer", "spans", "lines")


def _option(default: Default, text: str) -> Default:
    return field(default=default, metadata={"help": text})


def parse_tasks(tasks: dict[str, float] | str) -> dict[str, float]:
    """Weights from a mapping, from JSON, or from text such as "continue=3,spans=1" or "lines"."""
    try:
        if isinstance(tasks, str) and tasks.lstrip().startswith("{"):
            tasks = json.loads(tasks)
        if isinstance(tasks, str):
            parts = (part.partition("=") for part in tasks.split(","))
            tasks = {name.strip(): float(weight or 1) for name, _, weight in parts}
        weights = dict(tasks)
    except (TypeError, ValueError):
        raise ValueError(f"tasks must look like 'continue=3,spans=1', but is {tasks!r}.") from None
    for name, weight in weights.items():
        check_choice("task", name, TASKS)
        check_number(f"The weight of the task {name!r}", weight, 0, 1e9, allow_low=True)
    if not any(weights.values()):
        raise ValueError("tasks must give at least one task a positive weight.")
    return {name: weights[name] for name in TASKS if weights.get(name)}


@dataclass
class KLFlowTrainingArguments(TrainingArguments):
    """Everything in `TrainingArguments`, and the fields below."""

    optim: str = _option(
        "muon", "'muon' (Muon on the blocks, AdamW on the rest) or any of Trainer's, such as 'adamw_torch'."
    )
    learning_rate: float = _option(0.004, "Peak rate of AdamW. The two rates below follow it unless they are set.")
    muon_learning_rate: float | None = _option(None, "Peak rate of Muon. By default 5 times learning_rate.")
    embedding_learning_rate: float | None = _option(
        None, "Peak rate of the embeddings. By default 12.5 times learning_rate."
    )
    adam_beta2: float = _option(0.95, "AdamW's second decay rate.")
    lr_scheduler_type: str = _option("warmup_stable_decay", "The learning-rate schedule.")
    warmup_steps: float = _option(0.02, "Steps of linear warm-up, or their share of the run if below 1.")
    warmdown_steps: float = _option(0.5, "Steps of linear warm-down, or their share of the run if below 1.")
    ddp_find_unused_parameters: bool | None = _option(False, "Not needed: every step uses every parameter.")
    tasks: dict[str, float] | str | None = _option(
        None,
        "Weighted mix, such as 'continue=3,spans=1', of: continue (text), answer (prompts or chats), spans (gaps in "
        "prose) and lines (gaps of whole lines). By default 'continue' or 'answer', whichever fits the data.",
    )
    max_length: int | None = _option(None, "Tokens on a training canvas. By default, all that the model holds.")
    answer_tokens: int | None = _option(
        None, "Width of an answer's slot; longer answers go on in further blocks. By default it fits 95%% of them."
    )
    max_gap_tokens: int | None = _option(
        None, "Width of the widest gap. By default 40, or a quarter of the canvas if less."
    )
    eval_bound_draws: int = _option(0, "Above 0, evaluation also logs the likelihood bound, from this many draws.")
    sample_steps: int | None = _option(None, "Log sample text every so many steps.")
    sample_prompts: list[str] | None = _option(None, "Prompts for the samples. By default, the empty one.")
    overwrite_output_dir: bool = _option(False, "Replace the run that output_dir holds, and delete its checkpoints.")

    def __getstate__(self) -> dict[str, object]:
        """`Trainer` pickles its arguments into the folder that it pushes, where a token must not be."""
        return {**self.__dict__, "hub_token": None}

    def __post_init__(self) -> None:
        if self.tasks is not None:
            self.tasks = parse_tasks(self.tasks)
        for name in ("answer_tokens", "max_gap_tokens", "sample_steps"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        if self.max_length is not None:
            check_integer("max_length", self.max_length, 4)
        for name in ("learning_rate", "muon_learning_rate", "embedding_learning_rate", "warmdown_steps"):
            check_number(name, getattr(self, name) or 0, 0, float("inf"), allow_low=True)
        for name in ("per_device_train_batch_size", "per_device_eval_batch_size", "gradient_accumulation_steps"):
            check_integer(name, getattr(self, name), 1)
        if self.max_steps == 0 or (self.max_steps < 0 and self.num_train_epochs <= 0):
            raise ValueError("This run would take zero steps. Set max_steps or num_train_epochs above 0.")
        if self.label_smoothing_factor:
            raise ValueError("label_smoothing_factor does not apply: KL-Flow smooths its target with the model's beta.")
        if self.neftune_noise_alpha:
            raise ValueError("neftune_noise_alpha does not apply: KL-Flow's inputs are noisy already.")
        check_integer("eval_bound_draws", self.eval_bound_draws, 0)
        if default_device().type == "cpu":
            self.use_cpu: bool = True  # without it, Trainer refuses bf16 and warns about pinned memory

        muon = self.optim == "muon"  # a name that the parent does not know
        self.optim = "adamw_torch" if muon else self.optim
        super().__post_init__()
        self.optim = "muon" if muon else self.optim
        if self.accelerator_config.dispatch_batches is None:
            self.accelerator_config.dispatch_batches = False  # dispatching needs batches of one length


def as_klflow_arguments(args: TrainingArguments | None) -> KLFlowTrainingArguments:
    """Plain `TrainingArguments` mean what they say: their optimizer and schedule, and one rate for all weights."""
    if args is None or isinstance(args, KLFlowTrainingArguments):
        return args or KLFlowTrainingArguments()
    given = {option.name: getattr(args, option.name) for option in fields(TrainingArguments) if option.init}
    return KLFlowTrainingArguments(**given, embedding_learning_rate=args.learning_rate)
