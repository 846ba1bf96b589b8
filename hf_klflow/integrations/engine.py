"""Writes for the handlers of `transformers serve`, through our pipeline, one request at a time."""

import asyncio
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypedDict

from torch import Tensor
from transformers import GenerationConfig
from transformers.generation import BaseStreamer

from hf_klflow.common.upstream import stream_error
from hf_klflow.generation.settings import stop_strings
from hf_klflow.model.generating import call_seed, resolve_settings
from hf_klflow.pipeline import Item, KLFlowPipeline, new_text
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

_UNLIMITED = 2**62  # the handlers would replace `None` with a limit of their own


class Prompt(TypedDict):
    input_ids: list[int]  # which the handlers count
    item: Item


def settled(text: str, stops: Sequence[str], finished: bool) -> str:
    """`text` before its first stop string. Until it is finished, an end that may begin one, or a character, waits."""
    if found := [place for stop in stops if (place := text.find(stop)) >= 0]:
        return text[: min(found)]
    if finished:
        return text
    text = text.rstrip("\ufffd")
    begun = [size for stop in stops for size in range(1, min(len(stop), len(text) + 1)) if text.endswith(stop[:size])]
    return text[: len(text) - max(begun, default=0)]


class Answer(BaseStreamer):
    """The text of one request as it grows. Each new piece goes to `send`."""

    def __init__(
        self, decode: Callable[[list[int]], str], stops: Sequence[str], send: Callable[[str], object] | None
    ) -> None:
        self.decode, self.stops, self.send = decode, stops, send
        self.tokens: list[int] = []
        self.text, self.saw_prompt, self.cancelled = "", False, False

    @property
    def total_tokens(self) -> int:
        return len(self.tokens)

    def cancel(self) -> None:
        self.cancelled = True

    def put(self, value: Tensor) -> None:
        if self.cancelled:
            raise CancelledError
        if self.saw_prompt:
            self.tokens += value[0].tolist()
            if self.send is not None:
                self._update(finished=False)
        self.saw_prompt = True

    def end(self) -> None:
        self._update(finished=True)

    def _update(self, finished: bool) -> None:
        if piece := settled(self.decode(self.tokens), self.stops, finished)[len(self.text) :]:
            self.text += piece
            if self.send is not None and not self.cancelled:
                self.send(piece)


class Engine:
    """Stands in for transformers' `EngineClient`, which would take padding for text and knows none of our layouts."""

    use_cb = is_dead = False
    process_running = True

    def __init__(self, pipe: KLFlowPipeline, name: str) -> None:
        self.pipe, self.model_id, self.model_config = pipe, name, pipe.model.config
        self.generation_config = GenerationConfig(max_new_tokens=_UNLIMITED)  # so the model's own settings apply
        self.codec, self.worker = TextCodec(pipe.tokenizer), ThreadPoolExecutor(1)

    def processor(self, given: object, return_tensors: str | None = None) -> Prompt:
        """The handlers call this as they would a tokenizer."""
        item = self.pipe.preprocess(given, gap_marker=None)
        tokens, layout = item["request"].pieces[0], Layout.of(self.model_config)
        if len(tokens) >= layout.length or layout.truncated(tokens) != tokens:
            raise ValueError(
                f"The prompt has {len(tokens)} tokens, and this model holds {layout.length} with its answer."
            )
        return {"input_ids": tokens + item["request"].begun, "item": item}

    def _start(
        self, prompt: Prompt, asked: dict[str, Any], send: Callable[[str], object] | None = None
    ) -> tuple[Answer, Future[None]]:
        """Refuses a bad request at once, while it can still be given an error's status."""
        item = prompt["item"]
        given = {name: value for name, value in asked.items() if value not in (None, _UNLIMITED) and name != "seed"}
        settings = resolve_settings(self.pipe.model, None, given)
        if settings.num_return_sequences != 1:
            raise ValueError("A request gets one answer. Make a request for each.")
        seed = call_seed(asked.get("seed"), settings)
        answer = Answer(functools.partial(new_text, self.codec, item), stop_strings(settings), send)

        def write() -> None:
            (output,) = self.pipe.forward([item], **given, seed=seed, streamer=answer)[0]["outputs"]
            asked["max_new_tokens"] = output.budget  # from this the handlers tell whether the text ended by itself

        return answer, self.worker.submit(write)

    async def generate_non_streaming(self, prompt: Prompt, asked: dict[str, Any]) -> tuple[str, int, list[int]]:
        answer, work = self._start(prompt, asked)
        try:
            await asyncio.wrap_future(work)
        finally:  # also when the client has hung up
            answer.cancel()
        return answer.text, len(prompt["input_ids"]), answer.tokens

    def generate_streaming(
        self, prompt: Prompt, asked: dict[str, Any], response_parser: None = None
    ) -> tuple[asyncio.Queue[object], Answer]:
        """The queue gets pieces of text, and then `None` or an error."""
        queue: asyncio.Queue[object] = asyncio.Queue()
        loop = asyncio.get_running_loop()

        def send(entry: object) -> None:
            loop.call_soon_threadsafe(queue.put_nowait, entry)

        answer, work = self._start(prompt, asked, send)

        def finish(done: Future[None]) -> None:
            if not answer.cancelled and not done.cancelled():
                send(None if done.exception() is None else stream_error(str(done.exception())))

        work.add_done_callback(finish)
        return queue, answer

    def shutdown(self) -> None:
        self.worker.shutdown(wait=False, cancel_futures=True)
