"""The lanes sampler: in each step, every lane that is still open draws its next token.

A token goes from blank to certain at once, so this is no point of the paper's geodesic in between, and needs no state.
"""

import itertools
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import torch

from hf_klflow.flow.noise import fork, host_uniform
from hf_klflow.generation.block_state import BlockState, Preview, TextBlock
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.gaps.slots import GapBlock, GapSlots
from hf_klflow.generation.sequence_state import Continuation, lane_count
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.batch import upload
from hf_klflow.network.denoiser import Denoiser, LaneToken
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import Canvas
from hf_klflow.text.lanes import has_filler, lane_block, until_end
from hf_klflow.text.layout import Layout
from hf_klflow.text.sentences import begins_sentence, ends_sentence, has_final_mark, in_quotation, new_break

LONGEST_WORD = 6  # tokens. A lane that is this close to full may close between any two words.


class _Lanes(BlockState):
    """A block whose slots grow side by side."""

    filler = False  # whether the end token closes a lane of a continuation, rather than the text

    def add(self, lane: int, token: int, confidence: float) -> None:
        self.slots[lane].append(token)
        self.confidence[lane].append(confidence)

    def breaks_off(self, lane: int, token: int) -> bool:
        return False

    def is_closed(self, lane: int) -> bool:
        tokens = self.slots[lane]
        return len(tokens) == self.widths[lane] or (bool(tokens) and tokens[-1] in self.sequence.end_tokens)

    def lanes(self) -> range:
        return range(len(self.slots))


class GapLanes(_Lanes, GapBlock):
    """Each gap is a lane."""


