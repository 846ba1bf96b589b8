"""One click on the page: it waits for its turn, shows each step, and ends when a later click says so."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

from hf_klflow.demo.abilities import fills_gaps, only_fills_gaps
from hf_klflow.demo.canvas import canvas_html, error_html, filled_html, frame_html
from hf_klflow.demo.frames import Frame, frames
from hf_klflow.demo.messages import collecting_warnings, for_the_page
from hf_klflow.generation.gaps.state import has_gaps
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.gap_markers import GAP_MARKER, with_fills

FRAME_SECONDS = 0.04  # so that the eye can follow
MAX_CHARACTERS = 20_000
TOP_FILLS = 5
MOST_LISTED_GAPS = 6
_TURN = threading.Lock()  # the page writes one text at a time
_LOADER = ThreadPoolExecutor(1)


@dataclass
class Filled:
    """A text whose gaps are filled, and for each gap its best fills with their scores."""

    pieces: list[str]
    fills: list[str]
    alternatives: list[list[dict[str, Any]]]
    status: str
    warnings: list[str] = field(default_factory=list)

    def view(self) -> "View":
        text = with_fills(self.pieces, self.fills)
        return View(canvas_html(self.status, filled_html(self.pieces, self.fills), self.warnings), text, self)


class View(NamedTuple):
    canvas: str
    result: str = ""
    filled: Filled | None = None


@dataclass
class Visitor:
    """One visitor's state in one tab. Gradio's own `cancels` can swallow the next click, so clicks are counted."""

    writes: int = 0
    stopped: int = 0  # the latest write that Stop has ended
    filled: Filled | None = None

    def stop(self) -> None:
        self.stopped = self.writes


class Run:
    def __init__(self, visitor: Visitor) -> None:
        visitor.writes += 1
        self.visitor = visitor
        self.number = visitor.writes

    @property
    def is_replaced(self) -> bool:
        return self.visitor.writes != self.number

    @property
    def is_over(self) -> bool:
        return self.is_replaced or self.visitor.stopped == self.number

    def views(
        self, load: Callable[[], KLFlowPipeline], text: str, settings: Mapping[str, object], loading: str | None = None
    ) -> Iterator[View]:
        """For a `load` that takes time, `loading` is the status while it runs."""
        try:
            if len(text) > MAX_CHARACTERS:
                raise ValueError(f"The text has {len(text):,} characters, and this page takes {MAX_CHARACTERS:,}.")
            yield View(canvas_html(loading or "Starting"))
            if loading:
                loaded = _LOADER.submit(load)
                while not (self.is_over or loaded.done()):
                    time.sleep(FRAME_SECONDS)
                load = loaded.result
            if _TURN.locked():
                yield View(canvas_html("Waiting for an earlier text to end"))
            while not self.is_over:
                if _TURN.acquire(timeout=FRAME_SECONDS):
                    try:
                        yield from self._write(load(), text, settings)
                        return
                    finally:
                        _TURN.release()
            yield View(canvas_html("Stopped before the first step"))
        except (OSError, ValueError) as error:
            yield View(error_html(for_the_page(error)))

    def _write(self, pipe: KLFlowPipeline, text: str, settings: Mapping[str, object]) -> Iterator[View]:
        with collecting_warnings() as warnings:
            item = pipe.preprocess(text)
            with_gaps = has_gaps(item["request"])
            searches = only_fills_gaps(pipe.model)
            if searches and not with_gaps:
                raise ValueError(" ".join([f"This model only fills gaps. Mark one with {GAP_MARKER}.", *warnings]))
            if with_gaps and not fills_gaps(pipe.model):
                raise ValueError(f"This model was not trained to fill gaps. Take {GAP_MARKER} out of the text.")
            shown_at = 0.0
            with contextlib.closing(frames(pipe, text, **settings, top_fills=TOP_FILLS if searches else None)) as steps:
                for frame in steps:
                    if frame.record is not None:
                        break
                    time.sleep(max(0.0, shown_at + FRAME_SECONDS - time.monotonic()))
                    shown_at = time.monotonic()
                    if self.is_over:
                        status = f"Stopped at step {frame.step}"
                        yield View(canvas_html(status, frame_html(frame), warnings), _text_so_far(frame))
                        return
                    yield View(canvas_html(f"Step {frame.step}", frame_html(frame), warnings))
            assert frame.record is not None
            if not with_gaps:
                result = frame.result or ""
                status = _done(frame) if result.removeprefix(text).strip() else "The model wrote nothing"
                yield View(canvas_html(status, frame_html(frame), warnings), result)
                return
            pieces = item["texts"]
            fills = cast(list[str], frame.record["fills"])
            status = _done(frame) if any(fills) else "The model left the text as it is"
            filled = Filled(pieces, fills, cast(list, frame.record.get("alternatives", [])), status, warnings)
            if not searches and pipe.model.config.denoiser == "posterior" and len(fills) <= MOST_LISTED_GAPS:
                yield View(canvas_html("Looking for other fills", filled_html(pieces, fills), warnings))
                filled.alternatives = pipe(text, **settings, top_fills=TOP_FILLS)[0]["alternatives"]
            yield filled.view()


def _done(frame: Frame) -> str:
    steps = f"{frame.step} step{'s' * (frame.step != 1)}"
    return f"Done in {steps}" if frame.blocks == 1 else f"Done in {frame.blocks} blocks, {steps} in all"


def _text_so_far(frame: Frame) -> str:
    return "".join(span.text for span in itertools.chain(frame.spans, *frame.lanes))
