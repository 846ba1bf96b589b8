"""`KLFlowTrainer`. The loop is `Trainer`'s own; this adds the data path, the optimizer and the guards."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.utils.data import DataLoader
from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainingArguments, set_seed
from transformers.trainer_utils import TrainOutput

from hf_klflow.model.adapters.files import is_klflow_adapter
from hf_klflow.model.adapters.merging import refuse_unmerged, unwrapped
from hf_klflow.model.adapters.settings import pinned_settings
from hf_klflow.model.adapters.training import add_adapter, open_for_training, prepare_adapter, replace_adapter
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.parents.conversion import find_tokenizer
from hf_klflow.model.storage.files import Source, at_home
from hf_klflow.text.layout import Layout
from hf_klflow.training.arguments import KLFlowTrainingArguments, as_klflow_arguments
from hf_klflow.training.batches.decoding_mix import DecodingMix
from hf_klflow.training.batches.examples import (
    Collate,
    Collator,
    Data,
    EpochSetter,
    Examples,
    ensure_seeds,
    make_examples,
)
from hf_klflow.training.batches.streams import ExampleStream, ModelInputs, StreamLoader
from hf_klflow.training.batches.tasks import TaskMix
from hf_klflow.training.costs import flops_per_token, peak_flops
from hf_klflow.training.loop.resuming import (
    TEACHER_FILE,
    Teacher,
    check_same_kind,
    check_same_layout,
    keep_masked_share,
)
from hf_klflow.training.loop.validation import TokenMeanTrainer
from hf_klflow.training.preparation.distributed import prepare_sharding
from hf_klflow.training.preparation.fitting import canvas_length, fit_model, plan_decoding_mix, plan_tasks
from hf_klflow.training.preparation.weights import prepare_weights
from hf_klflow.training.reports.model_card import Names, write_model_card
from hf_klflow.training.reports.samples import SampleLogger

if TYPE_CHECKING:
    from peft import PeftConfig


def as_klflow_model(
    model: PreTrainedModel | Source, tokenizer: PreTrainedTokenizerBase | None, adapter: bool
) -> tuple[KLFlowModel, PreTrainedTokenizerBase | None]:
    """Loads a name and converts a language model. `adapter` says that the model's own weights will not be trained."""
    if isinstance(model, str | os.PathLike):
        dtype = "auto" if adapter else torch.float32
        name = at_home(model)
        load = open_for_training if not adapter and is_klflow_adapter(name) else KLFlowModel.from_pretrained
        return load(name, dtype=dtype), tokenizer or find_tokenizer(name)
    if model.config.model_type != "klflow":
        model = KLFlowModel.from_language_model(model, tokenizer)
    refuse_unmerged(unwrapped(model), "trained")
    return model, tokenizer


