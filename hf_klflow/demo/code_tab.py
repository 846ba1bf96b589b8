"""The page's tab for gaps in code."""

from collections.abc import Callable, Iterator

from hf_klflow.common.extras import require
from hf_klflow.demo.canvas import error_html
from hf_klflow.demo.outputs import Outputs
from hf_klflow.demo.runs import Run, View
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.gap_markers import GAP_MARKER

HINT = "Put <mask> wherever something is missing: inside a word, inside brackets or in place of a line. Nothing is run."
LOADING = "Loading the model. The first time, it is downloaded"
DESCRIPTION = "Count the vowels in a string."
CODE = """def count_vowels(text):
    count = 0
    for letter in <mask>:
        if letter in 'aeiou':
<mask>
    return count"""


def add_code_tab(load: Callable[[], KLFlowPipeline]) -> None:
    """`load` is called for each fill, so a model that needs a download is not fetched before somebody wants it."""
    gr = require("gradio", "demo")

    def fill(run: Run, description: str, code: str) -> Iterator[View]:
        if GAP_MARKER in code:
            yield from run.views(load, code, {"description": description, "seed": 0}, LOADING)
        else:
            yield View(error_html(f"The code has no gap. Mark one with {GAP_MARKER}."))

    with gr.Row():
        with gr.Column(min_width=280):
            about = "The model reads it before the code. It may be empty."
            description = gr.Textbox(DESCRIPTION, label="What the code should do", info=about)
            code = gr.Textbox(CODE, label="Your Python code", info=HINT, lines=8, elem_id="code")
            with gr.Row():
                go = gr.Button("Fill the gaps", variant="primary", min_width=100)
                stop = gr.Button("Stop", min_width=100)
        with gr.Column(min_width=280):
            outputs = Outputs("code-", "Filled code")
    outputs.connect([go.click], stop, [description, code], fill)
