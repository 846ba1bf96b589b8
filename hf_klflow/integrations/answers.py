"""One answer of the server as it grows, and the events that tell its request of it."""

import dataclasses
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from torch import Tensor
from transformers.generation import BaseStreamer

from hf_klflow.generation.call_settings import CallSettings, stop_strings
from hf_klflow.generation.gaps.state import GapText
from hf_klflow.generation.records import RecordMaker, reasoning_splitter
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.generation.streaming import Stream
from hf_klflow.integrations.prompts import Prompt
from hf_klflow.integrations.protocol import Body
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.reasoning import CONTENT

# These may differ within a batch.
_WHEN_TO_STOP = ("max_new_tokens", "min_new_tokens", "max_length", "stop_strings", "open_ended")


class Piece(NamedTuple):
    """More text for the content or the reasoning of one choice."""

    choice: int
    field: str
    text: str


class Ending(NamedTuple):
    choice: int
    reason: str
    tokens: int
    drafted: tuple[int, int] = (0, 0)  # with a drafter: the tokens with the end token, and the parent's calls


Event = Piece | Ending


def settled(text: str, stops: Sequence[str], finished: bool) -> str:
    """`text` before its first stop string, or a character that is cut. An end that may begin a stop string waits."""
    if found := [place for stop in stops if (place := text.find(stop)) >= 0]:
        return text[: min(found)]
    text = text.rstrip("\ufffd")
    if finished:
        return text
    begun = [size for stop in stops for size in range(1, min(len(stop), len(text) + 1)) if text.endswith(stop[:size])]
    return text[: len(text) - max(begun, default=0)]


def finish_reason(output: SequenceState) -> str:
    """A text that was ended at a sentence because its room ran out, or that ran out of time, ended for its length."""
    if isinstance(output, GapText):
        return "length" if output.token_count >= output.budget else "stop"
    return "stop" if output.is_stopped() or output.end_token is not None else "length"


@dataclasses.dataclass(eq=False)
class Job:
    """What the choices of one request share."""

    body: Body
    settings: CallSettings
    seed: int | None
    send: Callable[[Event | Exception], None]
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)

    @property
    def adjusts_logits(self) -> bool:
        return bool(self.body.logit_bias or self.body.frequency_penalty or self.body.presence_penalty)


class Answer(BaseStreamer):
    """The text of one choice as it grows."""

    def __init__(self, job: Job, prompt: Prompt, choice: int, codec: TextCodec) -> None:
        self.job = job
        self.prompt = prompt
        self.choice = choice
        self.codec = codec
        self.sent: dict[str, int] = {}  # characters of each field
        self.ended = False
        self.key: Hashable
        self.restart_alone()
        # A logits processor or a time limit applies to its whole batch, and gaps are searched for one by one.
        if not (job.adjusts_logits or job.settings.max_time or prompt.is_gap):
            self.key = repr([value for name, value in vars(job.settings).items() if name not in _WHEN_TO_STOP])

    def restart_alone(self) -> None:
        """Written again, an answer sends only what it has not sent yet."""
        self.key = object()
        self.splitter = reasoning_splitter(self.codec, self.prompt.item)
        self.tokens: list[int] = []
        self.saw_prompt = False

    def put(self, value: Tensor) -> None:
        if self.saw_prompt and not self.prompt.is_gap:
            self.tokens += value[0].tolist()
            if self.job.body.stream:
                self._update(self.prompt.decode(self.tokens), finished=False)
        self.saw_prompt = True

    def _update(self, text: str, finished: bool) -> None:
        text = settled(text, stop_strings(self.job.settings), finished)
        if self.codec.guesses_spaces and not finished:  # the next words may still move the last two spaces
            text = " ".join(text.split(" ")[:-2])
        for field, whole in (self.splitter.split(text, finished) if self.splitter else {CONTENT: text}).items():
            if piece := whole[self.sent.get(field, 0) :]:
                self.sent[field] = len(whole)
                self.job.send(Piece(self.choice, field, piece))

    def close(self, output: SequenceState) -> None:
        if not (self.ended or self.job.cancelled.is_set()):
            if self.prompt.is_gap:
                [text] = RecordMaker(self.codec, None, str).fills(self.prompt.item, output)
            else:
                text = self.prompt.decode(self.tokens)
            self._update(text, finished=True)
            drafted = (output.token_count, output.drafted_calls)
            self.job.send(Ending(self.choice, finish_reason(output), len(output.generated[0]), drafted))
        self.ended = True


class AnswerStream(Stream):
    """Ends an answer as soon as its own text is done, or its client has hung up. The rest of the batch goes on."""

    streamer: Answer

    def send(self, block_ends: bool) -> None:
        super().send(block_ends)
        self.sequence.done |= self.streamer.job.cancelled.is_set()
        if self.sequence.done:
            self.finish()

    def finish(self) -> None:
        self.streamer.close(self.sequence)