class KLFlowTrainer(TokenMeanTrainer):
    """Trains a `KLFlowModel`, given as an object or a name, on the denoising loss per generated token.

    A causal or masked language model, given in either way, is converted first. Without an adapter, weights in half
    precision are cast to float32.

    Datasets may be streams, and have a `text` column, or `prompt` and `completion`, or `messages`, which need the
    tokenizer as `processing_class`; or they hold `input_ids`, with `labels` if some positions are given.
    `compute_metrics` receives the loss of each token as its predictions.
    With `peft_config`, only that adapter is trained. Given the name of a KL-Flow adapter, it trains that one on,
    and a resume takes the adapter from the checkpoint, whatever the name holds by then.
    """

    args: KLFlowTrainingArguments
    eval_dataset: Data | dict[str, Data] | None
    _teacher: Teacher | None = None

    def __init__(
        self,
        model: KLFlowModel | Source | None = None,
        args: TrainingArguments | None = None,
        data_collator: Collate | None = None,
        train_dataset: Data | None = None,
        eval_dataset: Data | dict[str, Data] | None = None,
        processing_class: PreTrainedTokenizerBase | None = None,
        *,
        peft_config: "PeftConfig | None" = None,
        **kwargs: object,
    ) -> None:
        args = as_klflow_arguments(args)
        if kwargs.get("compute_loss_func") is not None:
            raise ValueError("compute_loss_func does not apply: the labels are needed to make the model's input.")
        args.output_dir = os.path.expanduser(args.output_dir)  # it may have been set after the arguments were made
        named = isinstance(model, str | os.PathLike)
        if model is not None:
            model, processing_class = as_klflow_model(model, processing_class, peft_config is not None)
        self._named_adapter = named and hasattr(model, "peft_config")
        self._rows = train_dataset, eval_dataset
        self._own_collator = data_collator is not None
        if args.sample_steps and processing_class is None:
            raise ValueError("sample_steps needs the tokenizer as processing_class.")
        self._tasks: TaskMix | None = None
        self._fitted = False
        self._stream: StreamLoader | None = None
        self._flops_by_length: dict[int, float] = {}
        if peft_config is not None:
            if model is None or train_dataset is None:
                raise ValueError("peft_config needs a model and a train_dataset.")
            self._tasks = plan_tasks(train_dataset, processing_class, model.config, args, training=True)
            set_seed(args.seed)  # the adapter's first weights
            model = add_adapter(model, peft_config, self._tasks.weights if self._tasks else ())
        super().__init__(model, args, Collator(data_collator), train_dataset, eval_dataset, processing_class, **kwargs)
        config = self.model.config  # with `model_init`, there is a model only now
        if config.parent:
            self.args = args = args.for_parent(
                config.parent["kind"], config.hidden_size, hasattr(self.model, "peft_config")
            )
        # A multimodal parent's image and audio weights get no gradient from text.
        if "text_config" in (self.model.config.parent or {}).get("config", ()):
            self.accelerator.ddp_handler.find_unused_parameters = True
        # On an accelerator, batches are padded to a few lengths. On a CPU, padding costs more than new shapes do.
        if self.args.device.type != "cpu":
            self.data_collator.canvas = canvas_length(self.model.config, args)
        if args.sample_steps:
            self.add_callback(SampleLogger)
        self._prepare_data(planned=peft_config is not None)

    def _prepare_data(self, planned: bool) -> None:
        """Lays the rows out for the model, and fits the model to them."""
        args = self.args
        rows, validation = self._rows
        if rows is not None:
            with args.main_process_first(desc="tokenizing"):
                if not planned:
                    self._tasks = plan_tasks(rows, self.processing_class, self.model.config, args, training=True)
                if self._tasks is not None and self._own_collator:
                    raise ValueError("Raw text is laid out and labelled by the trainer. Leave out data_collator.")
                self.train_dataset = make_examples(rows, self._tasks, args.seed, "training", self._decoding_mix())
            self._fit(self.model)
            if isinstance(self.train_dataset, Examples):
                self.remove_callback(EpochSetter)
                self.add_callback(EpochSetter(self.train_dataset))
        if isinstance(validation, dict):
            self.eval_dataset = {name: self._validation(dataset) for name, dataset in validation.items()}
        elif validation is not None:
            self.eval_dataset = self._validation(validation)

    def _decoding_mix(self) -> DecodingMix | None:
        """For ready-made ids. A user's collator would not know what to do with lanes."""
        if self._own_collator and self.args.lanes:
            raise ValueError("Lanes are laid out by the trainer. Leave out data_collator, or lanes.")
        return (
            None
            if self._own_collator
            else plan_decoding_mix(self.model.config, self.args, Layout.of(self.model.config))
        )

    def _fit(self, model: KLFlowModel) -> None:
        self._fitted = True
        self._flops_by_length.clear()  # `model_init` may have made a model of another size
        prepare_adapter(model)
        prepare_weights(model, keep_dtype=self.is_deepspeed_enabled)
        fit_model(model, self.train_dataset, self._tasks, None if self._tasks else self._decoding_mix())

    def call_model_init(self, trial: object = None) -> KLFlowModel:
        model = as_klflow_model(super().call_model_init(trial), None, adapter=False)[0]
        if self._fitted:
            self._fit(model)
            self._compile(model)
        return model

    def _validation(self, dataset: Data) -> Examples | ExampleStream:
        if isinstance(dataset, Examples | ExampleStream):
            return dataset
        with self.args.main_process_first(desc="tokenizing"):
            tasks = plan_tasks(dataset, self.processing_class, self.model.config, self.args, training=False)
            return make_examples(dataset, tasks, 0, "validation", self._decoding_mix())  # the same noise in every run

    def get_train_dataloader(self) -> DataLoader | StreamLoader:
        loader = super().get_train_dataloader()
        stream = self.train_dataset
        args = self.args
        plain = args.dataloader_in_order and not args.accelerator_config.dispatch_batches
        if not (isinstance(stream, ExampleStream) and stream.tokenize and plain):
            return loader
        self._stream = StreamLoader(stream, loader, args.process_index, args.world_size)
        return self._stream

    def get_resumed_dataloader(
        self, dataloader: DataLoader | StreamLoader, num_batches: int
    ) -> DataLoader | StreamLoader:
        if not isinstance(dataloader, StreamLoader):
            return super().get_resumed_dataloader(dataloader, num_batches)
        dataloader.resume(Path(str(self._checkpoint)), num_batches)
        return dataloader

    def get_eval_dataloader(self, eval_dataset: Data | str | None = None) -> DataLoader:
        ready = eval_dataset is None or isinstance(eval_dataset, str)
        return super().get_eval_dataloader(eval_dataset if ready else self._validation(eval_dataset))

    def get_test_dataloader(self, test_dataset: Data) -> DataLoader:
        return super().get_test_dataloader(self._validation(test_dataset))

    def train(
        self, resume_from_checkpoint: str | bool | None = None, trial: object = None, **kwargs: object
    ) -> TrainOutput:
        prepare_sharding(self)
        self._claim_folder(resume_from_checkpoint, trial)
        self._compile(self.model)
        try:
            with pinned_settings(unwrapped(self.model)):  # as for a whole model, `Trainer` loads only the weights
                return self._run(trial, **kwargs)
        finally:
            if isinstance(self.train_dataset, ExampleStream):
                self.train_dataset.report()

    def _resume(self, checkpoint: str) -> None:
        check_same_kind(checkpoint, hasattr(self.model, "peft_config"), self._teacher)
        if self._named_adapter and self.optimizer is None:
            layout = self.model.config.canvas_layout
            replace_adapter(self.model, checkpoint)
            prepare_adapter(self.model)
            if self.model.config.canvas_layout != layout:
                self._prepare_data(planned=False)
        if self._tasks is not None and self.args.masked_share is None:
            keep_masked_share(checkpoint, self.model, self._tasks)
        check_same_layout(checkpoint, self.model.config)

    def _compile(self, model: KLFlowModel) -> None:
        """The model knows better than Accelerate which of its parts compile well."""
        if self.args.torch_compile:
            unwrapped(model).compile(backend=self.args.torch_compile_backend, mode=self.args.torch_compile_mode)
            plugin = self.accelerator.state.dynamo_plugin
            plugin.backend = type(plugin.backend).NO

    def _add_to_checkpoint(self, folder: Path, staging: Path | None) -> None:
        if self._stream:
            self._stream.save(folder)
        if self._teacher and staging:
            (staging / TEACHER_FILE).write_text(self._teacher.checksum)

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
        """Writes README.md with usage, settings, results and the citation. The arguments are `Trainer`'s."""
        if self.is_world_process_zero():
            names = Names(model_name, finetuned_from, dataset or dataset_tags)
            datasets = dataset if dataset_tags is None else dataset_tags or None
            write_model_card(self, self._tasks, names, tags, language=language, license=license, datasets=datasets)

    def get_batch_samples(
        self, epoch_iterator: Iterator[ModelInputs], num_batches: int, device: torch.device
    ) -> tuple[list[ModelInputs], Tensor | None]:
        batches, count = super().get_batch_samples(epoch_iterator, num_batches, device)
        for number, batch in enumerate(batches):
            ensure_seeds(batch, self.args.seed, self.state.global_step, self.args.process_index, number)
            ids, mask = batch["input_ids"], batch.get("attention_mask")
            flops = ids.numel() * self._flops_per_token(ids.shape[1])  # padding costs as much as text
            self._throughput.count(ids.numel() if mask is None else mask.sum(), flops)
        return batches, count

    def _flops_per_token(self, length: int) -> float:
        """0 where it is not needed, or not known, as for a distillation with its teacher's passes."""
        if length not in self._flops_by_length:
            is_wanted = peak_flops(self.args.device) and not self._teacher
            checkpointing = self.args.activation_checkpointing
            flops = flops_per_token(unwrapped(self.model), length, checkpointing) if is_wanted else 0
            self._flops_by_length[length] = flops
        return self._flops_by_length[length]
