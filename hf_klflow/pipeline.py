"""The "kl-flow-generation" pipeline. It takes and returns what the text-generation pipeline does, and fills gaps."""

import contextlib
import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from transformers import CompileConfig, Pipeline, PreTrainedTokenizerBase
from transformers.generation import BaseStreamer
from transformers.utils.chat_template_utils import Chat

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import from_every_process, map_across_processes, process_count
from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.drafting.decoder import drafting_for, resumable, with_drafter
from hf_klflow.drafting.drafter import KLFlowDrafter, check_draft_length
from hf_klflow.generation.call_options import CallOptions, Criterion, Processor
from hf_klflow.generation.call_settings import CallSettings, call_seed
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.gaps.state import AnyRequest, has_gaps
from hf_klflow.generation.items import Item, ItemMaker, refuse_template_arguments
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.generation.records import Record, RecordMaker, drafting_report
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import TASK
from hf_klflow.model.fast_path import FastPath, Mode, check_mode
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.storage.files import Source
from hf_klflow.model.storage.pushing import staged_and_pushed
from hf_klflow.text.chat import Arguments
from hf_klflow.text.codec import TextCodec, check_tokenizer
from hf_klflow.text.gap_markers import GAP_MARKER, usual_marker
from hf_klflow.text.layout import Layout
from hf_klflow.text.pipeline_arguments import add_template_arguments, sort_arguments

_CALL = (
    "seed",
    "streamer",
    "progress_bar",
    "split_between_processes",
    "logits_processor",
    "stopping_criteria",
    "compile_config",
    "fast_path",
    "drafter",
    "num_draft_tokens",
)


class _Task(str):
    """Our task's name, which also equals "text-generation": LangChain compares, and refuses any other."""

    __hash__ = str.__hash__

    def __eq__(self, other: object) -> bool:
        return other in (TASK, "text-generation")

    def __ne__(self, other: object) -> bool:
        return not self == other


@contextlib.contextmanager
def _ending_on_error(streamer: BaseStreamer | None) -> Iterator[None]:
    """Whoever reads from the streamer in another thread would otherwise go on waiting."""
    try:
        yield
    except Exception:
        if streamer is not None and hasattr(streamer, "end"):
            streamer.end()
        raise


def _take_settings(arguments: dict[str, object]) -> dict[str, object]:
    """Takes the generation settings out of `arguments`, and leaves a call's other options."""
    return {name: arguments.pop(name) for name in list(arguments) if name not in _CALL}


