"""Writes the server's answers through our pipeline. Answers join and leave the batches that are being written."""

import asyncio
import contextlib
import dataclasses
import functools
import weakref
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.block_loop import BlockLoop, start_sequences
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import call_seed
from hf_klflow.generation.gaps.state import AnyRequest
from hf_klflow.integrations.answers import Answer, AnswerStream, Ending, Event, Job
from hf_klflow.integrations.batching import BatchQueue
from hf_klflow.integrations.prompts import Prompt, PromptReader
from hf_klflow.integrations.protocol import AnyBody, Body, Refusal
from hf_klflow.pipeline import KLFlowPipeline


def _adjust_logits(body: Body, prompt_length: int, history: Tensor, logits: Tensor) -> Tensor:
    """OpenAI's `logit_bias` and penalties. These count the answer's tokens, and not the prompt's."""
    counts = torch.bincount(history[0, prompt_length:], minlength=logits.shape[-1])
    logits = logits - body.frequency_penalty * counts - body.presence_penalty * (counts > 0)
    logits[:, list(body.logit_bias)] += logits.new_tensor(list(body.logit_bias.values()))
    return logits


def _request_of(answer: Answer) -> AnyRequest:
    """A choice gets the noise of the input with its number in one call of the pipeline."""
    return dataclasses.replace(answer.prompt.item["request"], index=answer.choice)


class Writing:
    """A batch of answers. After an error, each goes to `retry` to be written alone, so only the one at fault fails."""

    def __init__(self, pipe: KLFlowPipeline, retry: Callable[[list[Answer]], None], answers: list[Answer]) -> None:
        self.pipe = pipe
        self.retry = retry
        self.key = answers[0].key
        self.is_open = True
        self.answers: list[Answer] = []
        self.newcomers: list[Answer] = []
        self.join(answers)
        self.steps = self._steps()

    @property
    def size(self) -> int:
        return sum(not answer.ended for answer in self.answers)

    def join(self, answers: Sequence[Answer]) -> None:
        self.answers = [*(answer for answer in self.answers if not answer.ended), *answers]
        self.newcomers += answers

    def _start_newcomers(self, loop: BlockLoop) -> None:
        for answer in self.newcomers:
            job = answer.job
            options = CallOptions(codec=answer.codec)
            [output] = start_sequences(_request_of(answer), job.seed, loop.parts, job.settings, options)
            loop.add(output, AnswerStream(answer, output))
        self.newcomers = []

    def _steps(self) -> Iterator[bool]:
        first = self.answers[0]
        adjust = functools.partial(_adjust_logits, first.job.body, first.prompt.token_count)
        shared = CallOptions(logits_processor=[adjust] if first.job.adjusts_logits else None, codec=first.codec)
        loop = BlockLoop(self.pipe.decoder(list(map(_request_of, self.answers)), first.job.settings, shared))
        self._start_newcomers(loop)
        for is_open in loop.steps():
            yield is_open
            self._start_newcomers(loop)

    def step(self) -> None:
        try:
            with self.pipe.device_placement():
                self.is_open = next(self.steps, False)
        except Exception as error:
            failed = [answer for answer in self.answers if not (answer.ended or answer.job.cancelled.is_set())]
            if len(self.answers) == 1:
                self.answers[0].job.send(error)
            else:
                for answer in failed:
                    answer.restart_alone()
                self.retry(failed)
            self.answers = []


class Engine:
    """`max_requests` counts those that are being answered and those that wait."""

    def __init__(self, pipe: KLFlowPipeline, batch_size: int, max_requests: int) -> None:
        self.pipe = pipe
        self.max_requests = max_requests
        self.reader = PromptReader(pipe)
        # Prompts have a thread of their own, so that a bad one is refused while another request is being answered.
        self.reading = ThreadPoolExecutor(1)
        self.queue = BatchQueue[Answer](lambda answers: Writing(pipe, self.queue.add, answers), batch_size)
        self.jobs = weakref.WeakSet[Job]()  # a stream that is dropped before its first event never cleans up

    def _job(self, body: Body, send: Callable[[Event | Exception], None]) -> Job:
        for token in body.logit_bias:
            check_integer("A token id in logit_bias", token, 0, self.pipe.model.config.vocab_size - 1)
        settings = self.pipe.resolve_settings(**{"num_return_sequences": 1, **body.settings()})
        if settings.num_return_sequences != 1:
            raise Refusal("Ask for several answers with n, not with num_return_sequences.", "generation_config")
        return Job(body, settings, call_seed(body.seed, settings), send)

    async def start(self, body: AnyBody) -> tuple[int, AsyncIterator[Event]]:
        """The number of tokens in the prompts, and the answers as they are written. A bad request is refused here."""
        events: asyncio.Queue[Event | Exception] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def send(event: Event | Exception) -> None:
            with contextlib.suppress(RuntimeError):  # the server has shut down
                loop.call_soon_threadsafe(events.put_nowait, event)

        job = self._job(body, send)
        if len(self.jobs) >= self.max_requests:
            message = f"The server holds {self.max_requests} requests already, which is its limit. Try again later."
            raise Refusal(message, None, 429, "queue_full")
        self.jobs.add(job)
        try:
            prompts = await asyncio.wrap_future(self.reading.submit(self.reader.read, body))
        except BaseException:
            self.jobs.discard(job)
            raise
        return sum(prompt.token_count for prompt in prompts), self._events(job, prompts, events)

    async def _events(
        self, job: Job, prompts: list[Prompt], events: asyncio.Queue[Event | Exception]
    ) -> AsyncIterator[Event]:
        repeated = (prompt for prompt in prompts for _ in range(job.body.n))
        answers = [Answer(job, prompt, choice, self.reader.codec) for choice, prompt in enumerate(repeated)]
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

    def give_up(self) -> None:
        """Ends every request with an error that says why."""
        for job in list(self.jobs):
            job.send(Refusal("The server is shutting down.", None, 503, "shutting_down"))

    def shutdown(self) -> None:
        for job in self.jobs:
            job.cancelled.set()
        self.reading.shutdown(wait=False, cancel_futures=True)
        self.queue.close()
