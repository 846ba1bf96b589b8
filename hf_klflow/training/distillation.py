"""`KLFlowDistillationTrainer`: teaches a model to write in a few long jumps what it writes in many short ones."""

import contextlib
import copy
import hashlib
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import datasets
from transformers import PreTrainedTokenizerBase, TrainingArguments
from transformers.trainer_utils import EvalLoopOutput, TrainOutput

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.model.adapters.merging import unwrapped
from hf_klflow.model.adapters.training import train_whole
from hf_klflow.model.jumps import add_jump_input
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.storage.files import Source
from hf_klflow.text.layout import Layout
from hf_klflow.training.arguments import KLFlowTrainingArguments, as_klflow_arguments
from hf_klflow.training.batches.examples import Collate, Data, first_row
from hf_klflow.training.jump_loss import JumpDistillation
from hf_klflow.training.loop.resuming import Teacher
from hf_klflow.training.tokenizing.encoding import Row, kind_of
from hf_klflow.training.trainer import KLFlowTrainer, as_klflow_model

if TYPE_CHECKING:
    from peft import PeftConfig

TOKENS_PER_STEP = (4, 8, 16)
LEARNING_RATE, ADAPTER_LEARNING_RATE = 0.0004, 0.002  # for the paper's backbone. A parent has the usual ones.
# Jumps are learnt only from examples of the flow. The others are there to keep what the model can do.
LANES = {"flow": 12.0, "1": 1.0, "2": 1.0, "4": 2.0}
GAP_SHARE = 0.2


def _with_empty_answers(dataset: Data | None, layout: Layout) -> Data | None:
    """Rows that hold only a prompt, in a form that the trainer reads. To a model that answers, a text is a prompt."""
    if dataset is None:
        return None
    first = first_row(dataset)
    answers = bool(layout.answer_tokens)
    lone_text = answers and "text" in first and kind_of(first) == "text"
    if not (lone_text or "messages" in first or ("prompt" in first and "completion" not in first)):
        return dataset

    def complete(row: Row) -> Row:
        reply = {"role": "assistant", "content": ""}
        prompt = row.get("prompt", row.get("text"))
        if "messages" in row:
            return {"messages": row["messages"] + [reply] * (row["messages"][-1]["role"] != "assistant")}
        if answers and layout.chat and isinstance(prompt, str):
            prompt = [{"role": "user", "content": prompt}]
        if isinstance(prompt, list):
            return {"prompt": prompt, "completion": [reply]}
        return {"prompt": prompt, "completion": ""} if answers else {"text": prompt}

    return (datasets.Dataset.from_list(dataset) if isinstance(dataset, list) else dataset).map(complete)


def _like_its_training(args: KLFlowTrainingArguments, model: KLFlowModel, kind: str) -> KLFlowTrainingArguments:
    """A copy in which what the user left alone lays examples out as the model knows them."""
    layout = Layout.of(model.config)
    args = copy.copy(args)
    usual: dict[str, object] = {"max_length": layout.max_length, "lanes": LANES if layout.lane_tokens else {"flow": 1}}
    if kind != "tokens":
        if kind != "text" and layout.end_token_id is not None and not layout.answer_tokens and not args.tasks:
            raise ValueError(
                "This model continues text, and the data holds pairs. Give it texts, or for its gaps alone set tasks."
            )
        tasks = {"continue" if kind == "text" else "answer": 1 - GAP_SHARE}
        tasks |= {"spans": GAP_SHARE} if layout.gap_tokens else {}
        usual |= {"tasks": tasks, "answer_tokens": layout.answer_tokens, "max_gap_tokens": layout.gap_tokens}
        if set(args.tasks or tasks) != {"continue"}:
            usual["masked_share"] = layout.masked_share
            args.prompt_dropout = args.prompt_dropout or layout.prompt_dropout
    for name, value in usual.items():
        if getattr(args, name) is None:
            setattr(args, name, value)
    if not args.lanes.get("flow") or args.masked_share == 1:  # type: ignore[union-attr]
        raise ValueError(
            "Jumps are learnt from examples of the flow, so lanes must hold 'flow', and masked_share be below 1."
        )
    return args


def _frozen_copy(model: KLFlowModel) -> KLFlowModel:
    """Weights that training does not change are shared, so the teacher of an adapter takes next to no memory."""
    shared = {id(weight): weight for weight in model.parameters() if not weight.requires_grad}
    return copy.deepcopy(model, shared).requires_grad_(False).eval()