class KLFlowPipeline(Pipeline):
    """Continues a text, answers a prompt or a chat, or fills the gaps marked `<mask>`.

    A call takes one input, or a list, dataset or generator of them, and any setting of `KLFlowGenerationConfig`.
    It takes the arguments of the text-generation pipeline too: see docs/chat.md.

    Args:
        seed: Fixes the noise. The result does not depend on `batch_size`.
        return_full_text: Whether `generated_text` includes the prompt. With gaps it is always the whole text.
        return_tensors: Return `generated_token_ids` in place of `generated_text`.
        gap_marker: What marks a gap, in place of "<mask>". With `None`, nothing does.
        description: The task description that goes with the gaps.
        top_fills: Also return `alternatives`: for each gap, up to this many distinct fills and their scores.
        truncation: Keep the end of a prompt that is too long, rather than refuse it.
        chat_template_kwargs: For the chat template, such as `{"enable_thinking": False}`.
        skip_special_tokens: By default only control tokens are hidden, and not those of the data, such as `<food>`.
        streamer: A `TextDiffusionStreamer` shows each step's preview.
        fast_path: On a CPU, wide models run on int8 or float16 copies of their weights. False turns that off, "rough"
            is faster and less exact, and "float16" is as good as exact.
        drafter: For a causal model that is run as it is: a `KLFlowDrafter`, its name or folder, or "lookup". The text
            is the same, in fewer calls, and each result has `tokens_per_call`. See docs/drafting.md.
        num_draft_tokens: Fixes the length of a draft. By default the length follows what pays.
        progress_bar: Show the steps on standard error.
        split_between_processes: Under `accelerate launch`, share the inputs between the processes, which must all make
            the same call. Each gets every result, as one process alone would have made it.
    """

    _load_tokenizer = True

    def __init__(self, model: KLFlowModel, tokenizer: PreTrainedTokenizerBase | None = None, **kwargs: object) -> None:
        if tokenizer is None:
            raise ValueError(f"{TASK} needs the model's tokenizer: pass tokenizer=...")
        if model.config.model_type != "klflow":
            model = KLFlowModel.from_language_model(model, tokenizer)
        check_tokenizer(tokenizer, model.config)
        kwargs.pop("local_files_only", None)  # `pipeline` has used it, and passes it on
        self._codec = TextCodec(tokenizer, model.config.vocab_size)
        self._fast_path = FastPath()
        self._drafters: dict[str, KLFlowDrafter] = {}  # by name
        super().__init__(model, tokenizer, **kwargs)
        self._default_mode = self._forward_params.pop("fast_path", True)
        self._own_settings = _take_settings(self._forward_params)
        self.resolve_settings()  # so that a mistake shows at once
        self._with_drafter(**self._drafter_options)
        self.task: str = _Task(TASK) if self.task in ("", TASK) else self.task

    @property
    def generation_config(self) -> KLFlowGenerationConfig:
        return self.model.generation_config

    def save_pretrained(self, save_directory: Source, **kwargs: object) -> None:
        """As for any pipeline. The model and the tokenizer replace what the folder held together, or not at all."""
        with staged_and_pushed(self.model, save_directory, kwargs.pop("push_to_hub", False), kwargs) as folder:
            super().save_pretrained(folder, **kwargs)

    def _sanitize_parameters(self, **kwargs: object) -> tuple[dict[str, object], ...]:
        with _ending_on_error(kwargs.get("streamer")):
            preprocess, forward, postprocess = sort_arguments(kwargs, self.tokenizer)
            add_template_arguments(preprocess, {n: forward.pop(n) for n in list(forward) if self._is_for_template(n)})
            check_mode(forward.get("fast_path", True))
            check_draft_length(forward.get("num_draft_tokens"))
        return preprocess, forward, postprocess

    def _is_for_template(self, name: str) -> bool:
        if name in _CALL or name == "generation_config" or hasattr(self.generation_config, name):
            return False
        return name == "enable_thinking" or name in self._codec.template.arguments

    def resolve_settings(self, /, **settings: object) -> CallSettings:
        """The frozen settings of a call that names these: over the constructor's, which are over the model's."""
        return resolve_settings(self.model, self._own_settings, settings, tokenizer=self.tokenizer)

    def __call__(self, text_inputs: object = "", **kwargs: object) -> Any:  # its form follows the input's
        if isinstance(text_inputs, tuple):
            text_inputs = list(text_inputs)
        elif isinstance(text_inputs, Iterable) and not isinstance(text_inputs, str | bytes | list | dict | Chat):
            sized = hasattr(text_inputs, "__len__")
            text_inputs = (item for item in text_inputs)
            text_inputs = list(text_inputs) if sized else text_inputs
        return [] if text_inputs == [] else super().__call__(text_inputs, **kwargs)

    def preprocess(
        self,
        given: object,
        gap_marker: str | None = GAP_MARKER,
        description: str = "",
        truncation: bool = False,
        *,
        prefix: str = "",
        add_special_tokens: bool | None = None,
        continue_final_message: bool | str | None = None,
        chat_template_kwargs: Arguments | None = None,
        tools: object = None,
        documents: object = None,
        top_fills: int | None = None,
    ) -> Item:
        if isinstance(given, list):
            given = Chat(given)
        if not isinstance(given, str | Chat):
            hint = " For a dataset, pass one column, such as dataset['text']." * isinstance(given, dict)
            raise TypeError(
                f"An input must be a string or a list of chat messages, but is {type(given).__name__}.{hint}"
            )
        if gap_marker == "":
            raise ValueError("gap_marker is empty. Choose one that the text does not hold, or None.")
        if isinstance(given, str) and gap_marker == GAP_MARKER:
            gap_marker = usual_marker(given, self.tokenizer.mask_token if self.model.config.parent else None)
        if continue_final_message and isinstance(given, str):
            raise ValueError("continue_final_message needs a chat, and the input is a string.")
        texts = given.split(gap_marker) if isinstance(given, str) and gap_marker is not None else []
        if prefix and (len(texts) > 1 or isinstance(given, Chat)):
            raise ValueError("prefix goes before a plain prompt. Use a system message, or for gaps a description.")

        named = {"tools": tools, "documents": documents}
        arguments = {**(chat_template_kwargs or {}), **{name: value for name, value in named.items() if value}}
        maker = ItemMaker(self._codec, Layout.of(self.model.config))
        if len(texts) > 1:
            refuse_template_arguments(arguments, "a text with gaps is no chat")
            return {**maker.gaps(texts, description, add_special_tokens, top_fills), "given": given}
        if description or top_fills is not None:
            name = "A description" if description else "top_fills"
            raise ValueError(f"{name} goes with gaps, and the text has no {gap_marker}.")
        if isinstance(given, Chat):
            item = maker.chat(given.messages, arguments, continue_final_message)
        else:
            item = maker.prompt(prefix + given, arguments, add_special_tokens)
        if truncation:
            item["request"].pieces[0] = maker.layout.truncated(item["request"].pieces[0])
        return {**item, "given": given}

    def _writer(self, settings: CallSettings, fast_path: Mode | None = None) -> KLFlowModel:
        """The model, or the view of it that takes the fast path."""
        model = self.model.get_base_model() if hasattr(self.model, "get_base_model") else self.model
        mode = self._default_mode if fast_path is None else fast_path
        return self._fast_path.view(model, self._codec, settings.cache_implementation != "static" and mode)

    @property
    def _drafter_options(self) -> dict[str, Any]:
        return {name: self._forward_params.get(name) for name in ("drafter", "num_draft_tokens")}

    def _with_drafter(
        self, drafter: KLFlowDrafter | Source | None, num_draft_tokens: int | None
    ) -> Callable[[Decoder, Sequence[AnyRequest]], Decoder] | None:
        if drafter is None:
            if num_draft_tokens is not None and self._drafter_options["drafter"] is None:
                raise ValueError("num_draft_tokens needs a drafter. drafter='lookup' works without training.")
            return None
        if isinstance(drafter, str | os.PathLike):
            if (name := os.fspath(drafter)) not in self._drafters:
                self._drafters[name] = KLFlowDrafter.from_pretrained(name)
            drafter = self._drafters[name]
        if getattr(getattr(drafter, "config", None), "model_type", None) != KLFlowDrafterConfig.model_type:
            raise TypeError(f"drafter must be a KLFlowDrafter, its name, or 'lookup', but is {type(drafter).__name__}.")
        model = self.model.get_base_model() if hasattr(self.model, "get_base_model") else self.model
        return functools.partial(with_drafter, drafting_for(drafter, model), num_draft_tokens)

    def decoder(self, requests: Sequence[AnyRequest], settings: CallSettings, call_options: CallOptions) -> Decoder:
        """What writes a batch, for a server that starts and ends each sequence by itself."""
        drafted = self._with_drafter(**self._drafter_options) or resumable
        call_options = dataclasses.replace(call_options, with_drafter=drafted)
        return self._writer(settings)._decoder(requests, settings, call_options)

    def _forward(
        self,
        batch: list[Item],
        seed: int | None,
        settings: CallSettings | None = None,
        streamer: BaseStreamer | None = None,
        progress_bar: bool = False,
        logits_processor: Sequence[Processor] | None = None,
        stopping_criteria: Sequence[Criterion] | None = None,
        compile_config: CompileConfig | None = None,
        fast_path: Mode | None = None,
        drafter: KLFlowDrafter | Source | None = None,
        num_draft_tokens: int | None = None,
        **named: object,
    ) -> list[Item]:
        settings = settings or self.resolve_settings(**named)
        call_options = CallOptions(
            streamer, progress_bar, logits_processor, stopping_criteria, self._codec, compile_config
        )
        with _ending_on_error(streamer):
            call_options.with_drafter = self._with_drafter(drafter, num_draft_tokens)
        requests = [item["request"] for item in batch]
        outputs = iter(self._writer(settings, fast_path)._write(requests, settings, seed, call_options))
        return [{**item, "outputs": list(itertools.islice(outputs, settings.num_return_sequences))} for item in batch]

    def postprocess(
        self,
        item: Item,
        return_full_text: bool = True,
        return_tensors: bool = False,
        skip_special_tokens: bool | None = None,
        clean_up_tokenization_spaces: bool = False,
    ) -> list[Record]:
        outputs = item["outputs"]
        if return_tensors:
            return [{"generated_token_ids": output.joined()} | drafting_report(output) for output in outputs]
        tidy = self.tokenizer.clean_up_tokenization if clean_up_tokenization_spaces else str
        maker = RecordMaker(self._codec, skip_special_tokens, tidy)
        if has_gaps(item["request"]):
            return [maker.filled(item, output) for output in outputs]
        return [maker.record(item, output, return_full_text) | drafting_report(output) for output in outputs]

    def get_iterator(
        self,
        inputs: Iterable[object],
        num_workers: int,
        batch_size: int,
        preprocess_params: dict[str, Any],
        forward_params: dict[str, Any],
        postprocess_params: dict[str, Any],
    ) -> Iterator[list[Record]]:
        """Batches by itself, because a request carries its index in the call, on which its noise depends."""
        check_integer("batch_size", batch_size, 1)
        options = dict(forward_params)
        with _ending_on_error(options.get("streamer")):
            settings = self.resolve_settings(**_take_settings(options))
            options |= {"settings": settings, "seed": call_seed(options.get("seed"), settings)}

        def results(numbered: Iterable[tuple[int, object]]) -> Iterator[list[Record]]:
            numbered = iter(numbered)
            while chunk := list(itertools.islice(numbered, batch_size)):
                with _ending_on_error(options.get("streamer")):
                    batch = [self.preprocess(given, **preprocess_params) for _, given in chunk]
                for (index, _), item in zip(chunk, batch, strict=True):
                    item["request"].index = index
                for item in self.forward(batch, **options):
                    yield self.postprocess(item, **postprocess_params)

        if options.pop("split_between_processes", False) and process_count() > 1:
            options["seed"] = from_every_process(options["seed"])[0]
            return iter(map_across_processes(results, list(enumerate(inputs))))
        return results(enumerate(inputs))

    def run_single(self, inputs: object, *params: dict[str, Any]) -> list[Record]:
        return next(self.get_iterator([inputs], 0, 1, *params))
