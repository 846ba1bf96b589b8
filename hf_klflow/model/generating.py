"""`generate`: padded tensors in, padded tensors out."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor
from transformers import CompileConfig, PreTrainedTokenizerBase
from transformers.generation import BaseStreamer
from transformers.utils import ModelOutput

from hf_klflow.generation.block_loop import write
from hf_klflow.generation.call_options import CallOptions, Criterion, Processor
from hf_klflow.generation.call_settings import CallSettings, call_seed
from hf_klflow.generation.decoders import decoder_class
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.decoders.lanes import LanesDecoder
from hf_klflow.generation.gaps.state import AnyRequest, GapRequest, has_gaps
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.generation.sequence_state import Request, SequenceState, lane_count
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.forward_inputs import check_shapes, check_token_ids
from hf_klflow.model.method import Method
from hf_klflow.model.parents.conversion import find_tokenizer
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout


@dataclasses.dataclass
class KLFlowGenerationOutput(ModelOutput):
    """`sequences` is what `generate` returns by default. `fills[i][j]` is the tokens in gap j of sequence i."""

    sequences: Tensor | None = None
    fills: list[list[list[int]]] | None = None


def _pieces(tokens: list[int], real: list[int], gaps: list[int]) -> list[list[int]]:
    pieces: list[list[int]] = [[]]
    for token, is_real, is_gap in zip(tokens, real, gaps, strict=True):
        if is_real and is_gap:
            pieces.append([])
        elif is_real:
            pieces[-1].append(token)
    return pieces


def _warn_if_untrained(decoder: Decoder, requests: Sequence[AnyRequest]) -> None:
    parts = decoder.parts
    if decoder.settings.guidance_scale != 1 and parts.layout.answer_tokens and not parts.layout.prompt_dropout:
        warnings.warn(
            "This model never saw an answer without its prompt, which guidance_scale compares with. Train it with "
            "--prompt-dropout 0.1 (prompt_dropout=0.1).",
            stacklevel=2,
        )
    if parts.masked and all(map(has_gaps, requests)):
        return
    if not parts.layout.trained:
        one_lane = isinstance(decoder, LanesDecoder) and lane_count(parts.layout, decoder.settings) == 1
        if parts.causal and one_lane and not any(map(has_gaps, requests)):  # the parent is run as it is
            return
        able = "as its parent does, one token a step" if parts.causal else "only in gaps"
        warnings.warn(
            f"This converted model is not trained yet, so it writes well {'only ' * parts.causal}{able}. Train it with "
            "`klflow train --model PARENT --data FILE --output-dir FOLDER`, or with KLFlowTrainer.",
            stacklevel=2,
        )
    else:
        decoder.warn_if_not_trained_for()


class KLFlowGenerationMixin:
    """transformers recognises a model that can generate by "GenerationMixin" in the name of a base class."""

    output_modalities = ("text",)
    config: KLFlowConfig
    method: Method
    name_or_path: str
    log_unigram: Tensor
    generation_config: KLFlowGenerationConfig

    def generate(
        self,
        input_ids: Tensor | None = None,
        generation_config: KLFlowGenerationConfig | None = None,
        *,
        attention_mask: Tensor | None = None,
        gap_mask: Tensor | None = None,
        description_ids: list[list[int]] | None = None,
        seed: int | None = None,
        streamer: BaseStreamer | None = None,
        progress_bar: bool = False,
        return_dict_in_generate: bool = False,
        logits_processor: Sequence[Processor] | None = None,
        stopping_criteria: Sequence[Criterion] | None = None,
        tokenizer: PreTrainedTokenizerBase | None = None,
        truncation: bool = False,
        compile_config: CompileConfig | None = None,
        **kwargs: object,
    ) -> Tensor | KLFlowGenerationOutput:
        """Continues or answers each prompt, whichever the model was trained for, or fills its gaps.

        Args:
            input_ids: Prompts [batch, length], padded on either side. `None` writes one text from nothing.
            generation_config: Overrides the model's own in what it names.
            attention_mask: 0 at padding.
            gap_mask: True at each position of `input_ids` that stands for a gap. The id there is ignored.
            description_ids: With gaps, the tokens of a task description for each row.
            seed: Fixes the noise. Each output's depends on the seed, its row and its number for that row.
            streamer: Gets the text of a single sequence, and each step's preview if it has `put_draft`.
            logits_processor: As in transformers. Each is called for one position at a time, with the text before it.
            stopping_criteria: As in transformers. Each is called for one sequence at a time, after each final token.
            tokenizer: Needed for `stop_strings`. Lanes use it too, and by default load it from beside the model.
            truncation: Keep the end of a prompt that is too long, rather than refuse it.
            compile_config: How to compile the steps on a static cache. On a GPU they are compiled without it too.
            kwargs: Any setting of `KLFlowGenerationConfig`.

        Returns:
            Ids [batch × num_return_sequences, length + max_new_tokens]: `input_ids`, the new tokens, the end token if
            the text ended, and padding. With gaps: each text with its fills in place, padded on the right.
        """
        kwargs.pop("token_type_ids", None)  # some tokenizers return them
        given = kwargs.pop("inputs", input_ids)  # the argument's name in other models
        settings = resolve_settings(self, {"generation_config": generation_config, **kwargs})
        if given is None:
            input_ids = torch.empty(1, 0, dtype=torch.long, device=self.log_unigram.device)
        elif isinstance(given, Tensor):
            input_ids = given
        else:
            raise TypeError("input_ids must be a tensor: tokenize with return_tensors='pt', or use the pipeline.")
        check_shapes(input_ids, attention_mask=attention_mask, gap_mask=gap_mask)
        real = torch.ones_like(input_ids).bool() if attention_mask is None else attention_mask.bool()
        gaps = torch.zeros_like(real) if gap_mask is None else gap_mask.bool()
        check_token_ids("input_ids", input_ids.masked_fill(gaps | ~real, 0), self.config.vocab_size)
        if not len(input_ids):
            raise ValueError("input_ids holds no prompt. To write from nothing, leave it out.")
        if gap_mask is not None and not (gaps & real).any(-1).all():
            raise ValueError("gap_mask must mark at least one gap in every row.")
        if description_ids is not None and (gap_mask is None or len(description_ids) != len(input_ids)):
            raise ValueError("description_ids goes with gap_mask, and needs one list of tokens for each row.")

        rows = zip(input_ids.tolist(), real.tolist(), gaps.tolist(), strict=True)
        layout = Layout.of(self.config)
        rows_pieces = [_pieces(*row) for row in rows]
        if tokenizer is None and gap_mask is not None and (layout.single_line_gaps or layout.cached_gaps):
            tokenizer = self._own_tokenizer
        codec = self._codec(
            tokenizer, gap_mask is None and decoder_class(settings.sampler).reads_sentences(layout, settings)
        )
        requests: Sequence[AnyRequest]
        if gap_mask is None:
            requests = self._prompt_requests([pieces[0] for pieces in rows_pieces], truncation)
        else:
            requests = self._gap_requests(rows_pieces, description_ids, codec)
        if settings.max_length and not settings.max_new_tokens and settings.max_length > input_ids.shape[1]:
            room = settings.max_length - input_ids.shape[1]  # as in transformers, padding counts
            settings = dataclasses.replace(
                settings, max_new_tokens=room, min_new_tokens=min(settings.min_new_tokens, room)
            )
        call_options = CallOptions(streamer, progress_bar, logits_processor, stopping_criteria, codec, compile_config)
        outputs = self._write(requests, settings, call_seed(seed, settings), call_options)

        if gap_mask is None:
            texts = [
                output.generated[0] + ([] if output.end_token is None else [output.end_token]) for output in outputs
            ]
            length = max(output.budget for output in outputs)
        else:
            texts = [output.joined() for output in outputs]
            length = max(map(len, texts))
        pad = next(token for token in (settings.pad_token_id, *outputs[0].end_tokens, 0) if token is not None)
        sequences = torch.tensor([text + [pad] * (length - len(text)) for text in texts], device=input_ids.device)
        if gap_mask is None:
            sequences = torch.cat([input_ids.long().repeat_interleave(settings.num_return_sequences, 0), sequences], 1)
        if not return_dict_in_generate:
            return sequences
        return KLFlowGenerationOutput(sequences, None if gap_mask is None else [output.generated for output in outputs])

    def _prompt_requests(self, prompts: list[list[int]], truncation: bool) -> list[Request]:
        layout = Layout.of(self.config)
        close = (self.config.parent or {}).get("close_token_id")  # a masked parent's tokenizer closes every text
        prompts = [prompt[:-1] if prompt[-1:] == [close] else prompt for prompt in prompts]
        return [Request([layout.truncated(each) if truncation else each], row) for row, each in enumerate(prompts)]

    def _gap_requests(
        self, texts: list[list[list[int]]], descriptions: list[list[int]] | None, codec: TextCodec | None
    ) -> list[GapRequest]:
        layout = Layout.of(self.config)
        requests = []
        for row, pieces in enumerate(texts):
            description = [] if descriptions is None else [int(token) for token in descriptions[row]]
            check_token_ids("description_ids", torch.tensor([description], device="cpu"), self.config.vocab_size)
            description = layout.described(description, codec.encode("\n") if codec else [])
            requests.append(GapRequest(pieces.copy, row, description))
        return requests

    @functools.cached_property
    def _own_tokenizer(self) -> PreTrainedTokenizerBase | None:
        return find_tokenizer(self.name_or_path)

    def _codec(self, tokenizer: PreTrainedTokenizerBase | None, needed: bool) -> TextCodec | None:
        """Lanes with filler need one, to see where sentences end."""
        if tokenizer is None and needed and (tokenizer := self._own_tokenizer) is None:
            warnings.warn(
                "Lanes cannot see where sentences end, which makes text and likelihoods worse. Pass tokenizer=..., or "
                "save it beside the model.",
                stacklevel=3,
            )
        return None if tokenizer is None else TextCodec(tokenizer)

    def _parts(self) -> ModelParts:
        raise NotImplementedError

    def _decoder(self, requests: Sequence[AnyRequest], settings: CallSettings, call_options: CallOptions) -> Decoder:
        decoder = decoder_class(settings.sampler)(self._parts(), settings, call_options, self.method.follow)
        decoder.check()
        if call_options.with_drafter is not None:
            decoder = call_options.with_drafter(decoder, requests)
        _warn_if_untrained(decoder, requests)
        return decoder

    def _write(
        self, requests: Sequence[AnyRequest], settings: CallSettings, seed: int | None, call_options: CallOptions
    ) -> list[SequenceState]:
        """A method, so that FSDP can be told to gather the weights around it."""
        try:
            return write(self._decoder(requests, settings, call_options), requests, seed)
        finally:  # also after an error, or whoever reads from the streamer would wait for ever
            if call_options.streamer is not None and hasattr(call_options.streamer, "end"):
                call_options.streamer.end()

    def prepare_inputs_for_generation(self, *args: object, **kwargs: object) -> None:
        """peft looks this name up when a `LoraConfig` says `task_type="CAUSAL_LM"`. Nothing of ours calls it."""
        raise TypeError("KL-Flow does not decode token by token. Call generate.")
