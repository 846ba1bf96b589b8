"""Turns requests into tokens, block by block: lays out canvases, batches them, and runs a sampler on each batch."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import torch
from tqdm.auto import tqdm
from transformers import CompileConfig

from hf_klflow.common.upstream import attention_of
from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.controls import Controls
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.outputs import Output, Request
from hf_klflow.generation.pages import Page
from hf_klflow.generation.settings import MAX_SEQUENCES, KLFlowGenerationConfig
from hf_klflow.generation.streaming import Stream
from hf_klflow.network.attention import Memory
from hf_klflow.network.batch import Batch
from hf_klflow.network.converted import bind
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.guidance import GuidedDenoiser
from hf_klflow.network.parts import Parts
from hf_klflow.network.pretrained import PretrainedBackbone
from hf_klflow.network.rotary import length_scaling

# The float32 state of one batch is kept under this many elements; a larger call runs as several batches.
CPU_STATE = 2**28
ACCELERATOR_STATE = 2**31


def _obstacle_to_static_cache(decoder: Decoder) -> str | None:
    settings, backbone = decoder.settings, decoder.parts.backbone
    if not (decoder.parts.causal and isinstance(backbone, PretrainedBackbone)):
        return "only a causal parent has a cache. Use model.compile() instead"
    config = backbone.parent.config.get_text_config()
    obstacles = {
        "it is for sampler='lanes'": not decoder.has_static_steps,
        "it cannot go with use_cache=False or guidance_scale": not settings.use_cache or settings.guidance_scale != 1,
        "this parent's rotary frequencies change with the length": length_scaling(config, 0),
        "it needs SDPA or eager attention": attention_of(config) == "flex_attention",
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


class _Writer:
    def __init__(self, decoder: Decoder, streams: Mapping[Output, Stream], bar: tqdm) -> None:
        self.decoder = decoder
        self.parts = decoder.parts
        self.settings = decoder.settings
        self.controls = decoder.controls
        self.streams = streams
        self.bar = bar
        self.memories: list[tuple[Memory, list[Page]]] = []
        self.static = self.settings.cache_implementation == "static"
        if self.static and (obstacle := _obstacle_to_static_cache(decoder)):
            raise ValueError(f"cache_implementation='static' cannot apply: {obstacle}.")
        if self.controls.compile_config is not None and not self.static:
            raise ValueError("compile_config needs cache_implementation='static'. Otherwise call model.compile().")

    def _batches(self, pages: list[Page]) -> Iterator[list[Page]]:
        """Pages share a batch if they take equally many steps."""

        def steps(page: Page) -> int:
            return self.decoder.steps(page) or 0

        elements = CPU_STATE if self.parts.device.type == "cpu" else ACCELERATOR_STATE
        for _, group in itertools.groupby(sorted(pages, key=steps), steps):
            alike = list(group)
            size = max(1, elements // (len(self.parts.log_unigram) * max(map(self.decoder.rows_of_logits, alike))))
            yield from (alike[start : start + size] for start in range(0, len(alike), size))

    def _memory(self, pages: list[Page]) -> Memory:
        """The cache of these sequences' last block, if their context has only grown since."""
        for index, (memory, earlier) in enumerate(self.memories):
            found = {
                page.output: (row, page.canvas.tokens[: memory.known[row] + 1]) for row, page in enumerate(earlier)
            }
            if all(page.output in found and _begins(page, found[page.output][1]) for page in pages):
                memory.keep([found[page.output][0] for page in pages])
                return self.memories.pop(index)[0]
        usual = CompileConfig() if self.parts.device.type == "cuda" else None  # as in transformers
        return Memory(len(pages), self.settings.use_cache, self.static, self.controls.compile_config or usual)

    def _denoiser(self, pages: list[Page], memory: Memory | None) -> Denoiser:
        canvases, scale = [page.canvas for page in pages], self.settings.guidance_scale
        batch = Batch.of(canvases, self.parts.device, [page.seed for page in pages])
        if scale == 1:
            return bind(self.parts, batch, memory)
        return GuidedDenoiser(self.parts, batch, canvases, scale, self.settings.use_cache)

    def _block(self, pages: list[Page], memory: Memory | None) -> None:
        denoiser = self._denoiser(pages, memory)
        chooser = Chooser.of(denoiser, pages, self.controls.processors(self.settings))
        watched = [(page, self.streams[page.output]) for page in pages if page.output in self.streams]
        drafted = [(page, stream) for page, stream in watched if stream.takes_drafts]
        self.bar.total = self.bar.n + (self.decoder.steps(pages[0]) or max(max(page.widths) for page in pages))
        for _ in self.decoder.decode(denoiser, chooser, pages, bool(drafted)):
            for page, stream in drafted:
                stream.draft(page.shown())
            for page in pages:
                page.settle(finished=False)
            for _, stream in watched:
                stream.send(block_ends=False)
            self.bar.update()
        for page in pages:
            page.settle(finished=True)
        for _, stream in watched:
            stream.send(block_ends=True)

    def write(self, outputs: Sequence[Output]) -> None:
        keeps_cache = self.parts.causal and self.settings.guidance_scale == 1  # guidance has a cache for each block
        while pages := [self.decoder.lay_out(output) for output in outputs if not output.done]:
            memories = []
            for group in self._batches(pages):
                memory = self._memory(group) if keeps_cache else None
                self._block(group, memory)
                if memory is not None and not all(page.output.done for page in group):
                    memories.append((memory, group))
            self.memories = memories
            if self.controls.out_of_time(self.settings):
                return


def _begins(page: Page, tokens: list[int]) -> bool:
    return len(tokens) <= page.canvas.slots[0].start and page.canvas.tokens[: len(tokens)] == tokens


def start_outputs(
    request: Request, seed: int | None, parts: Parts, settings: KLFlowGenerationConfig, controls: Controls
) -> list[Output]:
    """`num_return_sequences` empty outputs. Without a seed, every request has the same noise."""
    numbers = range(settings.num_return_sequences)
    seeds = (number if seed is None else derive_seed(seed, request.index, number) for number in numbers)
    return [Output(request, each, parts, settings, controls) for each in seeds]


@torch.no_grad()
def finish_outputs(decoder: Decoder, outputs: Sequence[Output], streams: Mapping[Output, Stream]) -> None:
    """Writes until all are done. An output's own settings may differ from the decoder's in when it stops."""
    shown = decoder.controls.progress_bar
    with tqdm(total=0, desc="Generating", unit="step", leave=False, disable=not shown) as bar:
        _Writer(decoder, streams, bar).write(outputs)
    for stream in streams.values():
        stream.finish()


def write(decoder: Decoder, requests: Sequence[Request], seed: int | None) -> list[Output]:
    """`num_return_sequences` finished outputs for each request, in order."""
    parts, settings, controls = decoder.parts, decoder.settings, decoder.controls
    count, streamer = len(requests) * settings.num_return_sequences, controls.streamer
    if count > MAX_SEQUENCES:
        raise ValueError(f"One batch may hold {MAX_SEQUENCES:,} sequences, and this one has {count:,}. Split it.")
    if streamer is not None and count != 1:
        raise ValueError(f"A streamer shows one sequence, and this call writes {count}.")
    outputs = [output for request in requests for output in start_outputs(request, seed, parts, settings, controls)]
    finish_outputs(decoder, outputs, {} if streamer is None else {outputs[0]: Stream(streamer, outputs[0])})
    return outputs
