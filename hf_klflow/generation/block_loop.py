"""Turns requests into tokens, block by block: lays out canvases, batches them, and runs a sampler on each batch."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from tqdm.auto import tqdm
from transformers import CompileConfig

from hf_klflow.common.upstream import attention_of
from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import MAX_SEQUENCES, CallSettings
from hf_klflow.generation.decoders import decoder_class
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.gaps.searched import SearchedGaps, needs_search
from hf_klflow.generation.gaps.slots import GapSlots
from hf_klflow.generation.gaps.state import AnyRequest, has_gaps
from hf_klflow.generation.sequence_state import Continuation, SequenceState
from hf_klflow.generation.streaming import Stream
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.batch import Batch
from hf_klflow.network.caches.kv_cache import KVCache
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.guidance import GuidedDenoiser
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parents.pretrained import PretrainedBackbone
from hf_klflow.network.parents.rotary import length_scaling
from hf_klflow.network.parts import ModelParts

# The float32 state of one batch is kept under this many elements; a larger call runs as several batches.
CPU_STATE = 2**28
ACCELERATOR_STATE = 2**31


def _obstacle_to_static_cache(decoder: Decoder) -> str | None:
    settings = decoder.settings
    backbone = decoder.parts.backbone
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


class BlockLoop:
    """Writes the sequences that it is given. Their own settings may differ from the decoder's in when they stop."""

    def __init__(self, decoder: Decoder, bar: tqdm | None = None) -> None:
        self.decoder = decoder
        self.parts = decoder.parts
        self.settings = decoder.settings
        self.call_options = decoder.call_options
        self.sequences: list[SequenceState] = []
        self.streams: dict[SequenceState, Stream] = {}
        self.has_newcomers = False
        self.paused: dict[SequenceState, BlockState] = {}
        self.bar = tqdm(total=0, disable=True) if bar is None else bar
        self.kv_caches: list[tuple[KVCache, list[BlockState]]] = []
        self.static = self.settings.cache_implementation == "static"
        if self.static and (obstacle := _obstacle_to_static_cache(decoder)):
            raise ValueError(f"cache_implementation='static' cannot apply: {obstacle}.")
        if self.call_options.compile_config is not None and not self.static:
            raise ValueError("compile_config needs cache_implementation='static'. Otherwise call model.compile().")

    def add(self, sequence: SequenceState, stream: Stream | None = None) -> None:
        self.sequences.append(sequence)
        self.has_newcomers = True
        if stream is not None:
            self.streams[sequence] = stream

    def _batches(self, blocks: list[BlockState]) -> Iterator[list[BlockState]]:
        """Blocks share a batch if they take equally many steps."""

        def steps(block: BlockState) -> int:
            return self.decoder.steps(block) or 0

        elements = CPU_STATE if self.parts.device.type == "cpu" else ACCELERATOR_STATE
        for _, group in itertools.groupby(sorted(blocks, key=steps), steps):
            alike = list(group)
            size = max(1, elements // (len(self.parts.log_unigram) * max(map(self.decoder.rows_of_logits, alike))))
            yield from (alike[start : start + size] for start in range(0, len(alike), size))

    def _kv_cache(self, blocks: list[BlockState]) -> KVCache:
        """The cache of these sequences' last block, if their context has only grown since."""
        for index, (kv_cache, earlier) in enumerate(self.kv_caches):
            found = {
                block.sequence: (row, block.canvas.tokens[: kv_cache.known[row] + 1])
                for row, block in enumerate(earlier)
            }
            if all(block.sequence in found and _begins(block, found[block.sequence][1]) for block in blocks):
                kv_cache.keep([found[block.sequence][0] for block in blocks])
                return self.kv_caches.pop(index)[0]
        usual = CompileConfig() if self.parts.device.type == "cuda" else None  # as in transformers
        return KVCache(len(blocks), self.settings.use_cache, self.static, self.call_options.compile_config or usual)

    def _denoiser(self, blocks: list[BlockState], kv_cache: KVCache | None) -> Denoiser:
        canvases = [block.canvas for block in blocks]
        scale = self.settings.guidance_scale
        batch = Batch.of(canvases, self.parts.device, [block.seed for block in blocks])
        if scale == 1:
            return bind(self.parts, batch, kv_cache)
        return GuidedDenoiser(self.parts, batch, canvases, scale, self.settings.use_cache)

    def _decode_block(self, blocks: list[BlockState], kv_cache: KVCache | None) -> Iterator[bool]:
        denoiser = self._denoiser(blocks, kv_cache)
        token_sampler = TokenSampler.of(denoiser, blocks, self.call_options.processors(self.settings))
        watched = [(block, self.streams[block.sequence]) for block in blocks if block.sequence in self.streams]
        previewed = [(block, stream) for block, stream in watched if stream.takes_previews]
        self.bar.total = self.bar.n + (self.decoder.steps(blocks[0]) or max(max(block.widths) for block in blocks))
        for _ in self.decoder.decode(denoiser, token_sampler, blocks, bool(previewed)):
            for block, stream in previewed:
                stream.preview(block.preview())
            for block in blocks:
                block.settle(finished=False)
            for _, stream in watched:
                stream.send(block_ends=False)
            self.bar.update()
            resumable = list(filter(self.decoder.can_resume, blocks))
            if not self.static:  # its buffers serve one block at a time
                yield bool(resumable)
            if resumable and self.has_newcomers:
                self.paused |= {block.sequence: block for block in resumable}
                break
        for block in blocks:
            block.settle(finished=block.sequence not in self.paused)
        for _, stream in watched:
            stream.send(block_ends=True)

    def _search(self, sequence: SearchedGaps) -> Iterator[bool]:
        stream = self.streams.get(sequence)
        for _ in sequence.write():
            if stream is not None and stream.takes_previews:
                stream.preview(sequence.preview())
            if stream is not None:
                stream.send(block_ends=False)
            self.bar.update()
            yield False
        if stream is not None:
            stream.send(block_ends=True)

    def _lay_out(self, sequence: SequenceState) -> BlockState:
        if sequence in self.paused:
            return self.paused.pop(sequence)
        if isinstance(sequence, GapSlots):
            return self.decoder.lay_out_gaps(sequence)
        assert isinstance(sequence, Continuation)
        return self.decoder.lay_out(sequence)

    def _next_blocks(self) -> Iterator[bool]:
        """Writes one block of each sequence, or all of one whose gaps are searched for."""
        sequences = list(self.sequences)
        self.has_newcomers = False
        for sequence in sequences:
            if isinstance(sequence, SearchedGaps):
                yield from self._search(sequence)
        keeps_cache = self.parts.causal and self.settings.guidance_scale == 1  # guidance has a cache for each block
        kv_caches = []
        for group in self._batches([self._lay_out(sequence) for sequence in sequences if not sequence.done]):
            kv_cache = self._kv_cache(group) if keeps_cache else None
            yield from self._decode_block(group, kv_cache)
            if kv_cache is not None and not all(block.sequence.done for block in group):
                kv_caches.append((kv_cache, group))
        self.kv_caches = kv_caches

    def _drop_ended(self) -> None:
        is_late = self.call_options.out_of_time(self.settings)
        for sequence in self.sequences:
            if (sequence.done or is_late) and sequence in self.streams:
                self.streams.pop(sequence).finish()
        self.sequences = [sequence for sequence in self.sequences if not (sequence.done or is_late)]

    @torch.no_grad()
    def steps(self) -> Iterator[bool]:
        """Writes until all are done. After each network call, yields whether a newcomer would join the next one."""
        while self.sequences:
            yield from self._next_blocks()
            self._drop_ended()
            if self.sequences and not self.has_newcomers:
                yield True


def _begins(block: BlockState, tokens: list[int]) -> bool:
    return len(tokens) <= block.canvas.slots[0].start and block.canvas.tokens[: len(tokens)] == tokens


def start_sequences(
    request: AnyRequest, seed: int | None, parts: ModelParts, settings: CallSettings, call_options: CallOptions
) -> list[SequenceState]:
    """`num_return_sequences` empty sequences. Without a seed, every request has the same noise."""
    numbers = range(settings.num_return_sequences)
    seeds = (number if seed is None else derive_seed(seed, request.index, number) for number in numbers)
    if not has_gaps(request):
        return [Continuation(request, each, parts, settings, call_options) for each in seeds]
    kind = SearchedGaps if needs_search(request, parts, decoder_class(settings.sampler).starts_from_noise) else GapSlots
    return [kind(request, each, parts, settings, call_options) for each in seeds]


def write(decoder: Decoder, requests: Sequence[AnyRequest], seed: int | None) -> list[SequenceState]:
    """`num_return_sequences` finished sequences for each request, in order."""
    parts = decoder.parts
    settings = decoder.settings
    call_options = decoder.call_options
    count = len(requests) * settings.num_return_sequences
    streamer = call_options.streamer
    if count > MAX_SEQUENCES:
        raise ValueError(f"One batch may hold {MAX_SEQUENCES:,} sequences, and this one has {count:,}. Split it.")
    if streamer is not None and count != 1:
        raise ValueError(f"A streamer shows one sequence, and this call writes {count}.")
    sequences = [
        sequence for request in requests for sequence in start_sequences(request, seed, parts, settings, call_options)
    ]
    with tqdm(total=0, desc="Generating", unit="step", leave=False, disable=not call_options.progress_bar) as bar:
        loop = BlockLoop(decoder, bar)
        for sequence in sequences:
            loop.add(sequence, None if streamer is None else Stream(streamer, sequence))
        for _ in loop.steps():
            pass
    return sequences
