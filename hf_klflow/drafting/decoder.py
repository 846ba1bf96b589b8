"""A drafter in the pipeline and the server, for a causal parent that is run as it is.

Blocks, rules and noise are those of one lane without a drafter, so the text is too. Only the calls are fewer.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.drafting.drafter import Drafting, KLFlowDrafter
from hf_klflow.drafting.noise import most_likely
from hf_klflow.drafting.pace import Record, Records
from hf_klflow.drafting.parent import StateReader
from hf_klflow.drafting.refusals import can_go_back, check_same_rotation, refusal
from hf_klflow.drafting.rounds import Check, Choose, Guesser, Texts, first_round, later_rounds
from hf_klflow.flow.noise import fork, host_uniform
from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.decoders.lanes import LaneBlockState, LanesDecoder, draw_from_logits
from hf_klflow.generation.gaps.state import AnyRequest, has_gaps
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.network.caches.token_cache import Feed, TokenCache, left_padded
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parents.pretrained import PretrainedBackbone
from hf_klflow.network.parents.rotary import length_scaling


class _BlockTexts(Texts):
    def __init__(self, blocks: Sequence[LaneBlockState], token_sampler: TokenSampler, previews: bool) -> None:
        self.blocks = blocks
        self.token_sampler = token_sampler
        self.previews = previews
        self.samples = token_sampler.settings.top_k != 1
        self.tokens = [block.canvas.tokens[: block.canvas.slots[0].start] + block.slots[0] for block in blocks]
        self.firsts = list(itertools.accumulate((block.canvas.count for block in blocks), initial=0))

    def room(self, row: int) -> int:
        block = self.blocks[row]
        return 0 if block.sequence.done or block.is_closed(0) else block.widths[0] - len(block.slots[0])

    def chooser(self, rows: list[int]) -> Choose:
        return most_likely

    def extend(self, rows: list[int], logits: Tensor) -> None:
        blocks = [self.blocks[row] for row in rows]
        places = [self.firsts[row] + len(block.slots[0]) for row, block in zip(rows, blocks, strict=True)]
        quantiles = [host_uniform(fork(block.seed, len(block.slots[0]))) for block in blocks]
        drawn = draw_from_logits(self.token_sampler, [(slice(None), logits)], places, quantiles, self.previews)
        for row, block, token, confidence in zip(rows, blocks, *drawn, strict=True):
            block.add(0, token, confidence)
            block.settle(finished=False)  # so that a stop inside a draft is seen before the next token is drawn
            self.tokens[row].append(token)


@dataclass
class _Running:
    """The blocks that are in the parent's cache, in its order."""

    blocks: list[BlockState]
    cache: TokenCache[Check]
    guesser: Guesser


