"""One sequence as it is written: its budget, its next canvas, and where it ends."""

import itertools
from dataclasses import dataclass, field

from transformers.utils import logging

from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings, stop_tokens
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.lanes import until_end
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
    # For each piece, whether it still ends with a space or a tab.
    indented: list[bool] = field(default_factory=list)

    @property
    def prompt(self) -> list[int]:
        """All that stands before the new text."""
        return self.pieces[0] + self.begun


def lane_count(layout: Layout, settings: CallSettings) -> int:
    return settings.tokens_per_step or (TRAINED_LANES if layout.lane_tokens else 1)


def searches_gaps(parts: ModelParts) -> bool:
    """A masked parent knows what fits a gap, but until it is trained on gaps it has no filler to end one with."""
    return parts.parent is not None and not parts.causal and not parts.layout.gap_tokens


class SequenceState:
    """`generated` holds the new tokens: one list for a prompt, or one for each gap."""

    def __init__(
        self,
        request: Request,
        seed: int,
        parts: ModelParts,
        settings: CallSettings,
        call_options: CallOptions,
    ) -> None:
        self.request = request
        self.seed = seed
        self.settings = settings
        self.stop = call_options.stop(settings, parts.device)
        self.codec = call_options.codec
        self.layout = parts.layout
        self.has_gaps = len(request.pieces) > 1
        self.searches_widths = self.has_gaps and searches_gaps(parts)
        self.generated: list[list[int]] = [[] for _ in request.pieces[1:] or request.pieces]
        self._filled = 0
        # For a block that is written again, by its `progress`: the slot, offset and token of each banned draw.
        self.refused: dict[int, list[tuple[int, int, int]]] = {}
        self.end_token: int | None = None  # set when the model ended the text itself
        self.done = False
        self.drafted_calls = 0  # of the parent, with a drafter
        # The layout's end token is the filler too, so it ends a text whatever other tokens the caller names.
        ends = [*stop_tokens(settings), self.layout.end_token_id]
        self.end_tokens = [token for token in dict.fromkeys(ends) if token is not None]
        self.context = [self.layout.started(request.pieces[0]), *request.pieces[1:]]
        given = sum(map(len, self.context)) + len(request.description)
        self.minimum = 0 if self.has_gaps else settings.min_new_tokens
        self.fits_whole = self.has_gaps and self._fits_whole(given)
        self.budget = self._gap_budget(given) if self.has_gaps else self._budget(given, parts)

    @property
    def _wanted_width(self) -> int:
        most = min(self.settings.max_gap_tokens, self.settings.max_new_tokens or self.settings.max_gap_tokens)
        return min(most, self.layout.gap_tokens or most)

    def _fits_whole(self, given: int) -> bool:
        """Whether one canvas holds the text and all its gaps, at no less than half their width."""
        width = self.layout.gap_width(given, len(self.generated), self._wanted_width)
        return not self.searches_widths and 2 * width >= min(self._wanted_width, self.layout.length // 2)

    def _gap_budget(self, given: int) -> int:
        layout = self.layout
        described = len(self.request.description)
        if self.fits_whole:
            budget = layout.gap_width(given, len(self.generated), self._wanted_width)
        else:  # a window has a start token, perhaps a closing one, and at least as much context as gap
            budget = min(self._wanted_width, (layout.length - described - 2) // 2)
        if budget < 1:
            raise ValueError(
                f"The description has {described} tokens, and this model holds {layout.length} with the text and the "
                "fills. Shorten it."
            )
        if budget < min(self._wanted_width, layout.length):
            logger.warning_once(f"Gaps were narrowed to fit this model's {layout.length} tokens.")
        if not layout.gap_tokens and not self.searches_widths:
            logger.warning_once("This model was not trained on gaps, so it does not know where a fill should end.")
        return budget

    def _budget(self, given: int, parts: ModelParts) -> int:
        layout = self.layout
        settings = self.settings
        length = len(self.request.pieces[0])
        if given > layout.longest_prompt:
            raise ValueError(
                f"The prompt has {length} tokens and this model holds {layout.longest_prompt - given + length}. "
                "Shorten it, or keep its end with truncation=True (--truncation)."
            )
        if settings.max_new_tokens or not settings.max_length:
            room = max(layout.length - given, layout.length // 4)
            room = room if parts.parent is None else min(room, max(PARENT_BUDGET, layout.answer_tokens or 0))
            return settings.max_new_tokens or max(room, self.minimum, 1)
        if settings.max_length <= (taken := len(self.request.prompt)):
            raise ValueError(f"max_length is {settings.max_length}, and the prompt has {taken} tokens already.")
        return settings.max_length - taken

    @property
    def room(self) -> int:
        return self.budget - (0 if self.has_gaps else len(self.generated[0]))

    @property
    def wanted(self) -> int:
        """The tokens to lay the next block out for. The first takes only what the prompt leaves, and so cuts none."""
        spare = self.layout.length - len(self.context[0]) - len(self.request.begun)
        return self.room if self.progress or spare < 1 else min(self.room, spare)

    @property
    def progress(self) -> int:
        """The number of gaps that are filled, or else of tokens that are written."""
        return self._filled if self.has_gaps else len(self.generated[0])

    @property
    def token_count(self) -> int:
        """Of a continuation, with its end token."""
        return len(self.generated[0]) + (self.end_token is not None)

    def joined(self, fills: list[list[int]]) -> list[int]:
        pairs = itertools.zip_longest(self.request.pieces, fills, fillvalue=())
        return [token for piece, fill in pairs for token in (*piece, *fill)]

    def fill(self, slots: list[list[int]]) -> None:
        """Fills the next gaps."""
        for slot in slots:
            tokens = until_end(slot, self.end_tokens)
            if self.stop is not None:
                length = sum(map(len, [*self.generated, *self.request.pieces[: self._filled + 1]]))
                before = self.joined(self.generated)[:length]
                stops = (size for size in range(1, len(tokens)) if self.stop(before, tokens[:size]))
                tokens = tokens[: next(stops, len(tokens))]
            self.generated[self._filled] = tokens
            self._filled += 1
        self.done = self._filled == len(self.generated)

    def extend(self, tokens: list[int]) -> None:
        """Adds tokens to the text, until it ends."""
        for token in tokens:
            if self.done:
                return
            if token in self.end_tokens:
                self.end_token = token
                self.done = True
                return
            self.generated[0].append(token)
            self.done = not self.room or self.is_stopped() or self._winds_up()

    def is_stopped(self) -> bool:
        """Whether a stop string or a stopping criterion ends the text with its latest token."""
        return self.stop is not None and self.stop(self.request.prompt, self.generated[0])

    @property
    def ends_at_a_sentence(self) -> bool:
        """Where the caller named no length, a text should not break off."""
        return self.settings.open_ended and not self.layout.answer_tokens and self.layout.end_token_id is not None

    def _winds_up(self) -> bool:
        """Whether the text is about to be cut off, and has just ended a sentence."""
        text = self.generated[0]
        near = self.room < min(LAST_SENTENCE, self.budget // 4) and len(text) >= self.minimum
        if not (near and self.ends_at_a_sentence and self.codec):
            return False
        return ends_sentence(self.codec.decode(text[-2 * LAST_SENTENCE :]))

    def accept(self, slot: list[int]) -> None:
        """Adds a block of the flow. Its end token emerges together with the text, and so can fall within a sentence."""
        text = until_end(slot, self.end_tokens)
        if len(text) < len(slot) and self.ends_at_a_sentence and self.codec:
            whole = without_fragment(self.codec, text)
            if self.progress + len(whole) >= self.minimum:
                slot = [*whole, slot[len(text)]]
        self.extend(slot)