class LaneBlockState(_Lanes, TextBlock):
    """The lanes of a continuation. Its text is final up to the first lane that is still open."""

    def __init__(self, sequence: Continuation, canvas: Canvas) -> None:
        super().__init__(sequence, canvas)
        self.has_filler = self.filler = has_filler(sequence.layout, len(self.widths))
        self._taken = 0
        self._whole = [0] * len(self.widths)  # the tokens of each lane up to its latest sentence end

    def is_early(self, slot: int, offset: int) -> bool:
        """With filler, each earlier lane is taken to be half full."""
        return super().is_early(slot, offset + slot * self.widths[0] // (1 + self.filler))

    def filler_ends_text(self, offset: int) -> bool:
        return not (self.filler and offset)

    def add(self, lane: int, token: int, confidence: float) -> None:
        """A lane that runs out of room within a sentence drops it, since the next lane has begun another."""
        tokens = self.slots[lane]
        codec = self.sequence.codec
        end = self.sequence.layout.end_token_id
        super().add(lane, token, confidence)
        if not self.filler or codec is None or end is None or lane == len(self.slots) - 1:
            return
        full = len(tokens) == self.widths[lane]
        whole = self._whole[lane]
        if token in self.sequence.end_tokens or (full and ends_sentence(codec.decode(tokens))):
            whole = len(tokens)
        elif (place := new_break(codec, tokens)) and not (whole and in_quotation(codec.decode(tokens[:place]))):
            # A sentence end inside a quotation counts only while the lane has no other.
            whole = place
        self._whole[lane] = whole
        if full and 0 < whole < len(tokens):
            tokens[whole:] = [end]

    def breaks_off(self, lane: int, token: int) -> bool:
        """Whether `token` would close a lane within a sentence, though it has room and the next lane begins another."""
        tokens = self.slots[lane]
        codec = self.sequence.codec
        if not (self.filler and codec and tokens) or token != self.sequence.layout.end_token_id:
            return False
        if lane + 1 == len(self.slots) or len(tokens) + LONGEST_WORD >= self.widths[lane]:
            return False
        following = codec.decode_inner(until_end(self.slots[lane + 1], self.sequence.end_tokens)[:2])
        return begins_sentence(following) and not has_final_mark(codec.decode(tokens))

    def _ends_text(self, lane: int) -> bool:
        tokens = self.slots[lane]
        if not tokens or tokens[-1] not in self.sequence.end_tokens:
            return False
        return not self.filler or len(tokens) == 1 or tokens[-1] != self.sequence.layout.end_token_id

    def lanes(self) -> range:
        """The lanes up to the one in which the text ends."""
        return range(next((lane + 1 for lane in range(len(self.slots)) if self._ends_text(lane)), len(self.slots)))

    def settle(self, finished: bool) -> None:
        final: list[int] = []
        for lane in self.lanes():
            tokens = self.slots[lane]
            # The unfinished last sentence is held back, since it is dropped if the lane runs out of room.
            if not self.is_closed(lane) and len(final) + len(tokens) < self.room:
                tokens = tokens[: self._whole[lane] or None]
            # Where the lanes before hold too little to end the text, another block follows.
            early = lane > 0 and self.before + len(final) + len(tokens) <= self.sequence.minimum
            final += tokens if self._ends_text(lane) and not early else until_end(tokens, self.sequence.end_tokens)
            if not self.is_closed(lane):
                break
        final = self.until_banned(final, finished)
        self.sequence.extend(final[self._taken :])
        self._taken = len(final)

    def preview(self) -> Preview:
        preview = Preview([], [], [])
        for lane in self.lanes():
            tokens, confidence = self.preview_of(lane, self.room - len(preview.tokens))
            if tokens and len(self.slots) > 1:
                preview.seams.append(len(preview.tokens))
            preview.tokens.extend(tokens)
            preview.confidence.extend(confidence)
        return preview


def draw_from_logits(
    token_sampler: TokenSampler,
    tiles: Iterable[tuple[slice, torch.Tensor]],
    places: list[int],
    quantiles: list[float],
    previews: bool,
    may_close: bool = True,
) -> tuple[list[int], list[float]]:
    """A token for each of the open positions `places`, and with `previews` its probability. `tiles` are the head's."""
    denoiser = token_sampler.denoiser
    tokens = []
    confidence = []
    for tile, head in tiles:
        rows = upload(places[tile], head.device)
        logits = token_sampler.logits(head, denoiser.prior, rows)
        if not may_close:
            logits[:, denoiser.parts.layout.end_token_id] = -torch.inf
        tokens.append(token_sampler.draw(logits, upload(quantiles[tile], head.device, torch.float32), rows))
        if previews:
            confidence += logits.softmax(-1).gather(-1, tokens[-1][:, None])[:, 0].tolist()
    return torch.cat(tokens).tolist(), confidence or [1.0] * len(places)


def _follow_lanes(
    denoiser: Denoiser, token_sampler: TokenSampler, blocks: Sequence[_Lanes], previews: bool
) -> Iterator[None]:
    """Writes the blocks, and yields after each network call. A block whose sequence is done is left alone."""
    firsts = list(itertools.accumulate((block.canvas.count for block in blocks), initial=0))
    written: list[LaneToken] = []

    def tiles(hidden: torch.Tensor) -> Iterator[tuple[slice, torch.Tensor]]:
        return itertools.chain.from_iterable(denoiser.parts.head.tiles(hidden))

    for offset in itertools.count():
        live = [
            (row, block, lane, sum(block.widths[:lane]) + offset)
            for row, block in enumerate(blocks)
            for lane in block.lanes()
            if not (block.sequence.done or block.is_closed(lane))
        ]
        if not live:
            return
        wanted = [(row, block.canvas.slots[lane].start + offset) for row, block, lane, _ in live]
        hidden = denoiser.lane_step(offset + 1, written, wanted)
        places = [firsts[row] + rank for row, _, _, rank in live]
        quantiles = [host_uniform(fork(block.seed, rank)) for _, block, _, rank in live]
        tokens, confidence = draw_from_logits(token_sampler, tiles(hidden), places, quantiles, previews)
        for index, (_, block, lane, rank) in enumerate(live):
            # This is rare, so drawing again is cheaper than banning the end token beforehand.
            if block.breaks_off(lane, tokens[index]):
                again = [places[index]], [host_uniform(fork(fork(block.seed, rank), 0))]
                [tokens[index]], [confidence[index]] = draw_from_logits(
                    token_sampler, tiles(hidden[index, None]), *again, previews, False
                )
        for (_, block, lane, _), token, probability in zip(live, tokens, confidence, strict=True):
            block.add(lane, token, probability)
        written = [  # an empty lane ends the text, so later lanes are discarded
            LaneToken(row, column, token, block.canvas.roles[column], offset + 1 == block.widths[lane])
            for (row, column), (_, block, lane, _), token in zip(wanted, live, tokens, strict=True)
            if not block.filler or lane in block.lanes()
        ]
        yield


def warn_if_untrained_on_lanes(parts: ModelParts, lanes: int) -> None:
    if not parts.layout.lane_tokens and not (parts.causal and lanes == 1):
        warnings.warn("This model was not trained on lanes. Train it with --lanes (lanes=...).", stacklevel=3)


class LanesDecoder(Decoder):
    has_static_steps = True

    def check(self) -> None:
        self.require_posterior()

    def warn_if_not_trained_for(self) -> None:
        warn_if_untrained_on_lanes(self.parts, lane_count(self.parts.layout, self.settings))

    @classmethod
    def reads_sentences(cls, layout: Layout, settings: CallSettings) -> bool:
        return has_filler(layout, lane_count(layout, settings))

    def lay_out_gaps(self, sequence: GapSlots) -> GapLanes:
        return GapLanes(sequence, sequence.next_canvas().as_lanes())

    def lay_out(self, sequence: Continuation) -> LaneBlockState:
        layout = self.parts.layout
        written = sequence.request.begun + sequence.generated[0]
        lanes = lane_count(layout, self.settings)
        width = self.settings.lane_tokens
        canvas = lane_block(layout, sequence.context, written, sequence.wanted, lanes, width, self.parts.causal)
        return LaneBlockState(sequence, canvas)

    def rows_of_logits(self, block: BlockState) -> int:
        return len(block.widths)

    def decode(
        self, denoiser: Denoiser, token_sampler: TokenSampler, blocks: Sequence[BlockState], previews: bool
    ) -> Iterator[None]:
        for _ in _follow_lanes(denoiser, token_sampler, cast(Sequence[_Lanes], blocks), previews):
            yield
            if self.call_options.out_of_time(self.settings):
                return
