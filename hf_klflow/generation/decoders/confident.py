"""The `confident` sampler: each step commits the tokens that the network is surest of, and the others stay blank.

This is masked diffusion's order of decoding (Mask-Predict, MaskGIT, LLaDA). It uses only the two ends of the KL path.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hf_klflow.flow.noise import fork, uniform
from hf_klflow.generation.block_state import BlockState
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.decoders.gap_ends import with_cost_of_going_on, with_line_breaks_as_filler
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.network.batch import upload
from hf_klflow.network.denoiser import Denoiser

# Factors on a token's probability when a blank beside it is surer, and when that one has chosen the same token too.
NEIGHBOUR, DOUBLED_TOKEN = 0.5, 0.01
SURE_FILLER = 0.9  # where gaps close up, less probable filler waits for the text before it


class _Commitments:
    """The positions of one block as a flat list: the latest token of each, its probability, and if it is final."""

    def __init__(self, block: BlockState) -> None:
        count = block.canvas.count
        self.tokens = [0] * count
        self.confidence = [0.0] * count
        self.final = [False] * count
        self.slots = [range(*ends) for ends in itertools.pairwise(itertools.accumulate(block.widths, initial=0))]
        self.filler = block.sequence.layout.end_token_id if block.has_filler else None
        self.closes_up = block.closes_up

    def blanks(self) -> list[int]:
        return [place for place, final in enumerate(self.final) if not final]

    def within_text(self) -> set[int]:
        """The places before a final token of text. Filler there would cut that token off."""
        places: set[int] = set()
        for slot in self.slots if self.filler is not None else ():
            text = [place for place in slot if self.final[place] and self.tokens[place] != self.filler]
            places.update(range(slot.start, max(text, default=0)))
        return places

    def _priorities(self, threshold: float) -> dict[int, float]:
        """Each blank's probability, lowered where a neighbour is surer: tokens of one step cannot see each other."""
        priorities = {place: self.confidence[place] for place in self.blanks()}
        for slot in self.slots:
            for pair in itertools.pairwise(slot):
                surer, weaker = sorted(pair, key=lambda place: -self.confidence[place])
                may_wait = self.tokens[weaker] != self.filler and self.confidence[weaker] < threshold
                if may_wait and weaker in priorities and surer in priorities:
                    priorities[weaker] *= DOUBLED_TOKEN if self.tokens[weaker] == self.tokens[surer] else NEIGHBOUR
        return priorities

    def _choice_for_closing_gaps(self, text: list[int], count: int, each_gap: bool) -> list[int]:
        """The first `count` of the `text`, and the filler that is sure or has no text left before it.

        A gap that has closed up cannot open again. If doubtful filler were committed, every call would shorten it.
        """
        chosen = text[:count]
        for slot in self.slots:
            own = [place for place in text if place in slot]
            filler = [place for place in slot if self.tokens[place] == self.filler]
            chosen += own[:each_gap]
            chosen += [place for place in filler if not own or self.confidence[place] >= SURE_FILLER]
        return chosen

    def commit(self, settings: CallSettings, step: int) -> None:
        """Makes the surest blanks final. Filler does not count against a step's share, so calls follow the text."""
        threshold = settings.confidence_threshold or math.inf
        priorities = self._priorities(threshold)
        blanks = sorted(priorities, key=lambda place: -priorities[place])
        text = [place for place in blanks if self.tokens[place] != self.filler]
        share = settings.tokens_per_step or math.ceil(len(text) / max(1, settings.num_inference_steps - step))
        sure = sum(self.confidence[place] >= threshold for place in text)
        count = max(share, sure)
        capped = not settings.tokens_per_step
        if self.closes_up and not (capped and step + 1 >= settings.num_inference_steps):
            # The first call sees each gap at its widest, and so predicts its text worst.
            blanks = self._choice_for_closing_gaps(text, count if step else sure, each_gap=step > 0)
        elif count < len(text):  # `count` text tokens, and any filler that comes before the first one left over
            blanks = blanks[: blanks.index(text[count])]
        for place in blanks:
            self.final[place] = True
        for slot in self.slots:
            ends = (place for place in slot if self.final[place] and self.tokens[place] == self.filler)
            for place in range(next(ends, slot.stop) + 1, slot.stop):  # only filler follows filler
                self.tokens[place] = self.tokens[place - 1]
                self.final[place] = True


