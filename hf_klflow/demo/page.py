"""The Gradio page. All text of users and of the model is escaped here, or goes into plain text boxes."""

import contextlib
import html
import math
import time
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from hf_klflow.common.extras import require
from hf_klflow.demo.frames import Frame, Span, colour, frames
from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.layout import Layout

if TYPE_CHECKING:
    from gradio import Blocks, Slider

FRAME_SECONDS = 0.06  # Gradio drops updates that come faster than about this
MAX_STEPS = 128
MAX_CHARACTERS = 20_000
EXAMPLES = [
    "One day, a little fox found a shiny key.",
    "Tom lost his <mask>. He was very <mask>, so he asked his mom for help.",
    "Once upon a time, there was a <mask> who loved to <mask>. One day, it started to rain.",
]
CSS = """
.gradio-container { max-width: 1100px !important; margin: auto; }
#canvas .text { white-space: pre-wrap; overflow-wrap: anywhere; min-height: 14em; font-size: 1.15em; line-height: 1.7; }
#canvas .new, #canvas .scale { color: #1a1a1a; }
#canvas .scale { padding: 0.1em 0.6em; border-radius: 4px; }
#canvas .status { display: flex; justify-content: space-between; font-size: 0.9em; margin-bottom: 0.5em; }
#canvas .error { color: #d32f2f; }
"""


def _span(span: Span) -> str:
    text = html.escape(span.text)
    if math.isnan(span.confidence):
        return text
    style = f"background: rgb{colour(span.confidence)}"
    return f'<span class="new" style="{style}" title="{span.confidence:.0%}">{text}</span>'


def _canvas(status: str, body: str) -> str:
    gradient = ", ".join(f"rgb{colour(value)}" for value in (0, 0.5, 1))
    scale = f'<span class="scale" style="background: linear-gradient(to right, {gradient})">a guess → certain</span>'
    return f'<div class="status"><span id="status">{status}</span>{scale}</div><div class="text">{body}</div>'


def _show(frame: Frame, stopped: bool) -> str:
    unfinished = f"Stopped at step {frame.step}" if stopped else f"Step {frame.step}"
    status = unfinished if frame.result is None else f"Done in {frame.step} steps"
    return _canvas(status, "".join(map(_span, frame.spans)))


def build_page(pipe: KLFlowPipeline, name: str, examples: bool) -> "Blocks":
    gr = require("gradio", "demo")
    saved, layout = pipe.model.generation_config, Layout.of(pipe.model.config)

    def write(
        text: str, sampler: str, steps: int, seed: int | None, length: int, gap: int, run: dict[str, bool]
    ) -> Iterator[tuple[str, str]]:
        settings = {"num_inference_steps": steps, "seed": seed, "max_gap_tokens": gap}
        settings |= {} if "<mask>" in text else {"max_new_tokens": length}
        changed = {} if sampler == saved.sampler else {"sampler": sampler}  # naming a sampler may imply a top_k
        shown_at, run["stop"] = 0.0, False
        try:
            if len(text) > MAX_CHARACTERS:
                raise ValueError(f"The text has {len(text):,} characters, and this page takes {MAX_CHARACTERS:,}.")
            with contextlib.closing(frames(pipe, text, **settings, **changed)) as forming:
                for frame in forming:
                    time.sleep(max(0.0, shown_at + FRAME_SECONDS - time.monotonic()))
                    shown_at, stopped = time.monotonic(), run["stop"]
                    yield _show(frame, stopped), frame.result or ""
                    if stopped:
                        return
        except ValueError as error:
            yield _canvas("Not written", f'<span class="error">{html.escape(str(error))}</span>'), ""

    def slider(label: str, value: int, most: int) -> "Slider":
        return gr.Slider(1, max(2, value, most), value, step=1, precision=0, label=label)

    with gr.Blocks(title="KL-Flow", analytics_enabled=False) as page:
        gr.HTML(f"<h1>KL-Flow</h1><p>All tokens are written at once, from noise. Model: {html.escape(name)}</p>")
        with gr.Row():
            with gr.Column(scale=2):
                task = "a prompt to answer" if layout.answer_tokens else "text to continue, or nothing"
                hint = f"Type {task}. Put <mask> where a gap should be filled."
                text = gr.Textbox(label="Your text", placeholder=hint, lines=4)
                with gr.Row():
                    go, stop = gr.Button("Write", variant="primary"), gr.Button("Stop")
                with gr.Row():
                    sampler = gr.Dropdown(list(SAMPLERS), value=saved.sampler, label="Sampler")
                    seed = gr.Number(0, precision=0, label="Seed", placeholder="random")
                steps = slider("Steps", saved.num_inference_steps, MAX_STEPS)
                usual = saved.max_new_tokens or layout.answer_tokens or layout.length - 1
                length = slider("Most new tokens", usual, 2 * layout.length)
                gap = slider("Most tokens in a gap", saved.max_gap_tokens, layout.gap_tokens or saved.max_gap_tokens)
            with gr.Column(scale=3):
                canvas = gr.HTML(_canvas("Ready", ""), elem_id="canvas")
                result = gr.Textbox(label="Result", interactive=False, buttons=["copy"], max_lines=6, elem_id="result")
        if examples:
            gr.Examples([[example] for example in EXAMPLES], text)
        run = gr.State({})  # one for each visitor. Gradio's own `cancels` can swallow the next click on Write.
        controls, options = [text, sampler, steps, seed, length, gap, run], {"show_progress": "hidden"}
        gr.on([go.click, text.submit], write, controls, [canvas, result], trigger_mode="always_last", **options)
        stop.click(lambda run: run.update(stop=True), run, **options)
    return page


def serve(page: "Blocks", host: str, port: int) -> str:
    """Starts the server in a thread, and returns its address. The fonts are the system's, so none is fetched."""
    theme = require("gradio", "demo").themes.Default(font=["system-ui", "sans-serif"], font_mono=["monospace"])
    closed = partial(
        page.launch, share=False, ssr_mode=False, mcp_server=False, enable_monitoring=False, footer_links=[]
    )
    _, address, _ = closed(
        server_name=host, server_port=port, theme=theme, css=CSS, quiet=True, prevent_thread_lock=True
    )
    return str(address)
