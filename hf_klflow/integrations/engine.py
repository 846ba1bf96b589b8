"""Writes the server's answers through our pipeline, in batches of those that are waiting."""

import asyncio
import contextlib
import dataclasses
import functools
import threading
import weakref
from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor
from transformers.generation import BaseStreamer

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.block_loop import finish_sequences, start_sequences
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings, call_seed, stop_strings
from hf_klflow.generation.records import reasoning_splitter
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.generation.streaming import Stream
from hf_klflow.integrations.batching import BatchQueue
from hf_klflow.integrations.prompts import Prompt, PromptReader
from hf_klflow.integrations.protocol import Body, ChatBody, CompletionBody, Refusal
from hf_klflow.pipeline import KLFlowPipeline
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
    """`text` before its first stop string. Until it is finished, an end that may begin one, or a character, waits."""
    if found := [place for stop in stops if (place := text.find(stop)) >= 0]:
        return text[: min(found)]
    if finished:
        return text
    text = text.rstrip("\ufffd")
    begun = [size for stop in stops for size in range(1, min(len(stop), len(text) + 1)) if text.endswith(stop[:size])]
    return text[: len(text) - max(begun, default=0)]


def finish_reason(output: SequenceState) -> str:
    """A text that was ended at a sentence because its room ran out, or that ran out of time, ended for its length."""
    return "stop" if output.is_stopped() or output.end_token is not None else "length"


def _adjust_logits(body: Body, prompt_length: int, history: Tensor, logits: Tensor) -> Tensor:
    """OpenAI's `logit_bias` and penalties. These count the answer's tokens, and not the prompt's."""
    counts = torch.bincount(history[0, prompt_length:], minlength=logits.shape[-1])
    logits = logits - body.frequency_penalty * counts - body.presence_penalty * (counts > 0)
    logits[:, list(body.logit_bias)] += logits.new_tensor(list(body.logit_bias.values()))
    return logits


@dataclasses.dataclass(eq=False)
class _Job:
    """What the choices of one request share."""

    body: Body
    settings: CallSettings
    seed: int | None
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)

    @property
    def adjusts_logits(self) -> bool:
        return bool(self.body.logit_bias or self.body.frequency_penalty or self.body.presence_penalty)


class _Answer(BaseStreamer):
    """The text of one choice as it grows. Its events go to `send`, and so does an error."""

    def __init__(
        self, job: _Job, prompt: Prompt, choice: int, codec: TextCodec, send: Callable[[Event | Exception], None]
    ) -> None:
        self.job = job
        self.prompt = prompt
        self.choice = choice
        self.codec = codec
        self.send = send
        self.sent: dict[str, int] = {}  # characters of each field
        self.ended = False
        self.restart()

    def restart(self) -> None:
        """Written again, an answer sends only what it has not sent yet."""
        self.splitter = reasoning_splitter(self.codec, self.prompt.item)
        self.tokens: list[int] = []
        self.saw_prompt = False

    @functools.cached_property
    def key(self) -> Hashable:
        if self.job.adjusts_logits:  # a logits processor applies to its whole batch
            return object()
        return repr([value for name, value in vars(self.job.settings).items() if name not in _WHEN_TO_STOP])

    def put(self, value: Tensor) -> None:
        if self.saw_prompt:
            self.tokens += value[0].tolist()
            if self.job.body.stream:
                self._update(finished=False)
        self.saw_prompt = True

    def _update(self, finished: bool) -> None:
        text = settled(self.prompt.decode(self.tokens), stop_strings(self.job.settings), finished)
        if self.codec.guesses_spaces and not finished:  # the next words may still move the last two spaces
            text = " ".join(text.split(" ")[:-2])
        for field, whole in (self.splitter.split(text, finished) if self.splitter else {CONTENT: text}).items():
            if piece := whole[self.sent.get(field, 0) :]:
                self.sent[field] = len(whole)
                self.send(Piece(self.choice, field, piece))

    def close(self, output: SequenceState) -> None:
        if not (self.ended or self.job.cancelled.is_set()):
            self._update(finished=True)
            drafted = (output.token_count, output.drafted_calls)
            self.send(Ending(self.choice, finish_reason(output), len(self.tokens), drafted))
        self.ended = True


