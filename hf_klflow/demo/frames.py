"""A text as it forms: after each step, its pieces and how sure the model is of each."""

import math
import queue
import threading
from collections.abc import Generator
from typing import NamedTuple

from torch import Tensor

from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout


class Span(NamedTuple):
    text: str
    confidence: float  # NaN for text that the user gave


class Frame(NamedTuple):
    step: int
    spans: list[Span]
    result: str | None = None  # the pipeline's own text, in the last frame


class _Abandoned(Exception):
    """Nobody reads the frames any more."""


def to_spans(codec: TextCodec, tokens: list[int], confidence: list[float]) -> list[Span]:
    """A span for each token, or for the few that share a character, which gets the lowest of their confidences."""
    spans, start = [], 0
    for stop in range(1, len(tokens) + 1):
        text = codec.decode_inner(tokens[start:stop])
        edge = stop == len(tokens) or math.isnan(confidence[stop]) != math.isnan(confidence[start])
        if edge or not text.endswith("\ufffd") or stop - start == 4:
            spans.append(Span(text, min(confidence[start:stop])))
            start = stop
    return spans


class _Streamer:
    _takes_confidence = True

    def __init__(self, codec: TextCodec, show_prompt: bool) -> None:
        self.codec, self.show_prompt = codec, show_prompt
        self.items: queue.SimpleQueue[Frame | Exception] = queue.SimpleQueue()
        self.abandoned, self.step = False, 0
        self.finished: list[Span] = []
        self.draft: list[Span] = []

    def put(self, tokens: Tensor) -> None:
        """Gets the prompt first, and then each block, which is its last draft."""
        if self.step:
            self.finished = self.finished + self.draft
        elif self.show_prompt:
            self.finished = [Span(self.codec.decode(tokens[0].tolist()), math.nan)]

    def put_draft(self, tokens: Tensor, confidence: list[float]) -> None:
        if self.abandoned:
            raise _Abandoned
        self.step, self.draft = self.step + 1, to_spans(self.codec, tokens[0].tolist(), confidence)
        self.items.put(Frame(self.step, self.finished + self.draft))

    def end(self) -> None:
        pass


def frames(pipe: KLFlowPipeline, text: str, **settings: object) -> Generator[Frame, None, None]:
    """A frame for each step, and then one with the result. Closing the iterator stops the model."""
    continues = not Layout.of(pipe.model.config).answer_tokens
    streamer = _Streamer(TextCodec(pipe.tokenizer), continues)

    def work() -> None:
        try:
            [record] = pipe(text, streamer=streamer, num_return_sequences=1, return_full_text=continues, **settings)
            streamer.items.put(Frame(streamer.step, streamer.finished, record["generated_text"]))
        except Exception as error:  # raised again below, in the reader's thread
            streamer.items.put(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        while not isinstance(item := streamer.items.get(), Exception):
            yield item
            if item.result is not None:
                return
        raise item
    finally:
        streamer.abandoned = True
        thread.join()


def colour(confidence: float) -> tuple[int, int, int]:
    """Orange for a guess, through pale yellow, to light blue for a certain token. Dark text is legible on all."""
    stops = ((253, 150, 80), (255, 244, 200), (190, 222, 245))
    index = min(int(2 * confidence), 1)
    share, pairs = 2 * confidence - index, zip(stops[index], stops[index + 1], strict=True)
    red, green, blue = (round(low + share * (high - low)) for low, high in pairs)
    return red, green, blue
