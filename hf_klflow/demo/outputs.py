"""What both tabs show of a run: the canvas, the other fills of each gap, and the result."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from hf_klflow.common.extras import require
from hf_klflow.demo.canvas import canvas_html
from hf_klflow.demo.runs import MOST_LISTED_GAPS, Filled, Run, View, Visitor

if TYPE_CHECKING:
    from gradio import Button
    from gradio.components import Component

QUIET = {"show_progress": "hidden"}
CHOICE_HELP = "Click a fill to take it. The number is its score, and higher is better."


class Outputs:
    """`prefix` begins the ids of its elements."""

    def __init__(self, prefix: str, result_label: str) -> None:
        self.gr = gr = require("gradio", "demo")
        self.canvas = gr.HTML(canvas_html("Ready"), elem_id=f"{prefix}canvas", elem_classes="canvas")
        with gr.Column(elem_id=f"{prefix}alternatives", min_width=0):
            self.choices = [
                gr.Radio([], label=f"Fills for gap {gap + 1}", info=None if gap else CHOICE_HELP, visible=False)
                for gap in range(MOST_LISTED_GAPS)
            ]
        options = {"interactive": False, "buttons": ["copy"], "max_lines": 12, "elem_id": f"{prefix}result"}
        self.result = gr.Textbox(label=result_label, **options)
        self.visitor = gr.State(Visitor())
        for gap, choice in enumerate(self.choices):
            choice.input(self._taker(gap), [self.visitor, choice], [self.canvas, self.result], **QUIET)

    def _taker(self, gap: int) -> Callable[[Visitor, int | None], object]:
        def take(visitor: Visitor, index: int | None) -> object:
            if (filled := visitor.filled) is None or index is None:
                return self.gr.skip()
            filled.fills[gap] = filled.alternatives[gap][index]["fill"]
            filled.status = f"You chose a fill for gap {gap + 1}"
            return filled.view()[:2]

        return take

    def _choice(self, filled: Filled | None, gap: int) -> object:
        if filled is None or gap >= len(filled.alternatives):
            return self.gr.update(visible=False, value=None)
        best = filled.alternatives[gap]
        labels = [(f"{each['fill'] or '(nothing)'}  ({each['score']:.1f})", at) for at, each in enumerate(best)]
        taken = next((at for at, each in enumerate(best) if each["fill"] == filled.fills[gap]), None)
        return self.gr.update(choices=labels, value=taken, visible=True, interactive=True)

    def connect(
        self,
        triggers: Sequence[Callable[..., object]],
        stop: "Button",
        controls: Sequence["Component"],
        views: Callable[..., Iterator[View]],
    ) -> None:
        """`views` is called with a `Run` and the values of the controls."""

        def show(visitor: Visitor, *values: object) -> Iterator[object]:
            run = Run(visitor)
            for number, view in enumerate(views(run, *values)):
                if run.is_replaced:
                    continue
                visitor.filled = view.filled
                changes = {self.canvas: view.canvas, self.result: view.result}
                if view.filled or not number:
                    changes |= {choice: self._choice(view.filled, gap) for gap, choice in enumerate(self.choices)}
                yield changes
            if run.is_replaced:  # Gradio sends the last value again, which would cover the new run's
                yield self.gr.skip()

        outputs = [self.canvas, self.result, *self.choices]
        together: dict[str, Any] = {"trigger_mode": "multiple", "concurrency_limit": None, **QUIET}
        self.gr.on(triggers, show, [self.visitor, *controls], outputs, **together)
        stop.click(Visitor.stop, self.visitor, **together)
