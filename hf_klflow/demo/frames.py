"""A text as it forms: after each step, its pieces and how sure the model is of each."""

import itertools
import math
import queue
import threading
from collections.abc import Callable, Generator
from typing import NamedTuple

from torch import Tensor

from hf_klflow.generation.block_state import Preview
from hf_klflow.generation.records import Record
from hf_klflow.generation.streaming import PreviewStreamer
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout


class Span(NamedTuple):
    text: str
    confidence: float  # NaN for text that the user gave


class Frame(NamedTuple):
    step: int  # network calls so far
    spans: list[Span]
    record: Record | None = None  # what the pipeline returned, in the last frame
    lanes: tuple[list[Span], ...] = ()  # what is being written side by side, after `spans`
    blocks: int = 1

    @property
    def result(self) -> str | None:
        return None if self.record is None else str(self.record["generated_text"])


class _Abandoned(Exception):
    """Nobody reads the frames any more."""


def to_spans(codec: TextCodec, tokens: list[int], confidence: list[float]) -> list[Span]:
    """A span for each token, or for the few that share a character, which gets the lowest of their confidences."""
    spans = []
    for _, group in itertools.groupby(zip(tokens, confidence, strict=True), lambda pair: math.isnan(pair[1])):
        run = list(group)
        start = 0
        for stop, text in codec.pieces([token for token, _ in run]):
            spans.append(Span(text, min(value for _, value in run[start:stop])))
            start = stop
    return _respaced(codec, spans) if codec.guesses_spaces else spans


def _respaced(codec: TextCodec, spans: list[Span]) -> list[Span]:
    """Without the spaces that the pipeline's text would not have. Each is at the start of its span."""
    text = codec.respaced("".join(span.text for span in spans), before="a")
    place = 0
    respaced = []
    for span in spans:
        respaced.append(span if text.startswith(span.text, place) else span._replace(text=span.text.removeprefix(" ")))
        place += len(respaced[-1].text)
    return respaced


class FrameStreamer(PreviewStreamer):
    """Calls `on_frame` after each step."""

    def __init__(
        self,
        codec: TextCodec,
        show_prompt: bool,
        on_frame: Callable[[Frame], None],
        on_end: Callable[[], None] = lambda: None,
    ) -> None:
        self.codec = codec
        self.show_prompt = show_prompt
        self.on_frame = on_frame
        self.on_end = on_end
        self.step = 0
        self.blocks = 0
        self.finished: list[Span] = []
        self.preview = Preview([], [], [])

    def put(self, tokens: Tensor) -> None:
        """Gets the prompt first, and then what is kept of each block, with which its last preview begins."""
        kept = tokens[0].tolist()
        if self.step:
            self.finished = self.finished + to_spans(self.codec, kept, self.preview.confidence[: len(kept)])
            self.blocks += 1
        elif self.show_prompt:
            self.finished = [Span(self.codec.respaced(self.codec.decode(kept)), math.nan)]

    def show(self, preview: Preview) -> None:
        self.step = self.step + 1
        self.preview = preview
        edges = itertools.pairwise([*(preview.seams or [0]), None])
        parts = [
            to_spans(self.codec, preview.tokens[start:stop], preview.confidence[start:stop]) for start, stop in edges
        ]
        spans, lanes = (self.finished, tuple(parts)) if preview.seams else (self.finished + parts[0], ())
        self.on_frame(Frame(self.step, spans, None, lanes, self.blocks + 1))

    def end(self) -> None:
        self.on_end()


def frames(pipe: KLFlowPipeline, text: str, **settings: object) -> Generator[Frame, None, None]:
    """A frame for each step, and then one with the result. Closing the iterator stops the model."""
    continues = not Layout.of(pipe.model.config).answer_tokens
    items: queue.SimpleQueue[Frame | Exception] = queue.SimpleQueue()
    abandoned = threading.Event()

    def pass_on(frame: Frame) -> None:
        if abandoned.is_set():
            raise _Abandoned
        items.put(frame)

    def work() -> None:
        streamer = FrameStreamer(TextCodec(pipe.tokenizer), continues, pass_on)
        try:
            [record] = pipe(text, streamer=streamer, num_return_sequences=1, return_full_text=continues, **settings)
            items.put(Frame(streamer.step, streamer.finished, record, (), streamer.blocks))
        except Exception as error:  # raised again below, in the reader's thread
            items.put(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        while not isinstance(item := items.get(), Exception):
            yield item
            if item.result is not None:
                return
        raise item
    finally:
        abandoned.set()
        thread.join()


def colour(confidence: float) -> tuple[int, int, int]:
    """Orange for a guess, through pale yellow, to light blue for a certain token. Dark text is legible on all."""
    stops = ((253, 150, 80), (255, 244, 200), (190, 222, 245))
    index = min(int(2 * confidence), 1)
    share = 2 * confidence - index
    pairs = zip(stops[index], stops[index + 1], strict=True)
    red, green, blue = (round(low + share * (high - low)) for low, high in pairs)
    return red, green, blue
