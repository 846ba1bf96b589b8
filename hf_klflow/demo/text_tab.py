"""The page's tab for prompts and for gaps in prose."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hf_klflow.common.extras import require
from hf_klflow.demo.abilities import fills_gaps, only_fills_gaps, samplers_of
from hf_klflow.demo.outputs import QUIET, Outputs
from hf_klflow.demo.runs import Run, View
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.gap_markers import GAP_MARKER
from hf_klflow.text.layout import Layout

if TYPE_CHECKING:
    from gradio import Slider

STORIES = ["One day, a little fox found a shiny key."]
GAPS = [
    "Tom lost his <mask>. He was very <mask>, so he asked his mom for help.",
    "The dog ran to the <mask> and played with his friends.",
]
QUESTIONS = ["Why is recycling important?", "How do I make a cup of tea?", "What is a volcano?"]
SAMPLER_HELP = {
    "sampling": "All tokens sharpen together, and are drawn again in each step.",
    "basic": "All tokens sharpen together, with no chance after the start.",
    "hybrid": "The paper's choice: basic at first, and then sampling.",
    "ancestral": "Like sampling, but each step keeps a part of the noise.",
    "jump": "All tokens sharpen together, in long strides. It is the best with few steps.",
    "confident": "Each step fixes the tokens that the model is surest of.",
    "lanes": "Several sentences grow side by side, each from left to right.",
}
# For each setting that has a slider: its label, its help, and its highest value.
SLIDERS = {
    "num_inference_steps": ("Steps in a block", "More steps take longer and write better.", 128),
    "tokens_per_step": ("Tokens a step", "The speed dial. Higher is faster, and slips more in grammar.", 16),
    "lanes": ("Lanes", "How many sentences grow at once. More are faster, and fit together less well.", 8),
    "max_new_tokens": ("Most new tokens", "The model may end sooner. A token is about a word.", 512),
    "max_gap_tokens": ("Most tokens in a gap", "The model chooses each fill's length, up to this.", 1),
}


def _saved_values(model: KLFlowModel) -> dict[str, int]:
    saved = model.generation_config
    layout = Layout.of(model.config)
    return {
        "num_inference_steps": saved.num_inference_steps,
        "tokens_per_step": saved.tokens_per_step or 1,
        "lanes": lane_count(layout, saved),
        "max_new_tokens": saved.max_new_tokens or layout.answer_tokens or min(layout.length - 1, 256),
        "max_gap_tokens": saved.max_gap_tokens,
    }


def _applying(model: KLFlowModel, text: str, sampler: str) -> list[str]:
    """The sliders that bear on this text. Only they are shown, and only they are read."""
    if only_fills_gaps(model):
        return ["max_gap_tokens"]
    has_gaps = GAP_MARKER in text and fills_gaps(model)
    length = "max_gap_tokens" if has_gaps else "max_new_tokens"
    if sampler == "lanes":  # each gap is one lane
        return [length] if has_gaps or not Layout.of(model.config).lane_tokens else ["lanes", length]
    return ["tokens_per_step" if model.generation_config.tokens_per_step else "num_inference_steps", length]


def _examples(model: KLFlowModel) -> list[str]:
    prompts = QUESTIONS if Layout.of(model.config).chat else STORIES
    return ([] if only_fills_gaps(model) else prompts) + (GAPS if fills_gaps(model) else [])


def _hint(model: KLFlowModel) -> str:
    gaps = f"Put {GAP_MARKER} where a gap should be filled." * fills_gaps(model)
    task = "a prompt to answer" if Layout.of(model.config).answer_tokens else "text to continue, or nothing"
    return gaps if only_fills_gaps(model) else f"Type {task}. {gaps}"


def add_text_tab(pipe: KLFlowPipeline, examples: bool, for_flow: KLFlowPipeline | None) -> None:
    gr = require("gradio", "demo")
    model = pipe.model
    usual = _saved_values(model)
    writers = dict.fromkeys(samplers_of(model), pipe)
    if for_flow:
        writers |= dict.fromkeys(samplers_of(for_flow.model), for_flow)
        usual["num_inference_steps"] = for_flow.generation_config.num_inference_steps
    samplers = list(writers)
    chooses = not only_fills_gaps(model)

    def write(run: Run, text: str, sampler: str, seed: int | None, *values: int) -> Iterator[View]:
        writer = writers[sampler]
        chosen = dict(zip(SLIDERS, values, strict=True))
        shown = {name: chosen[name] for name in _applying(writer.model, text, sampler)}
        settings: dict[str, object] = {"tokens_per_step" if name == "lanes" else name: shown[name] for name in shown}
        if shown.get("max_new_tokens") == writer.generation_config.max_new_tokens:  # it then ends with a sentence
            settings.pop("max_new_tokens", None)
        if sampler != writer.generation_config.sampler:  # naming a sampler may imply a top_k
            settings["sampler"] = sampler
        yield from run.views(lambda: writer, text, {**settings, "seed": seed})

    def slider(name: str) -> "Slider":
        label, about, most = SLIDERS[name]
        options = {"step": 1, "precision": 0, "visible": name in _applying(model, "", samplers[0])}
        return gr.Slider(1, max(2, usual[name], most), usual[name], label=label, info=about, **options)

    def show_controls(text: str, sampler: str) -> list[object]:
        shown = _applying(writers[sampler].model, text, sampler)
        return [gr.update(info=SAMPLER_HELP[sampler]), *(gr.update(visible=name in shown) for name in SLIDERS)]

    def suit_sampler(text: str, sampler: str) -> object:
        if for_flow and sampler == "lanes" and GAP_MARKER in text:
            return for_flow.generation_config.sampler
        return gr.skip()

    with gr.Row():  # on a phone the columns stack, so the text comes right under its button
        with gr.Column(scale=3, min_width=280):
            text = gr.Textbox(label="Your text", info=_hint(model), lines=2)
            with gr.Row():
                go = gr.Button("Write", variant="primary", min_width=100)
                stop = gr.Button("Stop", min_width=100)
            outputs = Outputs("", "Result")
        with gr.Column(scale=2, min_width=280):
            about = SAMPLER_HELP[samplers[0]]
            sampler = gr.Dropdown(samplers, value=samplers[0], label="Sampler", info=about, visible=chooses)
            sliders = list(map(slider, SLIDERS))
            about = "The same seed gives the same text. Leave it empty for a new text each time."
            seed = gr.Number(0, precision=0, label="Seed", info=about, placeholder="random", visible=chooses)
            if examples:
                gr.Examples([[example] for example in _examples(model)], text)
    outputs.connect([go.click, text.submit], stop, [text, sampler, seed, *sliders], write)
    changes = [text.change, sampler.change]
    gr.on(changes, show_controls, [text, sampler], [sampler, *sliders], trigger_mode="always_last", **QUIET)
    text.change(suit_sampler, [text, sampler], sampler, trigger_mode="always_last", **QUIET)
