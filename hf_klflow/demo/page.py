"""The Gradio page. Text of users and of the model goes into plain text boxes, or is escaped in `canvas.py`."""

import html
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from hf_klflow.common.extras import require
from hf_klflow.demo.abilities import fills_gaps
from hf_klflow.demo.canvas import CSS
from hf_klflow.demo.code_tab import add_code_tab
from hf_klflow.demo.text_tab import add_text_tab
from hf_klflow.pipeline import KLFlowPipeline

if TYPE_CHECKING:
    from gradio import Blocks

TINY = 50_000_000  # parameters
PURPOSE = (
    "<p>Watch a language model write many tokens at once, or let it fill the gaps in your text or code. "
    "Each step is one call of its network.</p>"
)
SECOND_MODEL = "<p>Every sampler but lanes uses bundled-flow, which is better at gaps.</p>"
CODE_MODEL = "<p>This tab uses bundled-infill. Its first fill downloads ModernBERT, which has 600 MB.</p>"


def _introduction(pipe: KLFlowPipeline, name: str) -> str:
    size = pipe.model.num_parameters()
    tiny = " It is tiny, so expect simple text that does not always make sense." * (size < TINY)
    return f"<p>The model is {html.escape(name)}, with {size / 1e6:,.1f}M parameters.{tiny}</p>"


def build_page(
    pipe: KLFlowPipeline,
    name: str,
    examples: bool,
    for_code: Callable[[], KLFlowPipeline] | None = None,
    for_flow: KLFlowPipeline | None = None,
) -> "Blocks":
    """What `for_code` loads takes the place of `pipe` for code, and `for_flow` for any sampler but lanes."""
    gr = require("gradio", "demo")
    with gr.Blocks(title="KL-Flow", analytics_enabled=False) as page:
        gr.HTML("<h1>KL-Flow</h1>" + PURPOSE)
        with gr.Tab("Text"):
            gr.HTML(_introduction(pipe, name) + SECOND_MODEL * (for_flow is not None))
            add_text_tab(pipe, examples, for_flow)
        if for_code or fills_gaps(pipe.model):
            with gr.Tab("Code"):
                gr.HTML(CODE_MODEL if for_code else _introduction(pipe, name))
                add_code_tab(for_code or (lambda: pipe))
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
