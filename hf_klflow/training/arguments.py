"""`TrainingArguments` with KL-Flow's recipe as the defaults."""

import copy
import json
import warnings
from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Self, TypeVar

from transformers import TrainingArguments
from transformers.training_args import OptimizerNames

from hf_klflow.common.checks import check_choice, check_integer, check_number
from hf_klflow.common.hardware import default_device

Key = TypeVar("Key")
Default = TypeVar("Default")
TASKS = ("continue", "answer", "spans", "lines", "cursor")
GAP_TASKS = frozenset(TASKS[2:])


class _UnsetText(str):
    """A default that a pretrained parent replaces, unlike the same value when the user gives it."""


class _UnsetNumber(float):
    """Likewise."""


_UNSET_OPTIM = _UnsetText("muon")
_UNSET_RATE = _UnsetNumber(0.004)
_RATE_AT_WIDTH_768 = {"causal": 2e-4, "masked": 1e-4}
_ADAPTER_RATE_RATIO = 5


def _option(default: Default, text: str) -> Default:
    return field(default=default, metadata={"help": text})


def _parse_weights(name: str, given: Mapping[Key, float] | str, example: str) -> dict[str, float]:
    """Weights from a mapping, from JSON, or from text such as "continue=3,spans=1" or "lines"."""
    try:
        if isinstance(given, str) and not given.lstrip().startswith("{"):
            parts = (part.partition("=") for part in given.split(","))
            weights = {key.strip(): float(weight or 1) for key, _, weight in parts}
        else:
            weights = {
                str(key): weight for key, weight in dict(json.loads(given) if isinstance(given, str) else given).items()
            }
    except (TypeError, ValueError):
        raise ValueError(f"{name} must look like {example!r}, but is {given!r}.") from None
    for key, weight in weights.items():
        check_number(f"The weight of {key!r} in {name}", weight, 0, 1e9, allow_low=True)
    return weights


def parse_tasks(tasks: dict[str, float] | str) -> dict[str, float]:
    weights = _parse_weights("tasks", tasks, "continue=3,spans=1")
    for name in weights:
        check_choice("task", name, TASKS)
    if not any(weights.values()):
        raise ValueError("tasks must give at least one task a positive weight.")
    return {name: weights[name] for name in TASKS if weights.get(name)}


def parse_lanes(lanes: dict[str, float] | str) -> dict[str, float]:
    weights = _parse_weights("lanes", lanes, "flow=1,1=1,4=2")
    for name in weights.keys() - {"flow"}:
        if not name.isdecimal() or not 1 <= int(name) <= 1024:
            raise ValueError(
                f"lanes takes 'flow' and numbers of lanes from 1 to 1,024, as in 'flow=1,4=2', not {name!r}."
            )
    if not any(weights.values()):
        raise ValueError("lanes must give the flow or some number of lanes a positive weight.")
    return {name: weight for name, weight in weights.items() if weight}