def _checksum(model: KLFlowModel) -> str:
    """Of the first values of the network's weights. It is the same on any device, and after a cast to float32."""
    weights = (weight.detach() for weight in model.backbone.parameters() if weight.is_floating_point())
    starts = sorted(weight.flatten()[:256].float().cpu().numpy().tobytes() for weight in weights)
    return hashlib.sha256(b"".join(starts)).hexdigest()


class KLFlowDistillationTrainer(KLFlowTrainer):
    """Teaches a model its own jumps, and saves it with `sampler="jump"`. The teacher is the model as it starts.

    The datasets are those of `KLFlowTrainer`, but a `prompt` column alone is enough. The jumps are learnt at the
    temperature in the model's generation config. To resume, start from the same model as the first time.

    Args:
        tokens_per_step: The speeds that the one set of weights should serve. The middle one becomes its default.
    """

    def __init__(
        self,
        model: KLFlowModel | Source,
        args: TrainingArguments | None = None,
        data_collator: Collate | None = None,
        train_dataset: Data | None = None,
        eval_dataset: Data | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        *,
        tokens_per_step: int | Sequence[int] = TOKENS_PER_STEP,
        peft_config: "PeftConfig | None" = None,
        **kwargs: object,
    ) -> None:
        rates = list(tokens_per_step) if isinstance(tokens_per_step, Sequence) else [tokens_per_step]
        if not rates:
            raise ValueError("tokens_per_step is empty. Name at least one speed to learn.")
        for rate in rates:
            check_integer("tokens_per_step", rate, 1)
        if model is None or train_dataset is None or kwargs.get("model_init"):
            raise ValueError("Distillation needs a model, which is its own teacher, and a train_dataset of prompts.")
        student, processing_class = as_klflow_model(model, processing_class, peft_config is not None)
        base = unwrapped(student)
        self._teacher = Teacher(
            os.fspath(model) if isinstance(model, str | os.PathLike) else base.name_or_path, _checksum(base)
        )
        if base.config.denoiser != "posterior":
            raise ValueError("Jumps need denoiser='posterior', and this model has the direct denoiser.")
        layout = Layout.of(base.config)
        if not layout.trained:
            warnings.warn("This converted model is not trained yet, so it has little to teach itself.", stacklevel=2)
        train_dataset = _with_empty_answers(train_dataset, layout)
        eval_dataset = _with_empty_answers(eval_dataset, layout)
        args = _like_its_training(as_klflow_arguments(args), base, kind_of(first_row(train_dataset)))
        if not base.config.parent:
            adapter = peft_config is not None or student is not base
            args = args.with_default_rate(ADAPTER_LEARNING_RATE if adapter else LEARNING_RATE)
        settings = copy.copy(base.generation_config)
        add_jump_input(base)
        super().__init__(
            student,
            args,
            data_collator,
            train_dataset,
            eval_dataset,
            processing_class,
            peft_config=peft_config,
            **kwargs,
        )
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError("Distillation keeps a whole teacher in each process, so it cannot be sharded. Use DDP.")
        if hasattr(self.model, "peft_config"):
            train_whole(self.model, "jump_proj")
        if layout.trained:  # `KLFlowTrainer` has chosen settings for what it would teach
            base.generation_config = settings
        base.generation_config.update(sampler="jump", tokens_per_step=sorted(rates)[len(rates) // 2])
        self._student: KLFlowModel = base
        self._method = JumpDistillation(_frozen_copy(base), resolve_settings(base, {"do_sample": True}), rates)

    @contextlib.contextmanager
    def _distilling(self) -> Iterator[None]:
        """Outside the trainer's own loops, the model's loss is its ordinary one."""
        usual = self._student.method
        self._student.method = self._method
        try:
            yield
        finally:
            self._student.method = usual

    def train(
        self, resume_from_checkpoint: str | bool | None = None, trial: object = None, **kwargs: object
    ) -> TrainOutput:
        with self._distilling():
            return super().train(resume_from_checkpoint, trial, **kwargs)

    def evaluation_loop(self, *args: object, metric_key_prefix: str = "eval", **kwargs: object) -> EvalLoopOutput:
        with self._distilling():
            return super().evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)
