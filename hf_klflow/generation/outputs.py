"""One sequence as it is written: its budget, its next canvas, and where it ends."""

import itertools
from dataclasses import dataclass, field

from transformers.utils import logging

from hf_klflow.generation.controls import Controls
from hf_klflow.generation.settings import KLFlowGenerationConfig, stop_tokens
from hf_klflow.network.parts import Parts
from hf_klflow.text.canvas import Canvas
from hf_klflow.text.lanes import lane_block, until_end
from hf_klflow.text.layout import Layout
from hf_klflow.text.sentences import ends_sentence, without_fragment

logger = logging.get_logger("transformers.hf_klflow")

TRAINED_LANES = 4
LAST_SENTENCE = 64  # tokens
PARENT_BUDGET = 256  # a parent may hold far more than anybody wants to wait for


@dataclass
class Request:
    """A prompt (one piece), or the context around gaps (a piece before, between and after them)."""

    pieces: list[list[int]]
    index: int  # of the prompt in the user's call
    description: list[int] = field(default_factory=list)
    begun: list[int] = field(default_factory=list)  # the start of the answer, when the caller has written it
    spaced: list[bool] = field(default_factory=list)  # for each piece, whether a space after it was taken off


def lane_count(layout: Layout, settings: KLFlowGenerationConfig) -> int:
    return settings.tokens_per_step or (TRAINED_LANES if layout.lane_tokens else 1)


def searches_gaps(parts: Parts) -> bool:
    """A masked parent knows what fits a gap, but until it is trained on gaps it has no filler to end one with."""
    return parts.parent is not None and not parts.causal and not parts.layout.gap_tokens


class Output:
    """`parts` holds the new tokens: one list for a prompt, or one for each gap."""

    def __init__(
        self, request: Request, seed: int, parts: Parts, settings: KLFlowGenerationConfig, controls: Controls
    ) -> None:
        self.request, self.seed, self.settings, self.stop = (
            request,
            seed,
            settings,
            controls.stop(settings, parts.device),
        )
        self.codec, self.open_ended = controls.codec, controls.open_ended
        self.layout, self.causal = parts.layout, parts.causal
        self.has_gaps = len(request.pieces) > 1
        self.parts: list[list[int]] = [[]]
        self.end_token: int | None = None  # set when the model ended the text itself
        self.done = False
        # The layout's end token is the filler too, so it ends a text whatever other tokens the caller names.
        ends = [*stop_tokens(settings), self.layout.end_token_id]
        self.end_tokens = [token for token in dict.fromkeys(ends) if token is not None]
        self.context = [self.layout.started(request.pieces[0]), *request.pieces[1:]]
        given = sum(map(len, self.context)) + len(request.description)
        self.minimum = 0 if self.has_gaps else settings.min_new_tokens or 0
        self.budget = self._gap_budget(given, searches_gaps(parts)) if self.has_gaps else self._budget(given, parts)

    def _gap_budget(self, given: int, searching: bool) -> int:
        layout, settings, gaps = self.layout, self.settings, len(self.context) - 1
        wanted = min(settings.max_gap_tokens, settings.max_new_tokens or settings.max_gap_tokens)
        budget = layout.gap_width(given + searching, gaps, wanted)  # a search closes the text with one more token
        if budget < 1:
            raise ValueError(
                f"The text has {given} tokens around {gaps} gap(s), and this model holds {layout.length} with the "
                "fills. Shorten the text."
            )
        if budget < min(wanted, layout.gap_tokens or layout.length):
            logger.warning_once(f"Gaps were narrowed to fit this model's {layout.length} tokens.")
        if not layout.gap_tokens and not searching:
            logger.warning_once("This model was not trained on gaps, so it does not know where a fill should end.")
        return budget

    def _budget(self, given: int, parts: Parts) -> int:
        layout, settings, length = self.layout, self.settings, len(self.request.pieces[0])
        if given > layout.longest_prompt:
            raise ValueError(
                f"The prompt has {length} tokens and this model holds {layout.longest_prompt - given + length}. "
                "Shorten it, or keep its end with truncation=True (--truncation)."
            )
        if settings.max_new_tokens or not settings.max_length:
            room = max(layout.length - given, layout.length // 4)
            room = room if parts.parent is None else min(room, max(PARENT_BUDGET, layout.answer_tokens or 0))
            return settings.max_new_tokens or max(room, self.minimum, 1)
        if settings.max_length <= length:
            raise ValueError(f"max_length is {settings.max_length}, and the prompt has {length} tokens already.")
        return settings.max_length - length

    @property
    def room(self) -> int:
        return self.budget - (0 if self.has_gaps else len(self.parts[0]))

    def canvas(self) -> Canvas:
        layout, settings, written = self.layout, self.settings, self.request.begun + self.parts[0]
        if self.has_gaps:
            canvas = layout.gaps(self.request.description, self.context, self.budget)
            return canvas.as_lanes() if settings.sampler == "lanes" else canvas
        if settings.sampler == "lanes":
            lanes = lane_count(layout, settings)
            return lane_block(layout, self.context[0], written, self.room, lanes, settings.lane_tokens, self.causal)
        if layout.answer_tokens:
            return layout.answer(self.context[0], written)
        return layout.continuation(self.context[0] + written, self.room)

    def joined(self, fills: list[list[int]]) -> list[int]:
        pairs = itertools.zip_longest(self.request.pieces, fills, fillvalue=())
        return [token for piece, fill in pairs for token in (*piece, *fill)]

    def fill(self, slots: list[list[int]]) -> None:
        """Finishes a text with gaps."""
        self.parts, self.done = [], True
        for slot in slots:
            before, tokens = self.joined(self.parts)[: self._length_before_gap()], until_end(slot, self.end_tokens)
            stops = (size for size in range(1, len(tokens)) if self.stop and self.stop(before, tokens[:size]))
            self.parts.append(tokens[: next(stops, len(tokens))])

    def _length_before_gap(self) -> int:
        return sum(map(len, [*self.parts, *self.request.pieces[: len(self.parts) + 1]]))

    def extend(self, tokens: list[int]) -> None:
        """Adds tokens to the text, until it ends."""
        for token in tokens:
            if self.done:
                return
            if token in self.end_tokens:
                self.end_token, self.done = token, True
                return
            self.parts[0].append(token)
            prompt = self.request.pieces[0]
            self.done = (
                not self.room or (self.stop is not None and self.stop(prompt, self.parts[0])) or self._winds_up()
            )

    @property
    def ends_at_a_sentence(self) -> bool:
        """Where the caller named no length, a text should not break off."""
        return self.open_ended and not self.layout.answer_tokens and self.layout.end_token_id is not None

    def _winds_up(self) -> bool:
        """Whether the text is about to be cut off, and has just ended a sentence."""
        text = self.parts[0]
        near = self.room < min(LAST_SENTENCE, self.budget // 4) and len(text) >= self.minimum
        if not (near and self.ends_at_a_sentence and self.codec):
            return False
        return ends_sentence(self.codec.decode(text[-2 * LAST_SENTENCE :]))

    def accept(self, slot: list[int]) -> None:
        """Adds a block of the flow. Its end token emerges together with the text, and so can fall within a sentence."""
        text = until_end(slot, self.end_tokens)
        if len(text) < len(slot) and self.ends_at_a_sentence and self.codec and not self.minimum:
            slot = [*without_fragment(self.codec, text), slot[len(text)]]
        self.extend(slot)