@dataclass
class DraftedDecoder(LanesDecoder):
    """Its blocks can be resumed, so a server's requests join its batch after any call."""

    drafting: Drafting
    num_draft_tokens: int | None
    counts_calls: bool = True
    running: _Running | None = None

    def can_resume(self, block: BlockState) -> bool:
        return not (block.sequence.done or cast(LaneBlockState, block).is_closed(0))

    def _call(self, reader: StateReader, feed: Feed) -> Check:
        backbone = cast(PretrainedBackbone, self.parts.backbone)
        ids = feed.input_ids
        rows, length = ids.shape
        wanted = torch.arange(rows * length, device=ids.device).view(rows, length)[:, -feed.logits_to_keep :].flatten()

        def logits() -> Tensor:
            hidden = backbone(
                backbone.with_per_layer_inputs(self.parts.embed_tokens(ids).to(ids.device), ids),
                (wanted // length, wanted % length),
                attention_mask=feed.attention_mask,
                position_ids=feed.position_ids + backbone.about.first_position,
                cache=feed.cache,
                use_cache=True,
            )
            tiles = [tile for chunk in self.parts.head.tiles(hidden) for _, tile in chunk]
            return (tiles[0] if len(tiles) == 1 else torch.cat(tiles)).view(rows, feed.logits_to_keep, -1)

        return reader.check(feed, logits)

    def _start(self, texts: _BlockTexts, rows: list[int]) -> _Running:
        """Reads the prompts of these rows, and puts them behind the blocks that are resumed."""
        parent = cast(PretrainedBackbone, self.parts.backbone).parent
        check_same_rotation(parent, max(len(block.canvas.tokens) for block in texts.blocks) - 1)
        if not all(texts.tokens):
            raise refusal("the prompt is empty, and this model has no start token")
        reader = StateReader(parent, self.drafting.config.parent_layers or ())
        cache = TokenCache(lambda feed: self._call(reader, feed))
        first = cache.start(*left_padded([texts.tokens[row] for row in rows], self.parts.device))
        states = first_round(texts, rows, cache, first)
        blocks: list[BlockState] = [texts.blocks[row] for row in rows]
        earlier = self.running
        kept = [place for place, block in enumerate(earlier.blocks if earlier else ()) if block in texts.blocks]
        if earlier is None or not kept:
            running = _Running(blocks, cache, self.drafting.guesser(len(rows)))
        else:
            running = _Running([earlier.blocks[place] for place in kept] + blocks, earlier.cache, earlier.guesser)
            running.cache.keep(kept)
            running.cache.join(cache)
            running.guesser.keep(kept)
            running.guesser.add_rows(len(rows))
        running.guesser.read([states[0][:0]] * len(kept) + states)
        return running

    def decode(
        self, denoiser: Denoiser, token_sampler: TokenSampler, blocks: Sequence[BlockState], previews: bool
    ) -> Iterator[None]:
        texts = _BlockTexts(cast(Sequence[LaneBlockState], blocks), token_sampler, previews)
        new = [row for row, block in enumerate(blocks) if not block.slots[0]]
        self.running = running = self._start(texts, new)
        rows = list(map(blocks.index, running.blocks))
        pace = self.drafting.pace(self.num_draft_tokens)
        rounds = later_rounds(texts, rows, running.cache, running.guesser, pace, self.parts.layout.length)
        for served in itertools.chain([new], rounds):
            if served is not new:
                running.blocks = [blocks[row] for row in served]
            for row in served:
                blocks[row].sequence.drafted_calls += self.counts_calls
            yield
            if self.call_options.out_of_time(self.settings):
                break
        self.running = None


def drafting_for(drafter: KLFlowDrafter, model: KLFlowModel) -> Drafting:
    """Refuses a model that is not the drafter's parent as it was before conversion."""
    if (model.config.parent or {}).get("kind") != "causal" or (model.config.canvas_layout or {}).get("trained", True):
        raise refusal(
            "it serves a causal language model that is run as it is, and this one is masked or was trained for KL-Flow"
        )
    return drafter._for_parent(model.backbone.parent)


def _obstacle(usual: Decoder, requests: Sequence[AnyRequest]) -> str | None:
    settings = usual.settings
    obstacles = {
        "a text with gaps has no next token to guess": any(map(has_gaps, requests)),
        f"it goes with sampler='lanes', not {settings.sampler!r}": not isinstance(usual, LanesDecoder),
        "it goes with tokens_per_step=1, the parent's own way": lane_count(usual.parts.layout, settings) != 1,
        "it cannot go with guidance_scale": settings.guidance_scale != 1,
        "it needs a cache that can go back, so leave out use_cache and cache_implementation": (
            not settings.use_cache or settings.cache_implementation == "static"
        ),
    }
    return next((reason for reason, holds in obstacles.items() if holds), None)


def with_drafter(
    drafting: Drafting, num_draft_tokens: int | None, usual: Decoder, requests: Sequence[AnyRequest]
) -> DraftedDecoder:
    """What writes the text of the decoder `usual` in fewer calls."""
    if reason := _obstacle(usual, requests):
        raise refusal(reason)
    return DraftedDecoder(usual.parts, usual.settings, usual.call_options, usual.follow, drafting, num_draft_tokens)


def resumable(usual: Decoder, requests: Sequence[AnyRequest]) -> Decoder:
    """For a server with no drafter: where it can, the same loop with empty drafts, which requests can join."""
    parts = usual.parts
    if not parts.causal or parts.layout.trained or _obstacle(usual, requests):
        return usual
    parent = cast(PretrainedBackbone, parts.backbone).parent
    has_prompts = all(request.pieces[0] for request in requests)
    if not (has_prompts and can_go_back(parent)) or length_scaling(parent.config.get_text_config(), 0):
        return usual
    lookup = Drafting(KLFlowDrafterConfig(), None, Records(Record))
    return DraftedDecoder(parts, usual.settings, usual.call_options, usual.follow, lookup, 0, counts_calls=False)
