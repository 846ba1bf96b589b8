"""A forming text as HTML. All text of users and of the model is escaped here."""

import html
import math
from collections.abc import Sequence

from hf_klflow.demo.frames import Frame, Span, colour
from hf_klflow.text.gap_markers import with_fills

CSS = """
.gradio-container { width: 100%; max-width: 1100px !important; margin: auto; }
.gradio-container .block { --block-info-text-color: var(--body-text-color); }
.canvas .text { white-space: pre-wrap; overflow-wrap: anywhere; min-height: 12em; font-size: 1.15em; line-height: 1.7; }
.canvas .new, .canvas .scale { color: #1a1a1a; }
.canvas .scale { padding: 0.1em 0.6em; border-radius: 4px; }
.canvas .status { display: flex; flex-wrap: wrap; justify-content: space-between; margin-bottom: 0.5em; }
.canvas .lane { display: block; white-space: normal; margin-top: 0.5em; padding-left: 0.6em; border-left: 4px solid; }
.canvas .error { color: #d32f2f; }
.canvas .warning { margin-bottom: 0.5em; padding-left: 0.6em; border-left: 4px solid #f9a825; }
.canvas .fill { background: #cdeccd; }
.canvas .empty::before { content: "left empty"; padding: 0 0.3em; font-size: 0.75em; font-style: italic; }
#code textarea, #code-result textarea, #code-canvas .text, #code-alternatives label span {
  font-family: monospace; font-size: 1em; tab-size: 4; white-space: pre; overflow-x: auto !important;
}
#code-canvas .text { min-height: 8em; overflow-wrap: normal; }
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


def canvas_html(status: str, body: str = "", warnings: Sequence[str] = ()) -> str:
    gradient = ", ".join(f"rgb{colour(value)}" for value in (0, 0.5, 1))
    scale = f'<span class="scale" style="background: linear-gradient(to right, {gradient})">a guess → certain</span>'
    notes = "".join(f'<div class="warning">{html.escape(text)}</div>' for text in warnings)
    return f'<div class="status"><span class="step">{status}</span>{scale}</div>{notes}<div class="text">{body}</div>'


def frame_html(frame: Frame) -> str:
    lanes = "".join(f'<span class="lane">{"".join(map(_span, lane))}</span>' for lane in frame.lanes)
    return "".join(map(_span, frame.spans)) + lanes


def filled_html(pieces: Sequence[str], fills: Sequence[str]) -> str:
    """The text around the gaps, with the fills marked."""
    marked = [f'<span class="new fill{"" if fill else " empty"}">{html.escape(fill)}</span>' for fill in fills]
    return with_fills(map(html.escape, pieces), marked)


def error_html(message: str) -> str:
    return canvas_html("Not written", f'<span class="error">{html.escape(message)}</span>')
