"""`KLFlowDrafterTrainer`: the parent answers prompts, and a drafter learns to guess those answers."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from random import Random
from typing import Protocol, cast

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset
from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainerControl, TrainingArguments, set_seed
from transformers.trainer_utils import TrainOutput

from hf_klflow.common.checks import check_integer, check_number
from hf_klflow.drafting.bound import Bound
from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.drafting.drafter import KLFlowDrafter
from hf_klflow.drafting.network import DraftLayer
from hf_klflow.drafting.parent import positions_of
from hf_klflow.model.parents.conversion import find_tokenizer
from hf_klflow.model.storage.files import Source
from hf_klflow.training.arguments import as_klflow_arguments
from hf_klflow.training.drafter.answers import Answer, Prompt, Writer
from hf_klflow.training.drafter.card import write_drafter_card
from hf_klflow.training.drafter.evaluation import tokens_and_calls
from hf_klflow.training.drafter.loss import DraftLoss
from hf_klflow.training.drafter.parent import as_parent, evaluating, logit_scale
from hf_klflow.training.drafter.prompts import PromptEncoder
from hf_klflow.training.drafter.replay import Replay
from hf_klflow.training.loop.run import SMALLER_BATCHES, Batch, RunTrainer
from hf_klflow.training.reports.model_card import Names

LEARNING_RATE = 0.002
LONGEST_TEXT = 1024  # tokens of a prompt and its answer, unless max_length says otherwise
MOST_HELD_OUT = 32
SORTED_BATCHES = 4  # the prompts of so many batches are sorted by length, so that the parent reads little padding
SHORTLIST_SHARE = 4  # training takes its softmax over a quarter of the shortlist, and the batch's own tokens
NOT_FOR_DRAFTERS = {
    *("tasks", "lanes", "lane_tokens", "answer_tokens", "max_gap_tokens", "masked_share", "prompt_dropout"),
    *("sample_steps", "sample_prompts", "eval_bound_draws"),
    *("fsdp", "deepspeed", "torch_compile", "activation_checkpointing", "gradient_checkpointing"),
}


class Prompts(Protocol):
    """A list or a `Dataset`."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> object: ...


