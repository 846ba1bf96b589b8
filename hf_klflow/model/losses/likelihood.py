"""The likelihood under lanes: exact without filler, and else a bound, since other cuts give the same text."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from hf_klflow.network.batch import Batch
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import Canvas
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.lanes import has_filler, lane_blocks, until_end
from hf_klflow.text.layout import Layout
from hf_klflow.text.sentences import find_breaks

POSITIONS_IN_A_PASS = 2**15


def blocks(layout: Layout, prompt: list[int], target: list[int]) -> Iterator[Canvas]:
    """The canvases that write `target` after `prompt`, each on the latest context."""
    written = 0
    while written < len(target):
        before = target[max(0, written - layout.length) : written]
        rest = target[written : written + layout.length]
        if layout.answer_tokens:
            canvas = layout.answer(prompt, before, rest)
        else:
            canvas = layout.continuation(layout.started(prompt) + before, len(target) - written, rest)
        yield canvas
        written += canvas.slots[0].stop - canvas.slots[0].start


def lane_canvases(
    parts: ModelParts, prompt: list[int], target: list[int], lanes: int, width: int | None, codec: TextCodec | None
) -> Iterator[Canvas]:
    """The canvases whose scored positions make up -log p(target | prompt)."""
    layout = parts.layout
    end = parts.layout.end_token_id
    breaks = None
    if layout.answer_tokens and len(layout.started(prompt)) > layout.longest_prompt:
        raise ValueError(f"The prompt has {len(prompt)} tokens and this model holds {layout.prompt_room}. Shorten it.")
    if target and end is not None and has_filler(layout, lanes):
        text = until_end(target, [end])
        if any(token != end for token in target[len(text) :]):
            raise ValueError("The labels go on after an end token. Lanes hold one text: score each by itself.")
        target = [*text, end]  # later lanes are seen by earlier ones, so only a whole text has a probability
        breaks = [0] * len(target) if codec is None else find_breaks(codec, text)
    for canvas in lane_blocks(layout, prompt, target, breaks, lanes, width, parts.causal):
        if parts.causal:
            yield canvas
        else:  # with full attention nothing can be cached, so each step is a row of its own
            steps = {step for step, label in zip(canvas.steps, canvas.labels, strict=True) if label >= 0}
            yield from map(canvas.at_step, sorted(steps))


def sum_losses(parts: ModelParts, texts: Sequence[Iterable[Canvas]]) -> Tensor:
    """The NLL of each text's canvases [len(texts)]."""
    totals = torch.zeros(len(texts), device=parts.device)
    pending = [(index, canvas) for index, canvases in enumerate(texts) for canvas in canvases]
    size = max(1, POSITIONS_IN_A_PASS // max((len(canvas.tokens) for _, canvas in pending), default=1))
    rest = iter(pending)
    while chunk := list(itertools.islice(rest, size)):
        losses = bind(parts, Batch.of([canvas for _, canvas in chunk], parts.device)).lane_losses()
        totals.index_add_(0, torch.tensor([index for index, _ in chunk], device=parts.device), losses.sum(-1))
    return totals