class _AnswerStream(Stream):
    """Ends an answer as soon as its own text is done, or its client has hung up. The rest of the batch goes on."""

    streamer: _Answer

    def send(self, block_ends: bool) -> None:
        super().send(block_ends)
        self.sequence.done |= self.streamer.job.cancelled.is_set()
        if self.sequence.done:
            self.finish()

    def finish(self) -> None:
        self.streamer.close(self.sequence)


class Engine:
    """`max_requests` counts those that are being answered and those that wait."""

    def __init__(self, pipe: KLFlowPipeline, batch_size: int, max_requests: int) -> None:
        self.pipe = pipe
        self.max_requests = max_requests
        self.reader = PromptReader(pipe)
        # Prompts have a thread of their own, so that a bad one is refused while another request is being answered.
        self.reading = ThreadPoolExecutor(1)
        self.queue = BatchQueue(self._write_or_fail, batch_size)
        self.jobs = weakref.WeakSet[_Job]()  # a stream that is dropped before its first event never cleans up

    def _job(self, body: Body) -> _Job:
        for token in body.logit_bias:
            check_integer("A token id in logit_bias", token, 0, self.pipe.model.config.vocab_size - 1)
        settings = self.pipe.resolve_settings(**{"num_return_sequences": 1, **body.settings()})
        if settings.num_return_sequences != 1:
            raise Refusal("Ask for several answers with n, not with num_return_sequences.", "generation_config")
        return _Job(body, settings, call_seed(body.seed, settings))

    async def start(self, body: ChatBody | CompletionBody) -> tuple[int, AsyncIterator[Event]]:
        """The number of tokens in the prompts, and the answers as they are written. A bad request is refused here."""
        job = self._job(body)
        if len(self.jobs) >= self.max_requests:
            message = f"The server holds {self.max_requests} requests already, which is its limit. Try again later."
            raise Refusal(message, None, 429, "queue_full")
        self.jobs.add(job)
        try:
            prompts = await asyncio.wrap_future(self.reading.submit(self.reader.read, body))
        except BaseException:
            self.jobs.discard(job)
            raise
        return sum(len(prompt.tokens) for prompt in prompts), self._events(job, prompts)

    async def _events(self, job: _Job, prompts: list[Prompt]) -> AsyncIterator[Event]:
        events: asyncio.Queue[Event | Exception] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def send(event: Event | Exception) -> None:
            with contextlib.suppress(RuntimeError):  # the server has shut down
                loop.call_soon_threadsafe(events.put_nowait, event)

        repeated = (prompt for prompt in prompts for _ in range(job.body.n))
        answers = [_Answer(job, prompt, choice, self.reader.codec, send) for choice, prompt in enumerate(repeated)]
        self.queue.add(answers)
        try:
            unfinished = len(answers)
            while unfinished:
                if isinstance(event := await events.get(), Exception):
                    raise event
                unfinished -= isinstance(event, Ending)
                yield event
        finally:  # also when the client has hung up
            job.cancelled.set()
            self.queue.discard(answers)
            self.jobs.discard(job)

    def _write_or_fail(self, answers: list[_Answer]) -> None:
        """After an error in a batch, each answer is written by itself, so that only the one at fault fails."""
        try:
            with self.pipe.device_placement():
                self._write(answers)
        except Exception as error:
            if len(answers) == 1:
                return answers[0].send(error)
            for answer in answers:
                if not (answer.ended or answer.job.cancelled.is_set()):
                    answer.restart()
                    self._write_or_fail([answer])

    def _write(self, answers: list[_Answer]) -> None:
        """A choice gets the noise of the input with its number in one call of the pipeline."""
        first = answers[0]
        codec = self.reader.codec
        adjust = functools.partial(_adjust_logits, first.job.body, len(first.prompt.tokens))
        shared = CallOptions(logits_processor=[adjust] if first.job.adjusts_logits else None, codec=codec)
        requests = [dataclasses.replace(answer.prompt.item["request"], index=answer.choice) for answer in answers]
        decoder = self.pipe.decoder(requests, first.job.settings, shared)
        streams: dict[SequenceState, Stream] = {}
        for answer, request in zip(answers, requests, strict=True):
            job = answer.job
            [output] = start_sequences(request, job.seed, decoder.parts, job.settings, CallOptions(codec=codec))
            streams[output] = _AnswerStream(answer, output)
        finish_sequences(decoder, list(streams), streams)

    def shutdown(self) -> None:
        for job in self.jobs:
            job.cancelled.set()
        self.reading.shutdown(wait=False, cancel_futures=True)
        self.queue.close()