@dataclass
class KLFlowTrainingArguments(TrainingArguments):
    """Everything in `TrainingArguments`, and the fields below."""

    optim: str = _option(
        _UNSET_OPTIM,
        "'muon' (Muon on the blocks, AdamW on the rest) or any of Trainer's, such as 'adamw_torch'. By default Muon, "
        "or AdamW for a pretrained parent.",
    )
    learning_rate: float = _option(
        _UNSET_RATE,
        "Peak rate of AdamW: by default 0.004, or for a pretrained parent one that suits its width. The two rates "
        "below follow it unless they are set.",
    )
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
        "prose), lines (gaps of whole lines) and cursor (gaps of every kind, from any character to any other). By "
        "default 'continue' or 'answer', whichever fits the data.",
    )
    max_length: int | None = _option(
        None,
        "Tokens on a training canvas. By default all that the model holds, up to 1,024 or 256 for a parent.",
    )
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
    lanes: dict[str, float] | str | None = _option(
        None,
        "Shares of the examples for the paper's objective and for each number of lanes, such as 'flow=1,1=1,4=2'. By "
        "default 'flow' alone, and a mix for a pretrained parent or a model that has had lanes.",
    )
    lane_tokens: int | None = _option(None, "Width of the widest lane. By default 48, or what fits the canvas.")
    masked_share: float | None = _option(
        None,
        "Share of the answers and gaps, outside lanes, whose tokens are each blank or certain, as the 'confident' "
        "sampler meets them. The rest train the paper's objective. By default 0.5.",
    )
    prompt_dropout: float = _option(0.0, "Share of the answers and gaps without their prompt, for guidance_scale.")

    def __getstate__(self) -> dict[str, object]:
        """`Trainer` pickles its arguments into the folder that it pushes, where a token must not be."""
        return {**self.__dict__, "hub_token": None}

    @property
    def n_gpu(self) -> int:
        """One process uses one GPU. With more, `Trainer` would fall back on `DataParallel`, which loses bf16."""
        return min(1, super().n_gpu)

    def __post_init__(self) -> None:
        for suffix in ("", "_kwargs"):  # the older names stay ours, though transformers has deprecated them
            if getattr(self, f"activation_checkpointing{suffix}") is None:
                setattr(self, f"activation_checkpointing{suffix}", getattr(self, f"gradient_checkpointing{suffix}"))
        if self.tasks is not None:
            self.tasks = parse_tasks(self.tasks)
        if self.lanes is not None:
            self.lanes = parse_lanes(self.lanes)
        self._unset = {
            name for name in ("optim", "learning_rate") if isinstance(getattr(self, name), _UnsetText | _UnsetNumber)
        }
        self.optim, self.learning_rate = "muon" if "optim" in self._unset else self.optim, self.learning_rate + 0
        for name in ("lane_tokens", "answer_tokens", "max_gap_tokens", "sample_steps"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        check_number("masked_share", self.masked_share or 0, 0, 1, allow_low=True)
        check_number("prompt_dropout", self.prompt_dropout, 0, 0.9, allow_low=True)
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
        # It waits for the device twice a batch, and has nothing to filter: such a loss stops the training.
        self.logging_nan_inf_filter = False
        if default_device().type == "cpu":
            self.use_cpu: bool = True  # without it, Trainer refuses bf16 and warns about pinned memory

        # `TrainingArguments` would refuse the name "muon".
        muon = self.optim == "muon"
        self.optim = "adamw_torch" if muon else self.optim
        super().__post_init__()
        self.optim = "muon" if muon else self.optim
        if self.accelerator_config.dispatch_batches is None:
            self.accelerator_config.dispatch_batches = False  # dispatching needs batches of one length

    def __copy__(self) -> Self:
        """Unlike a pickle, a copy keeps the Hub's token."""
        copied = type(self).__new__(type(self))
        copied.__dict__.update(self.__dict__)
        return copied

    def with_default_rate(self, rate: float) -> Self:
        """A copy with this learning rate, unless the user has chosen one."""
        args = copy.copy(self)
        if "learning_rate" in getattr(self, "_unset", ()) and self.learning_rate == _UNSET_RATE:
            args.learning_rate = rate
        return args

    def for_parent(self, kind: str, width: int, adapter: bool) -> Self:
        """A copy in which what the user left alone suits pretrained weights. Wider ones take smaller steps."""
        args = self.with_default_rate(_RATE_AT_WIDTH_768[kind] * 768 / width * (_ADAPTER_RATE_RATIO if adapter else 1))
        if "optim" in getattr(self, "_unset", ()) and self.optim == _UNSET_OPTIM:
            args.optim = OptimizerNames.ADAMW_TORCH_FUSED
        return args


def _is_set(args: TrainingArguments, option: Field[object]) -> bool:
    default = option.default if option.default_factory is MISSING else option.default_factory()
    return getattr(args, option.name) not in (default, None)


def as_klflow_arguments(args: TrainingArguments | None) -> KLFlowTrainingArguments:
    """Plain `TrainingArguments` mean what they say: their optimizer and schedule, and one rate for all weights.

    What another trainer's class adds to them holds if we have a setting of that name, and is otherwise warned of.
    """
    if args is None or isinstance(args, KLFlowTrainingArguments):
        return args or KLFlowTrainingArguments()
    given = {option.name: getattr(args, option.name) for option in fields(TrainingArguments) if option.init}
    added = [
        option.name for option in fields(args) if option.init and option.name not in given and _is_set(args, option)
    ]
    ours = {option.name for option in fields(KLFlowTrainingArguments)}
    if foreign := [f"{name}={getattr(args, name)!r}" for name in added if name not in ours]:
        warnings.warn(
            f"KLFlowTrainer does not use these settings of {type(args).__name__}: {', '.join(foreign)}. "
            "KLFlowTrainingArguments lists those that it has.",
            stacklevel=3,
        )
    given["embedding_learning_rate"] = args.learning_rate
    return KLFlowTrainingArguments(**given | {name: getattr(args, name) for name in added if name in ours})
