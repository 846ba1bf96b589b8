"""Chooses how each training example is written, by the flow or in some number of lanes, and lays out one block."""

from collections.abc import Sequence
from dataclasses import dataclass
from random import Random

from hf_klflow.text.canvas import IGNORE, IN_ORDER, Canvas
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.lanes import LANE_TOKENS, fill_lanes, has_filler, lane_block
from hf_klflow.text.layout import Layout
from hf_klflow.text.sentences import SENTENCE, find_breaks

FLOW = 0  # in place of a number of lanes
# The share of masked examples that are wholly blank. Every answer starts so, and later steps build on that.
ALL_BLANK = 0.2
# With full attention, one pass shows one step of the lanes. Scoring the next few as well makes it teach more.
STEPS_AHEAD = 8


@dataclass
class DecodingMix:
    layout: Layout
    shares: dict[int, float]
    causal: bool
    codec: TextCodec | None = None
    stops: Sequence[int] = ()  # what ends a row of ready-made ids, which have no filler

    def draw(self, rng: Random) -> int:
        counts = list(self.shares)
        return counts[0] if len(counts) == 1 else rng.choices(counts, list(self.shares.values()))[0]

    def _breaks(self, tokens: Sequence[int]) -> list[int]:
        return [0] * (len(tokens) + 1) if self.codec is None else find_breaks(self.codec, tokens)

    def text(self, prompt: list[int], target: list[int], lanes: int, rng: Random) -> Canvas:
        """A block that starts somewhere in `target`: anywhere, as a prompt ends, or at a sentence, as a block does."""
        if self.causal and lanes == 1:  # the parent's own objective
            return self.block(prompt, [], target, lanes, rng)
        start = int(len(target) * rng.random() ** (2 if lanes else 1)) if rng.random() < 0.8 else 0
        if lanes and start and rng.random() < 0.5:
            sentences = [place for place, kind in enumerate(self._breaks(target[:-1])) if kind == SENTENCE]
            start = next((place for place in sentences if place >= start), len(target) - 1 if sentences else start)
        return self.block(prompt, target[:start], target[start:], lanes, rng)

    def answer(self, prompt: list[int], written: list[int], target: list[int], lanes: int, rng: Random) -> Canvas:
        """One of the blocks in which lanes would write what one slot of the answer holds."""
        blocks: list[Canvas] = []
        done = 0
        while done < min(len(target), self.layout.answer_tokens or 0):
            canvas, used = self._lanes(prompt, written + target[:done], target[done:], lanes, None, rng)
            blocks.append(canvas)
            done += used
        return self._finish(rng.choice(blocks), 0, rng)

    def _lanes(
        self, prompt: list[int], written: list[int], target: list[int], lanes: int, width: int | None, rng: Random
    ) -> tuple[Canvas, int]:
        layout = self.layout
        filler = has_filler(self.layout, lanes)
        wanted = lanes * layout.length if filler or not self.causal else len(target)
        stops = lanes > 1 and not filler and target[-1] in self.stops
        # In generation the lanes' width follows max_new_tokens. So in training it must not give the length away.
        if stops:
            most = max(len(target), lanes * (layout.lane_tokens or LANE_TOKENS))
            wanted = rng.choice((len(target), rng.randint(len(target), most), most))
        canvas = lane_block(layout, prompt, written, wanted, lanes, width, self.causal)
        breaks = self._breaks(target[: canvas.count + 8]) if filler else None
        used = fill_lanes(canvas, target, breaks, layout.end_token_id)
        if stops:
            for slot in (slot for slot in canvas.slots if canvas.labels[slot.start] == IGNORE):  # after the text
                canvas.tokens[slot.start] = canvas.labels[slot.start] = target[-1]
        elif used == len(target) and target[-1] != layout.end_token_id:
            # The text continues beyond this row, so the positions after it get no label.
            canvas.cut_after_labels()
        return canvas, used

    def block(self, prompt: list[int], written: list[int], target: list[int], lanes: int, rng: Random) -> Canvas:
        if lanes == FLOW:
            canvas = self.layout.continuation(self.layout.started(prompt) + written, len(target), target)
        else:
            widest = self.layout.lane_tokens or LANE_TOKENS
            width = rng.randint(-(-widest // 2), widest) if lanes > 1 and rng.random() < 0.5 else None
            canvas = self._lanes(prompt, written, target, lanes, width, rng)[0]
        return self._finish(canvas, len(written), rng)

    def gaps(self, canvas: Canvas, rng: Random) -> Canvas:
        return self._finish(canvas.as_lanes(self.layout.end_token_id), 0, rng, gaps=True)

    def maybe_masked(self, canvas: Canvas, rng: Random) -> Canvas:
        """Shows some canvases as `confident` meets them: a random share of the slots is blank, the rest certain."""
        if not self.layout.masked_share or rng.random() >= self.layout.masked_share:
            return canvas
        positions = canvas.open_positions
        count = len(positions) if rng.random() < ALL_BLANK else rng.randint(1, len(positions))
        blanks = set(rng.sample(positions, count))
        if not self.layout.drops_filler:
            return canvas.mask(blanks)
        if not any(canvas.tokens[position] != self.layout.end_token_id for position in blanks):
            blanks.add(positions[0])  # every blank might leave with the filler
        return canvas.mask(blanks).without_known_filler(self.layout.end_token_id)

    def _finish(self, canvas: Canvas, written: int, rng: Random, gaps: bool = False) -> Canvas:
        steps = sorted({step for step, label in zip(canvas.steps, canvas.labels, strict=True) if step and label >= 0})
        if not self.causal:
            return canvas.at_step(rng.choice(steps), STEPS_AHEAD) if steps else canvas
        slot = canvas.slots[0]
        # One lane is plain left-to-right prediction, which needs no attention mask.
        if steps and len(canvas.slots) == 1 and not gaps:
            canvas.steps[slot] = [IN_ORDER] * (slot.stop - slot.start)
        # The context is computed anyway, so it is learnt too.
        return canvas.learn_context(max(1, slot.start - written))
