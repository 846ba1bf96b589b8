"""The "kl-flow-generation" pipeline. It takes and returns what the text-generation pipeline does, and fills gaps."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypedDict

from transformers import Pipeline, PreTrainedTokenizerBase
from transformers.generation import BaseStreamer
from transformers.utils.chat_template_utils import Chat

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import from_every_process, map_across_processes, process_count
from hf_klflow.generation.controls import Controls, Criterion, Processor
from hf_klflow.generation.outputs import Output, Request
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import TASK
from hf_klflow.model.generating import call_seed, is_open_ended, resolve_settings
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.text.codec import TextCodec, check_tokenizer, plain_messages
from hf_klflow.text.layout import Layout

GAP_MARKER = "<mask>"
Record = dict[str, object]
_PREPROCESS = ("gap_marker", "description", "truncation")
_POSTPROCESS = ("return_full_text", "return_tensors")
_CALL = (
    "generation_config",
    "seed",
    "streamer",
    "progress_bar",
    "split_between_processes",
    "logits_processor",
    "stopping_criteria",
)


class Item(TypedDict, total=False):
    """One input on its way through the pipeline."""

    given: Any  # a string or a `Chat`, which transformers does not type
    texts: list[str]  # around the gaps, or before a continuation
    request: Request
    outputs: list[Output]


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


def new_text(codec: TextCodec, item: Item, tokens: list[int]) -> str:
    """The text of the tokens that continue or answer a prompt."""
    if "texts" not in item:
        return (codec.decode_inner if item["request"].begun else codec.decode_answer)(tokens)
    return codec.decode_fills(item["texts"], [tokens])[0] if item["given"] else codec.decode(tokens)


class KLFlowPipeline(Pipeline):
    """Continues a text, answers a prompt or a chat, or fills the gaps marked `<mask>`.

    A call takes one input, or a list, dataset or generator of them, and any setting of `KLFlowGenerationConfig`.

    Args:
        seed: Fixes the noise. The result does not depend on `batch_size`.
        return_full_text: Whether `generated_text` includes the prompt. With gaps it is always the whole text.
        return_tensors: Return `generated_token_ids` in place of `generated_text`.
        gap_marker: What marks a gap, in place of "<mask>". With `None`, nothing does.
        description: The task description that goes with the gaps.
        truncation: Keep the end of a prompt that is too long, rather than refuse it.
        streamer: A `TextDiffusionStreamer` shows each step's draft.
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
        super().__init__(model, tokenizer, **kwargs)
        self._codec = TextCodec(tokenizer)
        self.task: str = _Task(TASK) if self.task in ("", TASK) else self.task

    @property
    def generation_config(self) -> KLFlowGenerationConfig:
        return self.model.generation_config

    def _sanitize_parameters(self, **kwargs: object) -> tuple[dict[str, object], ...]:
        for name, harmless in (("clean_up_tokenization_spaces", False), ("return_text", True)):
            if kwargs.get(name) is harmless:  # text-generation's arguments, asking for what is done anyway
                del kwargs[name]
        if "stop_sequence" in kwargs:  # text-generation's older name
            kwargs["stop_strings"] = kwargs.pop("stop_sequence")
        preprocess = {name: kwargs.pop(name) for name in _PREPROCESS if name in kwargs}
        postprocess = {name: kwargs.pop(name) for name in _POSTPROCESS if name in kwargs}
        with _ending_on_error(kwargs.get("streamer")):
            self._settings(kwargs)  # so that a mistake shows at once
        return preprocess, kwargs, postprocess

    def _settings(self, given: Mapping[str, object]) -> KLFlowGenerationConfig:
        overrides = {name: value for name, value in given.items() if name not in _CALL}
        return resolve_settings(self.model, given.get("generation_config"), overrides)

    def __call__(self, text_inputs: object = "", **kwargs: object) -> Any:  # its form follows the input's
        if isinstance(text_inputs, tuple):
            text_inputs = list(text_inputs)
        elif isinstance(text_inputs, Iterable) and not isinstance(text_inputs, str | bytes | list | dict | Chat):
            sized, text_inputs = hasattr(text_inputs, "__len__"), (item for item in text_inputs)
            text_inputs = list(text_inputs) if sized else text_inputs
        return [] if text_inputs == [] else super().__call__(text_inputs, **kwargs)

    def preprocess(
        self, given: object, gap_marker: str | None = GAP_MARKER, description: str = "", truncation: bool = False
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
        if isinstance(given, str) and gap_marker == GAP_MARKER and gap_marker not in given and self.model.config.parent:
            gap_marker = self.tokenizer.mask_token or gap_marker  # such as [MASK], which users of fill-mask know
        if isinstance(given, str) and gap_marker is not None and gap_marker in given:
            texts = given.split(gap_marker)
            request = self._request(self._codec.encode_gaps(texts)[0], texts)
            request.description = self._codec.encode(description or "")
            return {"given": given, "texts": texts, "request": request}
        if description:
            raise ValueError(f"A description goes with gaps, and the text has no {gap_marker}.")
        item = self._prompt(given)
        if truncation:
            item["request"].pieces[0] = Layout.of(self.model.config).truncated(item["request"].pieces[0])
        return item

    def _request(self, pieces: list[list[int]], texts: list[str]) -> Request:
        layout = Layout.of(self.model.config)
        if not layout.trained and layout.start_token_id is None:  # it is prompted as its parent is
            pieces[0] = self._codec.frame()[0] + pieces[0]
        spaced = [self._codec.gives_up_space(text) for text in texts]
        indented = [text.endswith((" ", "\t")) and not moved for text, moved in zip(texts, spaced, strict=True)]
        return Request(pieces, 0, spaced=spaced, indented=indented)

    def _prompt(self, given: "str | Chat") -> Item:
        layout, codec, templated = Layout.of(self.model.config), self._codec, bool(self.tokenizer.chat_template)
        if isinstance(given, str) and (layout.chat or (templated and not layout.trained)) and codec.is_rendered(given):
            return {"given": given, "request": Request(codec.encode_all([given], markup=True), 0)}
        messages = plain_messages([{"role": "user", "content": given}] if isinstance(given, str) else given.messages)
        begun: list[int] = []
        if len(messages) > 1 and messages[-1]["role"] == "assistant":  # go on with that message
            messages, begun = messages[:-1], codec.encode_inner([messages[-1]["content"]])[0]
        if layout.chat or (not isinstance(given, str) and not layout.answer_tokens and templated):
            tokens = codec.encode_chat(messages)
        elif layout.answer_tokens or not isinstance(
            given, str
        ):  # a model that was trained without a template gets none
            tokens = codec.encode("\n\n".join(message["content"] for message in messages))
        else:  # to continue is to fill a gap at the end, and a space before it belongs to the next word
            texts = [given, ""]
            return {"given": given, "texts": texts, "request": self._request(codec.encode_gaps(texts)[0][:1], texts)}
        return {"given": given, "request": Request([tokens], 0, begun=begun)}

    def _forward(
        self,
        batch: list[Item],
        seed: int | None,
        generation_config: KLFlowGenerationConfig | None = None,
        streamer: BaseStreamer | None = None,
        progress_bar: bool = False,
        logits_processor: Sequence[Processor] | None = None,
        stopping_criteria: Sequence[Criterion] | None = None,
        **overrides: object,
    ) -> list[Item]:
        settings = resolve_settings(self.model, generation_config, overrides)
        if settings.eos_token_id is None:
            settings.eos_token_id = self.tokenizer.eos_token_id
        open_ended = is_open_ended(generation_config, overrides)
        controls = Controls(streamer, progress_bar, logits_processor, stopping_criteria, self._codec, open_ended)
        outputs = iter(self.model._write([item["request"] for item in batch], settings, seed, controls))
        return [{**item, "outputs": list(itertools.islice(outputs, settings.num_return_sequences))} for item in batch]

    def postprocess(self, item: Item, return_full_text: bool = True, return_tensors: bool = False) -> list[Record]:
        return [self._record(item, output, return_full_text, return_tensors) for output in item["outputs"]]

    def _record(self, item: Item, output: Output, full: bool, as_tokens: bool) -> Record:
        if as_tokens:
            return {"generated_token_ids": output.joined([output.request.begun + output.parts[0], *output.parts[1:]])}
        if output.has_gaps:  # the context is never decoded, so it comes back byte for byte
            fills = self._codec.decode_fills(item["texts"], output.parts)
            pairs = itertools.zip_longest(item["texts"], fills, fillvalue="")
            return {"generated_text": "".join(piece + fill for piece, fill in pairs), "fills": fills}
        given, text = item["given"], new_text(self._codec, item, output.parts[0])
        if not full:
            return {"generated_text": text}
        if isinstance(given, Chat):
            *earlier, last = given.messages
            if earlier and last["role"] == "assistant":
                return {"generated_text": [*earlier, {**last, "content": plain_messages([last])[0]["content"] + text}]}
            return {"generated_text": [*given.messages, {"role": "assistant", "content": text}]}
        glued = "texts" not in item and given[-1:].strip() and text[:1].strip()  # an answer is no part of its question
        return {"generated_text": given + "\n" * bool(glued) + text}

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
        options = {**forward_params, "seed": call_seed(forward_params.get("seed"), self._settings(forward_params))}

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