class _GapEnds(NamedTuple):
    """Which rules of `gap_ends.py` hold at each open position. `None` is nowhere."""

    single_line: Tensor | None
    line_breaks: Tensor | None
    weighs_rest: Tensor | None


def _predict(
    denoiser: Denoiser, token_sampler: TokenSampler, states: list[_Commitments], quantiles: Tensor, ends: _GapEnds
) -> Iterator[tuple[int, float]]:
    """One network call. Gives a token and its probability for each blank, block by block."""
    device = denoiser.batch.device
    filler = denoiser.parts.layout.end_token_id or 0
    tokens = upload([token for state in states for token in state.tokens], device)
    final = [flag for state in states for flag in state.final]
    blanks = upload([place for place, flag in enumerate(final) if not flag], device)
    inside = [state.within_text() for state in states]
    no_filler = [place in places for state, places in zip(states, inside, strict=True) for place in state.blanks()]
    banned = upload(no_filler, device, torch.bool) if any(no_filler) else None

    hidden = denoiser.masked_hidden(tokens, upload(final, device, torch.bool))
    results = []
    for tile, head in itertools.chain.from_iterable(denoiser.parts.head.tiles(hidden[blanks])):
        rows = blanks[tile]
        logits = token_sampler.logits(head, denoiser.prior, rows)
        if ends.single_line is not None and ends.line_breaks is not None:
            logits = with_line_breaks_as_filler(logits, ends.line_breaks, filler, ends.single_line[rows])
        if banned is not None:
            logits[:, filler].masked_fill_(banned[tile], -torch.inf)
        scores = logits if ends.weighs_rest is None else with_cost_of_going_on(logits, filler, ends.weighs_rest[rows])
        drawn = token_sampler.draw(scores, quantiles[rows], rows)[:, None]
        results.append(torch.cat([drawn.float(), logits.softmax(-1).gather(-1, drawn)], 1))
    return ((int(token), probability) for token, probability in torch.cat(results).tolist())


class ConfidentDecoder(Decoder):
    def check(self) -> None:
        self.require_posterior()

    def _rules_for_gaps(
        self, token_sampler: TokenSampler, blocks: Sequence[BlockState]
    ) -> tuple[TokenSampler, _GapEnds]:
        device = self.parts.device
        codec = blocks[0].sequence.codec
        places = [(block, offset) for block in blocks for width in block.widths for offset in range(width)]

        def anywhere(flags: list[bool]) -> Tensor | None:
            return upload(flags, device, torch.bool) if any(flags) else None

        single_line = anywhere([block.is_single_line for block, _ in places])
        line_breaks = upload(codec.line_break_tokens, device) if codec and single_line is not None else None
        # Filler waits for the text before it, and then competes as any token does. Only an empty fill needs more.
        waits = bool(self.settings.tokens_per_step)
        competes = anywhere([waits and block.closes_up and offset > 0 for block, offset in places])
        if competes is not None and token_sampler.in_slot is not None:
            token_sampler = dataclasses.replace(token_sampler, in_slot=token_sampler.in_slot & ~competes)
        return token_sampler, _GapEnds(single_line, line_breaks, competes if self.settings.top_k == 1 else None)

    def decode(
        self, denoiser: Denoiser, token_sampler: TokenSampler, blocks: Sequence[BlockState], previews: bool
    ) -> Iterator[None]:
        states = [_Commitments(block) for block in blocks]
        token_sampler, ends = self._rules_for_gaps(token_sampler, blocks)
        keys = denoiser.batch.position_keys(denoiser.batch.keys)
        for step in itertools.count():
            if not any(state.blanks() for state in states):
                return
            predictions = _predict(denoiser, token_sampler, states, uniform(fork(keys, step)), ends)
            for block, state in zip(blocks, states, strict=True):
                for place in state.blanks():
                    state.tokens[place], state.confidence[place] = next(predictions)
                state.commit(self.settings, step)
                block.overwrite(iter(state.tokens), iter(state.confidence))
            yield
