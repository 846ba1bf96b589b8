"""A forming text as HTML. All text of users and of the model is escaped here."""

import contextlib
import html
import math
import time
from collections.abc import Callable, Iterator

from hf_klflow.demo.frames import Frame, Span, colour, frames
from hf_klflow.pipeline import KLFlowPipeline

FRAME_SECONDS = 0.06  # Gradio drops updates that come faster than about this
MAX_CHARACTERS = 20_000
CSS = """
.gradio-container { width: 100%; max-width: 1100px !important; margin: auto; }
.canvas .text { white-space: pre-wrap; overflow-wrap: anywhere; min-height: 14em; font-size: 1.15em; line-height: 1.7; }
.canvas .new, .canvas .scale { color: #1a1a1a; }
.canvas .scale { padding: 0.1em 0.6em; border-radius: 4px; }
.canvas .status { display: flex; flex-wrap: wrap; justify-content: space-between; margin-bottom: 0.5em; }
.canvas .lane { display: block; white-space: normal; margin-top: 0.5em; padding-left: 0.6em; border-left: 4px solid; }
.canvas .error { color: #d32f2f; }
#code textarea, #code-result textarea, #code-canvas .text { font-family: monospace; font-size: 1em; tab-size: 4; }
#code-canvas .text { min-height: 8em; }
@media (max-width: 640px) {
  .gradio-container .app, .gradio-container .main { padding: 4px !important; }
  .canvas .text { min-height: 6em; font-size: 1em; }
}
"""


def _span(span: Span) -> str:
    text = html.escape(span.text)
    if math.isnan(span.confidence):
        return text
    style = f"background: rgb{colour(span.confidence)}"
    return f'<span class="new" style="{style}" title="{span.confidence:.0%}">{text}</span>'


def canvas_html(status: str, body: str) -> str:
    gradient = ", ".join(f"rgb{colour(value)}" for value in (0, 0.5, 1))
    scale = f'<span class="scale" style="background: linear-gradient(to right, {gradient})">a guess → certain</span>'
    return f'<div class="status"><span class="step">{status}</span>{scale}</div><div class="text">{body}</div>'


def _show(frame: Frame, stopped: bool) -> str:
    unfinished = f"Stopped at step {frame.step}" if stopped else f"Step {frame.step}"
    done = (
        f"Done in {frame.step} steps"
        if frame.blocks == 1
        else f"Done in {frame.blocks} blocks, {frame.step} steps in all"
    )
    lanes = "".join(f'<span class="lane">{"".join(map(_span, lane))}</span>' for lane in frame.lanes)
    return canvas_html(unfinished if frame.result is None else done, "".join(map(_span, frame.spans)) + lanes)


def error_html(error: Exception) -> str:
    return canvas_html("Not written", f'<span class="error">{html.escape(str(error))}</span>')


def forming(
    pipe: KLFlowPipeline, text: str, should_stop: Callable[[], bool] = lambda: False, **settings: object
) -> Iterator[tuple[str, str]]:
    """After each step, the canvas and the result, which is empty until the last."""
    shown_at = 0.0
    try:
        if len(text) > MAX_CHARACTERS:
            raise ValueError(f"The text has {len(text):,} characters, and this page takes {MAX_CHARACTERS:,}.")
        with contextlib.closing(frames(pipe, text, **settings)) as steps:
            for frame in steps:
                time.sleep(max(0.0, shown_at + FRAME_SECONDS - time.monotonic()))
                shown_at = time.monotonic()
                stopped = should_stop()
                yield _show(frame, stopped), frame.result or ""
                if stopped:
                    return
    except ValueError as error:
        yield error_html(error), ""
