"""Writes the server's answers through our pipeline, one request at a time."""

import asyncio
import dataclasses
import functools
import threading
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple

import torch
from torch import Tensor
from transformers.generation import BaseStreamer

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.outputs import Output
from hf_klflow.generation.settings import stop_strings
from hf_klflow.integrations.prompts import Prompt, PromptReader
from hf_klflow.integrations.protocol import Body, ChatBody, CompletionBody, Refusal
from hf_klflow.model.generating import call_seed, resolve_settings
from hf_klflow.pipeline import Item, KLFlowPipeline, reasoning_splitter
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.reasoning import CONTENT


class Piece(NamedTuple):
    """More text for the content or the reasoning of one choice."""

    choice: int
    field: str
    text: str


class Ending(NamedTuple):
    choice: int
    reason: str
    tokens: int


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


def finish_reason(output: Output) -> str:
    """A text that was ended at a sentence because its room ran out, or that ran out of time, ended for its length."""
    stopped = output.stop is not None and output.stop(output.request.pieces[0], output.parts[0])
    return "stop" if stopped or output.end_token is not None else "length"


def _adjust_logits(body: Body, prompt_length: int, history: Tensor, logits: Tensor) -> Tensor:
    """OpenAI's `logit_bias` and penalties. These count the answer's tokens, and not the prompt's."""
    counts = torch.bincount(history[0, prompt_length:], minlength=logits.shape[-1])
    logits = logits - body.frequency_penalty * counts - body.presence_penalty * (counts > 0)
    logits[:, list(body.logit_bias)] += logits.new_tensor(list(body.logit_bias.values()))
    return logits


@dataclasses.dataclass
class _Job:
    """What the choices of one request share."""

    body: Body
    arguments: dict[str, object]  # for the pipeline
    stops: list[str]
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)


class _Answer(BaseStreamer):
    """The text of one choice as it grows. Each new piece goes to `send`, with the name of its field."""

    def __init__(self, job: _Job, prompt: Prompt, codec: TextCodec, send: Callable[[str, str], None]) -> None:
        self.job, self.send = job, send
        self.splitter, self.decode = reasoning_splitter(codec, prompt.item), prompt.decode
        self.guesses_spaces = codec.guesses_spaces
        self.tokens: list[int] = []
        self.sent: dict[str, int] = {}  # characters of each field
        self.saw_prompt = False

    def put(self, value: Tensor) -> None:
        if self.job.cancelled.is_set():
            raise CancelledError
        if self.saw_prompt:
            self.tokens += value[0].tolist()
            if self.job.body.stream:
                self.update(finished=False)
        self.saw_prompt = True

    def end(self) -> None:
        """This is called after an error too, when what was held back is not final."""

    def update(self, finished: bool) -> None:
        text = settled(self.decode(self.tokens), self.job.stops, finished)
        if self.guesses_spaces and not finished:  # the next words may still move the last two spaces
            text = " ".join(text.split(" ")[:-2])
        for field, whole in (self.splitter.split(text, finished) if self.splitter else {CONTENT: text}).items():
            if piece := whole[self.sent.get(field, 0) :]:
                self.sent[field] = len(whole)
                self.send(field, piece)


class Engine:
    def __init__(self, pipe: KLFlowPipeline) -> None:
        self.pipe, self.reader = pipe, PromptReader(pipe)
        # Prompts have a thread of their own, so that a bad one is refused while another request is being answered.
        self.reading, self.writing = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    async def start(self, body: ChatBody | CompletionBody) -> tuple[int, AsyncIterator[Event]]:
        """The number of tokens in the prompts, and the answers as they are written. A bad request is refused here."""
        for token in body.logit_bias:
            check_integer("A token id in logit_bias", token, 0, self.pipe.model.config.vocab_size - 1)
        arguments = body.settings()
        settings = resolve_settings(self.pipe.model, None, arguments)
        if settings.num_return_sequences != 1:
            raise Refusal("Ask for several answers with n, not with num_return_sequences.", "generation_config")
        job = _Job(body, {**arguments, "seed": call_seed(body.seed, settings)}, stop_strings(settings))
        prompts = await asyncio.wrap_future(self.reading.submit(self.reader.read, body))
        return sum(len(prompt.tokens) for prompt in prompts), self._events(job, prompts)

    async def _events(self, job: _Job, prompts: list[Prompt]) -> AsyncIterator[Event]:
        queue: asyncio.Queue[Event | None] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def send(event: Event) -> None:
            loop.call_soon_threadsafe(queue.put_nowait, event)

        def write() -> None:
            for choice, prompt in enumerate(prompt for prompt in prompts for _ in range(job.body.n)):
                self._write(job, prompt, choice, send)

        work = loop.run_in_executor(self.writing, write)
        work.add_done_callback(lambda _: queue.put_nowait(None))
        try:
            while (event := await queue.get()) is not None:
                yield event
            await work  # raises what went wrong
        finally:  # also when the client has hung up
            job.cancelled.set()
            work.cancel()

    def _write(self, job: _Job, prompt: Prompt, choice: int, send: Callable[[Event], None]) -> None:
        """A choice gets the noise of the input with its number in one call of the pipeline."""
        body = job.body
        item: Item = {**prompt.item, "request": dataclasses.replace(prompt.item["request"], index=choice)}
        answer = _Answer(job, prompt, self.reader.codec, lambda field, text: send(Piece(choice, field, text)))
        adjusts = body.logit_bias or body.frequency_penalty or body.presence_penalty
        processors = [functools.partial(_adjust_logits, body, len(prompt.tokens))] if adjusts else None
        arguments = {**job.arguments, "streamer": answer, "logits_processor": processors}
        (output,) = self.pipe.forward([item], **arguments)[0]["outputs"]
        answer.update(finished=True)
        send(Ending(choice, finish_reason(output), len(answer.tokens)))

    def shutdown(self) -> None:
        for thread in (self.reading, self.writing):
            thread.shutdown(wait=False, cancel_futures=True)
