"""The page's tab for gaps in code."""

from collections.abc import Callable, Iterator

from hf_klflow.common.extras import require
from hf_klflow.demo.canvas import canvas_html, error_html, forming
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.gap_markers import GAP_MARKER

HINT = "Put <mask> in place of each missing line, indentation included. The code is shown, and never run."
DESCRIPTION = "Count the vowels in a string."
CODE = """def count_vowels(text):
<mask>
    for letter in text:
        if letter in 'aeiou':
<mask>
    return count"""


def add_code_tab(load: Callable[[], KLFlowPipeline]) -> None:
    """`load` is called for each fill, so a model that needs a download is not fetched before somebody wants it."""
    gr = require("gradio", "demo")

    def fill(description: str, code: str) -> Iterator[tuple[str, str]]:
        try:
            if GAP_MARKER not in code:
                raise ValueError(f"The code has no gap. Put {GAP_MARKER} in place of a line.")
            yield canvas_html("Loading the model", ""), ""
            pipe = load()
        except (OSError, ValueError) as error:
            yield error_html(error), ""
        else:
            yield from forming(pipe, code, description=description, seed=0)

    with gr.Row():
        with gr.Column(min_width=280):
            description = gr.Textbox(DESCRIPTION, label="What the code should do")
            code = gr.Textbox(CODE, label="Your Python code", placeholder=HINT, lines=8, elem_id="code")
            go = gr.Button("Fill the gaps", variant="primary")
        with gr.Column(min_width=280):
            canvas = gr.HTML(canvas_html("Ready", ""), elem_id="code-canvas", elem_classes="canvas")
            result = gr.Textbox(label="Filled code", interactive=False, buttons=["copy"], elem_id="code-result")
    go.click(fill, [description, code], [canvas, result], show_progress="hidden")
