"""The page's tab for prompts and for gaps in prose."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from hf_klflow.common.extras import require
from hf_klflow.demo.canvas import canvas_html, forming
from hf_klflow.generation.decoders import DECODERS
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.layout import Layout

if TYPE_CHECKING:
    from gradio import Slider

MAX_STEPS = 128
MAX_LANES = 8
EXAMPLES = [
    "One day, a little fox found a shiny key.",
    "Tom lost his <mask>. He was very <mask>, so he asked his mom for help.",
    "Once upon a time, there was a <mask> who loved to <mask>. One day, it started to rain.",
]
QUESTIONS = ["Why is recycling important?", "How do I make a cup of tea?", "What is a volcano?"]


def add_text_tab(pipe: KLFlowPipeline, examples: bool, for_flow: KLFlowPipeline | None) -> None:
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
        run["stop"] = False
        yield from forming(writer, text, lambda: run["stop"], **settings)

    def slider(label: str, value: int, most: int, visible: bool = True) -> "Slider":
        return gr.Slider(1, max(2, value, most), value, step=1, precision=0, label=label, visible=visible)

    with gr.Row():  # on a phone the columns stack, so the text comes right under its button
        with gr.Column(scale=3, min_width=280):
            task = "a prompt to answer" if layout.answer_tokens else "text to continue, or nothing"
            hint = f"Type {task}. Put <mask> where a gap should be filled."
            text = gr.Textbox(label="Your text", placeholder=hint, lines=2)
            with gr.Row():
                go = gr.Button("Write", variant="primary", min_width=100)
                stop = gr.Button("Stop", min_width=100)
            canvas = gr.HTML(canvas_html("Ready", ""), elem_id="canvas", elem_classes="canvas")
            result = gr.Textbox(label="Result", interactive=False, buttons=["copy"], max_lines=6, elem_id="result")
        with gr.Column(scale=2, min_width=280):
            with gr.Row():
                sampler = gr.Dropdown(list(DECODERS), value=saved.sampler, label="Sampler", min_width=100)
                seed = gr.Number(0, precision=0, label="Seed", placeholder="random", min_width=100)
            steps = slider("Steps in a block", usual_steps, MAX_STEPS, saved.sampler != "lanes")
            lanes = slider("Lanes", lane_count(layout, saved), MAX_LANES, saved.sampler == "lanes")
            length = slider("Most new tokens", usual, 2 * min(layout.length, 1024))
            gap = slider("Most tokens in a gap", saved.max_gap_tokens, layout.gap_tokens or saved.max_gap_tokens)
            if examples:
                gr.Examples([[example] for example in (QUESTIONS if layout.chat else EXAMPLES)], text)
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