class KLFlowDrafterTrainer(RunTrainer):
    """Trains a `KLFlowDrafter` for a causal model, given as an object or a name. That parent is never changed.

    The parent writes the answers itself, half greedily and half by sampling. It may be quantised or carry a LoRA.
    A dataset is a list or a `Dataset` of strings, or of rows with `prompt`, `messages`, `text` or `input_ids`. Without
    `eval_dataset`, a few prompts are held out. `train` ends with a measure of tokens for each call on those.

    Args:
        drafter: A drafter to train on, or the configuration of a new one, from `KLFlowDrafterConfig.for_parent`.
        max_new_tokens: The longest answer.
        temperature: Of the answers that are sampled.
        answer_batch_size: The answers that the parent writes at once.
        answers_in_memory: The most answers that a process keeps, with the parent's states for them.
        passes: How often each answer is learnt from. An epoch answers every prompt once.
    """

    loss_is_scaled_for_ga = True
    model: KLFlowDrafter
    control: TrainerControl
    _less_memory = f"{SMALLER_BATCHES} A lower --answer-batch-size or --max-length, and --load-in-4bit, help too."

    def __init__(
        self,
        parent: PreTrainedModel | Source,
        args: TrainingArguments | None = None,
        train_dataset: Prompts | None = None,
        eval_dataset: Prompts | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        *,
        drafter: KLFlowDrafter | KLFlowDrafterConfig | None = None,
        max_new_tokens: int = 160,
        temperature: float = 0.7,
        answer_batch_size: int = 32,
        answers_in_memory: int = 2048,
        passes: int = 3,
        **kwargs: object,
    ) -> None:
        args = as_klflow_arguments(args).with_default_rate(LEARNING_RATE)
        if unused := [name for name in sorted(NOT_FOR_DRAFTERS) if getattr(args, name, None)]:
            raise ValueError(f"These settings do not apply to a drafter, which is one layer: {', '.join(unused)}.")
        check_integer("max_new_tokens", max_new_tokens, 2)
        check_number("temperature", temperature, 0, 10)
        check_integer("answer_batch_size", answer_batch_size, 1)
        check_integer("answers_in_memory", answers_in_memory, 1)
        check_integer("passes", passes, 1)
        self.prompts, held_out = _held_out(train_dataset, eval_dataset, args.seed)
        self.parent = as_parent(parent, args.device)
        self.temperature = temperature
        tokenizer = processing_class or find_tokenizer(self.parent.name_or_path)
        length = min(args.max_length or LONGEST_TEXT, positions_of(self.parent))
        size = self.parent.get_input_embeddings().num_embeddings
        self.encode = PromptEncoder(tokenizer, size, length - min(max_new_tokens, length // 2))
        for rows in (self.prompts, held_out or ()):  # a bad row must not end the run hours later
            for number in range(len(rows)):
                self.encode(rows[number], number)

        if not isinstance(drafter, KLFlowDrafter):
            config = drafter or KLFlowDrafterConfig.for_parent(self.parent)
            config.logit_scale = logit_scale(self.parent, self.encode(self.prompts[0], 0))
            set_seed(args.seed)
            drafter = KLFlowDrafter(config)
        if drafter.layer is None:
            raise ValueError("Prompt lookup has nothing to train. Leave out drafter, or use for_parent for its config.")
        drafter.config.check_parent(self.parent)
        ends = self.parent.generation_config.eos_token_id
        ends = [*(ends if isinstance(ends, list) else [ends]), getattr(tokenizer, "eos_token_id", None)]
        self.writer = Writer(self.parent, drafter.config.parent_layers or [], {*ends} - {None}, max_new_tokens, length)
        batch_size = args.per_device_train_batch_size
        self.answer_batch_size = answer_batch_size
        group_size = answer_batch_size * max(1, min(SORTED_BATCHES, answers_in_memory // answer_batch_size))
        sizes = (len(self.prompts), batch_size, group_size, answers_in_memory, passes)
        self.replay = Replay(self._write, *sizes, args.seed, args.process_index, args.world_size)
        # `Trainer` deals out, and on a resume skips, only the numbers of the batches. `Replay` knows what each holds.
        places = range(len(self.replay) * batch_size * args.world_size)
        collate = functools.partial(_batch_number, batch_size * args.world_size)
        args.remove_unused_columns = False
        args.train_sampling_strategy = "sequential"
        super().__init__(drafter, args, collate, places, held_out, **kwargs)

    def write_answers(self, prompts: Sequence[Prompt], seed: int) -> list[Answer]:
        """The parent's answers to one batch of prompts. A subclass may keep them, to share them between runs."""
        with evaluating(self.parent):
            return self.writer(prompts, seed)

    def _write(self, numbers: list[int], seed: int) -> list[Answer]:
        sampled = [(number + self._epoch) % 2 for number in numbers]
        prompts = [
            Prompt(number, self.encode(self.prompts[number], number), self.temperature * is_sampled)
            for number, is_sampled in zip(numbers, sampled, strict=True)
        ]
        prompts.sort(key=lambda prompt: len(prompt.tokens))
        size = self.answer_batch_size
        batches = (self.write_answers(prompts[at : at + size], seed + at) for at in range(0, len(prompts), size))
        return list(itertools.chain.from_iterable(batches))

    @property
    def _epoch(self) -> int:
        return self.state.global_step // math.ceil(len(self.replay) / self.args.gradient_accumulation_steps)

    def _resume(self, checkpoint: str) -> None:
        saved = KLFlowDrafterConfig.get_config_dict(checkpoint)[0]
        if saved.get("model_type") != KLFlowDrafterConfig.model_type:
            raise ValueError(f"{checkpoint} holds no drafter, so this run cannot resume from it.")
        KLFlowDrafterConfig.from_dict(saved).check_parent(self.parent)

    def train(
        self, resume_from_checkpoint: str | bool | None = None, trial: object = None, **kwargs: object
    ) -> TrainOutput:
        self._claim_folder(resume_from_checkpoint, trial)
        if not (self._checkpoint or self.model.token_counts.any()):
            with self._advising_on_memory():
                self._measure_states()
        output = self._run(trial, **kwargs)
        if self.eval_dataset is not None:
            step = self.state.global_step
            done = [log for log in self.state.log_history if "eval_tokens_per_call" in log and log["step"] == step]
            output.metrics.update(done[-1] if done and not self.args.load_best_model_at_end else self.evaluate())
        return output

    @torch.no_grad()
    def _measure_states(self) -> None:
        """On the first answers. With several processes, the first one's measure is handed to all with its weights."""
        batches = min(len(self.replay), self.replay.group_size // self.replay.batch_size)
        answers = list(itertools.chain.from_iterable(self.replay.batch(0, number) for number in range(batches)))
        bound = self._bound()
        states = torch.cat([answer.states[answer.prompt_length - 1 :] for answer in answers])
        tokens = torch.cat([answer.tokens[answer.prompt_length :] for answer in answers])
        bound.layer.standardize_states.fit(states.float())
        bound.layer.standardize_tokens.fit(bound.embed(tokens))

    def _bound(self) -> Bound:
        assert self.model.layer is not None
        return Bound(self.model.config, self.model.layer, self.parent)

    def get_batch_samples(
        self, epoch_iterator: Iterator[Batch], num_batches: int, device: torch.device
    ) -> tuple[list[Batch], Tensor | None]:
        """Each batch of one update, and their guessable tokens, as a mean over the processes."""
        numbers, _ = super().get_batch_samples(epoch_iterator, num_batches, device)
        if not numbers:
            return [], None
        batches = [self.replay.batch(self._epoch, each["number"]) for each in numbers]
        answers = list(itertools.chain.from_iterable(batches))
        tokens = torch.cat([answer.tokens[answer.prompt_length :] for answer in answers])
        self._throughput.count(len(tokens))
        counts = self.model.token_counts
        counts += self.accelerator.reduce(torch.bincount(tokens, minlength=len(counts)).to(counts), "sum")
        guessable = torch.tensor(float(sum(answer.guessable for answer in answers)), device=device)
        common = self.model.commonest_tokens(self.model.config.shortlist_size // SHORTLIST_SHARE)
        # `Trainer` would move every tensor that it finds in a batch, and the answers are padded first.
        losses = [functools.partial(self._loss, answers, common) for answers in batches]
        return [{"work": loss} for loss in losses], self.accelerator.reduce(guessable, "mean").clamp(min=1)

    def _loss(self, answers: list[Answer], common: Tensor, layer: DraftLayer) -> Tensor:
        return DraftLoss(Bound(self.model.config, layer, self.parent), answers, common).total()

    def compute_loss(
        self, model: nn.Module, inputs: Batch, return_outputs: bool = False, num_items_in_batch: object = None
    ) -> Tensor:
        return model(**inputs) / num_items_in_batch

    def evaluate(
        self, eval_dataset: Prompts | None = None, ignore_keys: object = None, metric_key_prefix: str = "eval"
    ) -> dict[str, float]:
        """Tokens for each call of the parent, greedy and sampled, in real runs with drafts of four tokens."""
        rows = self.eval_dataset if eval_dataset is None else eval_dataset
        if rows is None:
            raise ValueError("There are no held-out prompts. Pass eval_dataset.")
        args = self.args
        own = [self.encode(rows[number], number) for number in range(args.process_index, len(rows), args.world_size)]
        metrics = {}
        for suffix, temperature in (("", 0), ("_sampled", self.temperature)):
            with evaluating(self.parent):
                counts = tokens_and_calls(self.model, self.writer, own, temperature, args.per_device_eval_batch_size)
            tokens, calls = self.accelerator.reduce(torch.tensor(counts, device=args.device), "sum").tolist()
            metrics[f"{metric_key_prefix}_tokens_per_call{suffix}"] = round(tokens / calls, 4)
        self.log(metrics)
        self.control = self.callback_handler.on_evaluate(args, self.state, self.control, metrics)
        return metrics

    def save_model(self, output_dir: Source | None = None, _internal_call: bool = False) -> None:
        """Saves the drafter, with a card unless it is a checkpoint. A save that fails leaves what the folder held."""
        super().save_model(output_dir, _internal_call)
        if not _internal_call and self.is_world_process_zero():
            write_drafter_card(self, Path(output_dir or self.args.output_dir), Names(None, None, None))

    def create_model_card(
        self,
        language: str | list[str] | None = None,
        license: str | None = None,
        tags: str | list[str] | None = None,
        model_name: str | None = None,
        finetuned_from: str | None = None,
        tasks: str | list[str] | None = None,
        dataset_tags: str | list[str] | None = None,
        dataset: str | list[str] | None = None,
        dataset_args: str | list[str] | None = None,
    ) -> None:
        """Writes README.md with usage, settings and results. The arguments are `Trainer`'s."""
        if self.is_world_process_zero():
            names = Names(model_name, None, dataset or dataset_tags)
            metadata = {"language": language, "license": license, "datasets": dataset_tags or None}
            write_drafter_card(self, Path(self.args.output_dir), names, tags, **metadata)


def _batch_number(places_in_a_step: int, places: list[int]) -> dict[str, int]:
    return {"number": places[0] // places_in_a_step}


def _held_out(prompts: Prompts | None, held_out: Prompts | None, seed: int) -> tuple[Prompts, Prompts | None]:
    """The prompts to train on and those to measure on. An empty `held_out` means none."""
    for name, rows in (("train_dataset", prompts), ("eval_dataset", () if held_out is None else held_out)):
        if isinstance(rows, str | dict) or not (hasattr(rows, "__len__") and hasattr(rows, "__getitem__")):
            raise TypeError(f"{name} must be a list or a Dataset of prompts, but is {type(rows).__name__}.")
    assert prompts is not None
    if not len(prompts):
        raise ValueError("train_dataset holds no prompts.")
    if held_out is not None or len(prompts) < 2:
        return prompts, held_out if held_out is not None and len(held_out) else None
    chosen = Random(seed).sample(range(len(prompts)), min(MOST_HELD_OUT, max(1, len(prompts) // 10)))
    whole = cast(Dataset, prompts)
    return Subset(whole, sorted({*range(len(prompts))} - {*chosen})), Subset(whole, chosen)
