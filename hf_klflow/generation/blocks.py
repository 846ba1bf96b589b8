"""Turns requests into tokens, block by block: lays out canvases, batches them, and runs a sampler on each batch."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from tqdm.auto import tqdm

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.controls import Controls
from hf_klflow.generation.flow_run import Draft
from hf_klflow.generation.gap_search import search_gaps
from hf_klflow.generation.lanes_run import follow_lanes
from hf_klflow.generation.outputs import Output, Request, searches_gaps
from hf_klflow.generation.pages import Page
from hf_klflow.generation.settings import MAX_SEQUENCES, KLFlowGenerationConfig
from hf_klflow.generation.streaming import Stream
from hf_klflow.network.attention import Memory
from hf_klflow.network.batch import Batch
from hf_klflow.network.converted import bind
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parts import Parts

Follow = Callable[[Denoiser, Chooser, int, bool], Iterator[Draft | None]]
# The float32 state of one batch is kept under this many elements; a larger call runs as several batches.
CPU_STATE = 2**28
ACCELERATOR_STATE = 2**31


class _Writer:
    def __init__(
        self, parts: Parts, follow: Follow, settings: KLFlowGenerationConfig, controls: Controls, bar: tqdm
    ) -> None:
        self.parts, self.follow, self.settings, self.controls, self.bar = parts, follow, settings, controls, bar
        self.memories: list[tuple[Memory, list[Page]]] = []

    def _steps(self, page: Page) -> int:
        rate = self.settings.tokens_per_step
        return 0 if page.is_lanes else -(-page.canvas.count // rate) if rate else self.settings.num_inference_steps

    def _batches(self, pages: list[Page]) -> Iterator[list[Page]]:
        """Pages share a batch if they take equally many steps."""
        elements = CPU_STATE if self.parts.device.type == "cpu" else ACCELERATOR_STATE
        for _, group in itertools.groupby(sorted(pages, key=self._steps), self._steps):
            alike = list(group)
            width = max(len(page.widths) if page.is_lanes else page.canvas.count for page in alike)
            size = max(1, elements // (len(self.parts.log_unigram) * width))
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

    def _flow(self, denoiser: Denoiser, chooser: Chooser, pages: list[Page], drafts: bool) -> Iterator[None]:
        for draft in self.follow(denoiser, chooser, self._steps(pages[0]), drafts or chooser.process is not None):
            if draft is not None:
                tokens = iter(draft.tokens.tolist())
                confidence = itertools.repeat(1.0) if draft.confidence is None else iter(draft.confidence.tolist())
                for page in pages:
                    page.slots = [list(itertools.islice(tokens, width)) for width in page.widths]
                    page.confidence = [list(itertools.islice(confidence, width)) for width in page.widths]
            yield

    def _block(self, pages: list[Page], memory: Memory | None, stream: Stream | None) -> None:
        batch = Batch.of([page.canvas for page in pages], self.parts.device, [page.seed for page in pages])
        denoiser, drafts = bind(self.parts, batch, memory), stream is not None and stream.takes_drafts
        chooser = Chooser.of(denoiser, pages, self.settings, self.controls)
        self.bar.total = self.bar.n + (self._steps(pages[0]) or max(max(page.widths) for page in pages))
        for _ in (follow_lanes if pages[0].is_lanes else self._flow)(denoiser, chooser, pages, drafts):
            if stream and drafts:
                stream.draft(pages[0].shown())
            for page in pages:
                page.settle(finished=False)
            if stream:
                stream.send(block_ends=False)
            self.bar.update()
            if pages[0].is_lanes and self.controls.out_of_time(self.settings):
                break
        for page in pages:
            page.settle(finished=True)
        if stream:
            stream.send(block_ends=True)

    def write(self, outputs: Sequence[Output], stream: Stream | None = None) -> None:
        while pages := [Page(output) for output in outputs if not output.done]:
            memories = []
            for group in self._batches(pages):
                memory = self._memory(group) if self.parts.causal else None
                self._block(group, memory, stream)
                if memory is not None and not all(page.output.done for page in group):
                    memories.append((memory, group))
            self.memories = memories
            if self.controls.out_of_time(self.settings):
                return

    def search(self, output: Output, stream: Stream | None) -> None:
        page = Page(output)
        for fills in search_gaps(self.parts, output, self.write):
            page.slots[: len(fills)], page.confidence[: len(fills)] = fills, [[1.0] * len(fill) for fill in fills]
            if stream and stream.takes_drafts:
                stream.draft(page.shown())
        page.settle(finished=True)
        if stream:
            stream.send(block_ends=True)


def _begins(page: Page, tokens: list[int]) -> bool:
    return len(tokens) <= page.canvas.slots[0].start and page.canvas.tokens[: len(tokens)] == tokens


@torch.no_grad()
def write(
    parts: Parts,
    follow: Follow,
    requests: Sequence[Request],
    settings: KLFlowGenerationConfig,
    seed: int | None,
    controls: Controls,
) -> list[Output]:
    """`num_return_sequences` finished outputs for each request, in order. Without a seed, all have the same noise."""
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
        writer = _Writer(parts, follow, settings, controls, bar)
        for output in outputs:
            if output.has_gaps and searches_gaps(parts):
                writer.search(output, stream)
        writer.write(outputs, stream)
    return outputs
