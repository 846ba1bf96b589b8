"""The one place where evaluation generates text.

It drives the pipeline's three stages itself, because each input may bring its own description, and because an
input's noise then depends on its place in the whole work list. So a list can be split and gives the same outputs.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import map_across_processes
from hf_klflow.evaluation.figures import progress
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.layout import Layout

PARENT_SAMPLE_TOKENS = 256  # a pretrained parent holds thousands, and may never end a text

Prompt = str | list[dict[str, str]]


class Input(NamedTuple):
    """A prompt or a chat. With `gap_marker`, a text with gaps."""

    text: Prompt
    description: str = ""
    gap_marker: str | None = None


def prompt_tokens(pipe: KLFlowPipeline, prompt: Prompt) -> tuple[list[int], bool]:
    """The tokens that the model is given for a prompt, and whether its beginning was cut to fit."""
    whole, kept = (pipe.preprocess(prompt, None, truncation=cut)["request"].pieces[0] for cut in (False, True))
    return kept, kept != whole


def sample_length(pipe: KLFlowPipeline, max_new_tokens: int | None = None, min_new_tokens: int | None = None) -> int:
    """The most tokens in a sample written from nothing: by default the model's own setting, or one canvas."""
    layout = Layout.of(pipe.model.config)
    if layout.answer_tokens:
        raise ValueError("This model answers prompts, and writes no text from nothing. Use seq2seq or likelihood.")
    saved = pipe.resolve_settings()
    room = layout.length - len(layout.started([]))
    if pipe.model.config.parent:
        room = min(room, PARENT_SAMPLE_TOKENS)
    least = saved.min_new_tokens if min_new_tokens is None else min_new_tokens
    usual = saved.max_new_tokens or saved.max_length or room
    return max_new_tokens or max(usual, least)


def generate(
    pipe: KLFlowPipeline, inputs: Sequence[Input], seed: int, *, batch_size: int = 8, **settings: Any
) -> list[list[str]]:
    """`num_return_sequences` texts for each input: what was written or, with gaps, the whole text.

    A prompt that is too long keeps its end. Several processes share the inputs, and must all make the same call.
    """
    check_integer("batch_size", batch_size, 1)

    def work(numbered: list[tuple[int, Input]]) -> Iterator[list[str]]:
        for start in progress(range(0, len(numbered), batch_size), "Generating"):
            batch = []
            for index, given in numbered[start : start + batch_size]:
                batch.append(pipe.preprocess(given.text, given.gap_marker, given.description, truncation=True))
                batch[-1]["request"].index = index
            for item in pipe.forward(batch, seed=seed, **settings):
                yield [str(record["generated_text"]) for record in pipe.postprocess(item, return_full_text=False)]

    return map_across_processes(work, list(enumerate(inputs)))
