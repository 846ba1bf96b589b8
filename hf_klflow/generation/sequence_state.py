"""One sequence as it is written: its budget, and where it ends. `gaps/state.py` has the other kind, with gaps."""

from abc import ABC, abstractmethod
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
    """A prompt to continue or to answer."""

    pieces: list[list[int]]  # just one, the prompt
    index: int  # of the prompt in the user's call
    begun: list[int] = field(default_factory=list)  # the start of the answer, when the caller has written it
    spaced: bool = False  # whether a space after the prompt was taken off

    @property
    def prompt(self) -> list[int]:
        """All that stands before the new text."""
        return self.pieces[0] + self.begun


def lane_count(layout: Layout, settings: CallSettings) -> int:
    return settings.tokens_per_step or (TRAINED_LANES if layout.lane_tokens else 1)


class SequenceState(ABC):
    """`generated` holds the new tokens: one list for a prompt, or one for each gap."""

    generated: list[list[int]]
    budget: int  # the most tokens in each of those lists

    def __init__(self, seed: int, parts: ModelParts, settings: CallSettings, call_options: CallOptions) -> None:
        self.seed = seed
        self.settings = settings
        self.stop = call_options.stop(settings, parts.device)
        self.codec = call_options.codec
        self.layout = parts.layout
        self.progress = 0  # the number of tokens that are written, or of gaps that are filled
        self.minimum = 0  # the fewest new tokens
        # For a block that is written again, by its `progress`: the slot, offset and token of each banned draw.
        self.refused: dict[int, list[tuple[int, int, int]]] = {}
        self.end_token: int | None = None  # set when the model ended the text itself
        self.done = False
        self.drafted_calls = 0  # of the parent, with a drafter
        # The layout's end token is the filler too, so it ends a text whatever other tokens the caller names.
        ends = [*stop_tokens(settings), self.layout.end_token_id]
        self.end_tokens = [token for token in dict.fromkeys(ends) if token is not None]

    @property
    def room(self) -> int:
        """The most tokens that the next slot may keep."""
        return self.budget

    @property
    def token_count(self) -> int:
        """The new tokens, with the end token."""
        return sum(map(len, self.generated)) + (self.end_token is not None)

    def is_stopped(self) -> bool:
        """Whether the caller's rule has ended the whole text."""
        return False

    @abstractmethod
    def joined(self) -> list[int]:
        """The given tokens with the new ones."""

    @abstractmethod
    def streamed_prompt(self) -> list[int]:
        """What a streamer gets first."""

    @abstractmethod
    def streamed_text(self) -> list[int] | None:
        """All that it may have got since, if there is anything yet."""


class Continuation(SequenceState):
    """A prompt's continuation or answer."""

    def __init__(
        self, request: Request, seed: int, parts: ModelParts, settings: CallSettings, call_options: CallOptions
    ) -> None:
        super().__init__(seed, parts, settings, call_options)
        self.request = request
        self.generated = [[]]
        self.context = self.layout.started(request.pieces[0])
        self.minimum = settings.min_new_tokens
        self.budget = self._budget(len(self.context), parts)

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
        return self.budget - self.progress

    @property
    def wanted(self) -> int:
        """The tokens to lay the next block out for. The first takes only what the prompt leaves, and so cuts none."""
        spare = self.layout.length - len(self.context) - len(self.request.begun)
        return self.room if self.progress or spare < 1 else min(self.room, spare)

    def joined(self) -> list[int]:
        return self.request.prompt + self.generated[0]

    def streamed_prompt(self) -> list[int]:
        return self.request.prompt

    def streamed_text(self) -> list[int]:
        return self.generated[0]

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
            self.progress += 1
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
