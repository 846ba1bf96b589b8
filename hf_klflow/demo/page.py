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
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.generation.settings import sampler_names
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.layout import Layout

if TYPE_CHECKING:
    from gradio import Blocks, Slider

FRAME_SECONDS = 0.06  # Gradio drops updates that come faster than about this
MAX_STEPS = 128
MAX_LANES = 8
MAX_CHARACTERS = 20_000
TINY = 50_000_000  # parameters
SECOND_MODEL = "<p>Gaps and the paper's samplers use the other bundled model, which is better at them.</p>"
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
#canvas .status { display: flex; flex-wrap: wrap; justify-content: space-between; margin-bottom: 0.5em; }
#canvas .lane { display: block; white-space: normal; margin-top: 0.5em; padding-left: 0.6em; border-left: 4px solid; }
@media (max-width: 640px) {
  .gradio-container .app, .gradio-container .main { padding: 4px !important; }
  #canvas .text { min-height: 6em; font-size: 1em; }
}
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
    done = (
        f"Done in {frame.step} steps"
        if frame.blocks == 1
        else f"Done in {frame.blocks} blocks, {frame.step} steps in all"
    )
    lanes = "".join(f'<span class="lane">{"".join(map(_span, lane))}</span>' for lane in frame.lanes)
    return _canvas(unfinished if frame.result is None else done, "".join(map(_span, frame.spans)) + lanes)


def _introduction(pipe: KLFlowPipeline, name: str) -> str:
    size = pipe.model.num_parameters()
    tiny = " It is tiny, so expect simple text that does not always make sense." * (size < TINY)
    model = f"The model is {html.escape(name)}, with {size / 1e6:,.1f}M parameters.{tiny}"
    return f"<h1>KL-Flow</h1><p>Many tokens are written at once. {model}</p>"


def build_page(pipe: KLFlowPipeline, name: str, examples: bool, for_flow: KLFlowPipeline | None = None) -> "Blocks":
    """`for_flow` takes the place of `pipe` for gaps and for the paper's samplers."""
    gr = require("gradio", "demo")
    saved = pipe.model.generation_config
    layout = Layout.of(pipe.model.config)
    usual = saved.max_new_tokens or layout.answer_tokens or min(layout.length - 1, 512)
    usual_steps = math.ceil(usual / saved.tokens_per_step) if saved.tokens_per_step else saved.num_inference_steps
    usual_steps = min(usual_steps, MAX_STEPS)

    def write(
        text: str, sampler: str, steps: int, lanes: int, seed: int | None, length: int, gap: int, run: dict[str, bool]
    ) -> Iterator[tuple[str, str]]:
        writer = pipe if for_flow is None or (sampler == "lanes" and "<mask>" not in text) else for_flow
        if writer is for_flow and sampler == "lanes":
            sampler = writer.model.generation_config.sampler
        settings: dict[str, object] = {"seed": seed, "max_gap_tokens": gap}
        if sampler != writer.model.generation_config.sampler:  # naming a sampler may imply a top_k
            settings["sampler"] = sampler
        if sampler == "lanes":
            settings["tokens_per_step"] = lanes
        elif steps != usual_steps or "sampler" in settings:  # otherwise the model keeps the pace that it saved
            settings["num_inference_steps"] = steps
        if "<mask>" not in text and length != usual:
            settings["max_new_tokens"] = length
        shown_at = 0.0
        run["stop"] = False
        try:
            if len(text) > MAX_CHARACTERS:
                raise ValueError(f"The text has {len(text):,} characters, and this page takes {MAX_CHARACTERS:,}.")
            with contextlib.closing(frames(writer, text, **settings)) as forming:
                for frame in forming:
                    time.sleep(max(0.0, shown_at + FRAME_SECONDS - time.monotonic()))
                    shown_at = time.monotonic()
                    stopped = run["stop"]
                    yield _show(frame, stopped), frame.result or ""
                    if stopped:
                        return
        except ValueError as error:
            yield _canvas("Not written", f'<span class="error">{html.escape(str(error))}</span>'), ""

    def slider(label: str, value: int, most: int, visible: bool = True) -> "Slider":
        return gr.Slider(1, max(2, value, most), value, step=1, precision=0, label=label, visible=visible)

    with gr.Blocks(title="KL-Flow", analytics_enabled=False) as page:
        gr.HTML(_introduction(pipe, name) + SECOND_MODEL * (for_flow is not None))
        with gr.Row():  # on a phone the columns stack, so the text comes right under its button
            with gr.Column(scale=3, min_width=280):
                task = "a prompt to answer" if layout.answer_tokens else "text to continue, or nothing"
                hint = f"Type {task}. Put <mask> where a gap should be filled."
                text = gr.Textbox(label="Your text", placeholder=hint, lines=2)
                with gr.Row():
                    go = gr.Button("Write", variant="primary", min_width=100)
                    stop = gr.Button("Stop", min_width=100)
                canvas = gr.HTML(_canvas("Ready", ""), elem_id="canvas")
                result = gr.Textbox(label="Result", interactive=False, buttons=["copy"], max_lines=6, elem_id="result")
            with gr.Column(scale=2, min_width=280):
                with gr.Row():
                    sampler = gr.Dropdown(sampler_names(), value=saved.sampler, label="Sampler", min_width=100)
                    seed = gr.Number(0, precision=0, label="Seed", placeholder="random", min_width=100)
                steps = slider("Steps in a block", usual_steps, MAX_STEPS, saved.sampler != "lanes")
                lanes = slider("Lanes", lane_count(layout, saved), MAX_LANES, saved.sampler == "lanes")
                length = slider("Most new tokens", usual, 2 * min(layout.length, 1024))
                gap = slider("Most tokens in a gap", saved.max_gap_tokens, layout.gap_tokens or saved.max_gap_tokens)
                if examples:
                    gr.Examples([[example] for example in EXAMPLES], text)
        run = gr.State({})  # one for each visitor. Gradio's own `cancels` can swallow the next click on Write.
        controls = [text, sampler, steps, lanes, seed, length, gap, run]
        options = {"show_progress": "hidden"}
        gr.on([go.click, text.submit], write, controls, [canvas, result], trigger_mode="always_last", **options)
        stop.click(lambda run: run.update(stop=True), run, **options)
        sampler.change(
            lambda chosen: [gr.update(visible=(chosen == "lanes") == each) for each in (False, True)],
            sampler,
            [steps, lanes],
            **options,
        )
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
