"""Turns requests into tokens, block by block: lays out canvases, batches them, and runs a sampler on each batch."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from tqdm.auto import tqdm

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.outputs import Output, Request
from hf_klflow.generation.pages import Page
from hf_klflow.generation.settings import MAX_SEQUENCES
from hf_klflow.generation.streaming import Stream
from hf_klflow.network.attention import Memory
from hf_klflow.network.batch import Batch
from hf_klflow.network.converted import bind
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.guidance import GuidedDenoiser

# The float32 state of one batch is kept under this many elements; a larger call runs as several batches.
CPU_STATE = 2**28
ACCELERATOR_STATE = 2**31


class _Writer:
    def __init__(self, decoder: Decoder, bar: tqdm) -> None:
        self.decoder, self.bar = decoder, bar
        self.parts, self.settings, self.controls = decoder.parts, decoder.settings, decoder.controls
        self.memories: list[tuple[Memory, list[Page]]] = []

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
        return Memory(len(pages), self.settings.use_cache)

    def _denoiser(self, pages: list[Page], memory: Memory | None) -> Denoiser:
        canvases, scale = [page.canvas for page in pages], self.settings.guidance_scale
        batch = Batch.of(canvases, self.parts.device, [page.seed for page in pages])
        if scale == 1:
            return bind(self.parts, batch, memory)
        return GuidedDenoiser(self.parts, batch, canvases, scale, self.settings.use_cache)

    def _block(self, pages: list[Page], memory: Memory | None, stream: Stream | None) -> None:
        denoiser, drafts = self._denoiser(pages, memory), stream is not None and stream.takes_drafts
        chooser = Chooser.of(denoiser, pages, self.controls.processors(self.settings))
        self.bar.total = self.bar.n + (self.decoder.steps(pages[0]) or max(max(page.widths) for page in pages))
        for _ in self.decoder.decode(denoiser, chooser, pages, drafts):
            if stream and drafts:
                stream.draft(pages[0].shown())
            for page in pages:
                page.settle(finished=False)
            if stream:
                stream.send(block_ends=False)
            self.bar.update()
        for page in pages:
            page.settle(finished=True)
        if stream:
            stream.send(block_ends=True)

    def write(self, outputs: Sequence[Output], stream: Stream | None) -> None:
        keeps_cache = self.parts.causal and self.settings.guidance_scale == 1  # guidance has a cache for each block
        while pages := [self.decoder.lay_out(output) for output in outputs if not output.done]:
            memories = []
            for group in self._batches(pages):
                memory = self._memory(group) if keeps_cache else None
                self._block(group, memory, stream)
                if memory is not None and not all(page.output.done for page in group):
                    memories.append((memory, group))
            self.memories = memories
            if self.controls.out_of_time(self.settings):
                return


def _begins(page: Page, tokens: list[int]) -> bool:
    return len(tokens) <= page.canvas.slots[0].start and page.canvas.tokens[: len(tokens)] == tokens


@torch.no_grad()
def write(decoder: Decoder, requests: Sequence[Request], seed: int | None) -> list[Output]:
    """`num_return_sequences` finished outputs for each request, in order. Without a seed, all have the same noise."""
    parts, settings, controls = decoder.parts, decoder.settings, decoder.controls
    count, streamer = len(requests) * settings.num_return_sequences, controls.streamer
    if count > MAX_SEQUENCES:
        raise ValueError(f"One batch may hold {MAX_SEQUENCES:,} sequences, and this one has {count:,}. Split it.")
    if streamer is not None and count != 1:
        raise ValueError(f"A streamer shows one sequence, and this call writes {count}.")
    outputs = [
        Output(request, number if seed is None else derive_seed(seed, request.index, number), parts, settings, controls)
        for request in requests
        for number in range(settings.num_return_sequences)
    ]
    stream = None if streamer is None else Stream(streamer, outputs[0])
    with tqdm(total=0, desc="Generating", unit="step", leave=False, disable=not controls.progress_bar) as bar:
        _Writer(decoder, bar).write(outputs, stream)
    if stream:
        stream.finish()
    return outputs
