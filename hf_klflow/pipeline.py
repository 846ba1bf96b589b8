"""The "kl-flow-generation" pipeline. It takes and returns what the text-generation pipeline does, and fills gaps."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypedDict

from transformers import Pipeline, PreTrainedTokenizerBase
from transformers.generation import BaseStreamer
from transformers.utils.chat_template_utils import Chat

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import from_every_process, map_across_processes, process_count
from hf_klflow.flow.noise import resolve_seed
from hf_klflow.generation.outputs import Output, Request
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import TASK
from hf_klflow.model.generating import resolve_settings
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.text.canvas import Layout
from hf_klflow.text.codec import TextCodec, check_tokenizer

Record = dict[str, object]
_PREPROCESS = ("gap_marker", "description", "truncation")
_POSTPROCESS = ("return_full_text", "return_tensors")
_CALL = ("generation_config", "seed", "streamer", "progress_bar", "split_between_processes")


class Item(TypedDict, total=False):
    """One input on its way through the pipeline."""

    given: Any  # a string or a `Chat`, which transformers does not type
    texts: list[str]  # around the gaps, or before a continuation
    request: Request
    outputs: list[Output]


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
        if model.config.model_type != "klflow":
            raise ValueError(f"{TASK} needs a KL-Flow model, and this one is of type {model.config.model_type!r}.")
        if tokenizer is None:
            raise ValueError(f"{TASK} needs the model's tokenizer: pass tokenizer=...")
        check_tokenizer(tokenizer, model.config)
        kwargs.pop("local_files_only", None)  # `pipeline` has used it, and passes it on
        super().__init__(model, tokenizer, **kwargs)
        self._codec = TextCodec(tokenizer)

    @property
    def generation_config(self) -> KLFlowGenerationConfig:
        return self.model.generation_config

    def _sanitize_parameters(self, **kwargs: object) -> tuple[dict[str, object], ...]:
        for name, harmless in (("clean_up_tokenization_spaces", False), ("return_text", True)):
            if kwargs.get(name) is harmless:  # text-generation's arguments, asking for what is done anyway
                del kwargs[name]
        preprocess = {name: kwargs.pop(name) for name in _PREPROCESS if name in kwargs}
        postprocess = {name: kwargs.pop(name) for name in _POSTPROCESS if name in kwargs}
        overrides = {name: value for name, value in kwargs.items() if name not in _CALL}
        resolve_settings(self.model, kwargs.get("generation_config"), overrides)  # so that a mistake shows at once
        return preprocess, kwargs, postprocess

    def __call__(self, text_inputs: object = "", **kwargs: object) -> Any:  # its form follows the input's
        if isinstance(text_inputs, tuple):
            text_inputs = list(text_inputs)
        elif isinstance(text_inputs, Iterable) and not isinstance(text_inputs, str | bytes | list | dict | Chat):
            sized, text_inputs = hasattr(text_inputs, "__len__"), (item for item in text_inputs)
            text_inputs = list(text_inputs) if sized else text_inputs
        return [] if text_inputs == [] else super().__call__(text_inputs, **kwargs)

    def preprocess(
        self, given: object, gap_marker: str | None = "<mask>", description: str = "", truncation: bool = False
    ) -> Item:
        layout = Layout.of(self.model.config)
        if isinstance(given, list):
            given = Chat(given)
        if not isinstance(given, str | Chat):
            hint = " For a dataset, pass one column, such as dataset['text']." * isinstance(given, dict)
            raise TypeError(
                f"An input must be a string or a list of chat messages, but is {type(given).__name__}.{hint}"
            )
        if gap_marker == "":
            raise ValueError("gap_marker is empty. Choose one that the text does not hold, or None.")
        if isinstance(given, str) and gap_marker is not None and gap_marker in given:
            texts = given.split(gap_marker)
            request = Request(self._codec.encode_gaps(texts)[0], 0, self._codec.encode(description or ""))
            return {"given": given, "texts": texts, "request": request}
        if description:
            raise ValueError(f"A description goes with gaps, and the text has no {gap_marker}.")

        messages = given.messages if isinstance(given, Chat) else [{"role": "user", "content": given}]
        if not all(isinstance(message.get("content"), str) for message in messages):
            raise ValueError("The content of each chat message must be a string.")
        item: Item = {"given": given}
        begun: list[int] = []
        if len(messages) > 1 and messages[-1]["role"] == "assistant":  # go on with that message
            messages, begun = messages[:-1], self._codec.encode_inner([messages[-1]["content"]])[0]
        if layout.chat or (isinstance(given, Chat) and not layout.answer_tokens and self.tokenizer.chat_template):
            tokens = self._codec.encode_chat(messages)
        elif layout.answer_tokens or isinstance(given, Chat):  # a model that was trained without a template gets none
            tokens = self._codec.encode("\n\n".join(message["content"] for message in messages))
        else:  # to continue is to fill a gap at the end, and a space before it belongs to the next word
            item["texts"] = [given, ""]
            tokens = self._codec.encode_gaps(item["texts"])[0][0]
        if truncation and len(layout.started(tokens)) > layout.longest_prompt:
            tokens = tokens[-(layout.prompt_room if layout.answer_tokens else layout.length) :]
        return {**item, "request": Request([tokens], 0, begun=begun)}

    def _forward(
        self,
        batch: list[Item],
        seed: int,
        generation_config: KLFlowGenerationConfig | None = None,
        streamer: BaseStreamer | None = None,
        progress_bar: bool = False,
        **overrides: object,
    ) -> list[Item]:
        settings = resolve_settings(self.model, generation_config, overrides)
        if settings.eos_token_id is None:
            settings.eos_token_id = self.tokenizer.eos_token_id
        outputs = iter(self.model._write([item["request"] for item in batch], settings, seed, streamer, progress_bar))
        return [{**item, "outputs": list(itertools.islice(outputs, settings.num_return_sequences))} for item in batch]

    def postprocess(self, item: Item, return_full_text: bool = True, return_tensors: bool = False) -> list[Record]:
        return [self._record(item, output, return_full_text, return_tensors) for output in item["outputs"]]

    def _record(self, item: Item, output: Output, full: bool, as_tokens: bool) -> Record:
        if as_tokens:
            return {"generated_token_ids": output.joined(output.parts)}
        if output.has_gaps:  # the context is never decoded, so it comes back byte for byte
            fills = self._codec.decode_fills(item["texts"], output.parts)
            pairs = itertools.zip_longest(item["texts"], fills, fillvalue="")
            return {"generated_text": "".join(piece + fill for piece, fill in pairs), "fills": fills}
        given = item["given"]
        if "texts" not in item:
            text = self._codec.decode_inner(output.parts[0])
        else:
            text = (
                self._codec.decode_fills(item["texts"], output.parts)[0]
                if given
                else self._codec.decode(output.parts[0])
            )
        if not full:
            return {"generated_text": text}
        if isinstance(given, Chat):
            *earlier, last = given.messages
            if earlier and last["role"] == "assistant":
                return {"generated_text": [*earlier, {**last, "content": last["content"] + text}]}
            return {"generated_text": [*given.messages, {"role": "assistant", "content": text}]}
        return {"generated_text": given + text}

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
        options = {**forward_params, "seed": resolve_seed(forward_params.get("seed"))}

        def results(numbered: Iterable[tuple[int, object]]) -> Iterator[list[Record]]:
            numbered = iter(numbered)
            while chunk := list(itertools.islice(numbered, batch_size)):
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
