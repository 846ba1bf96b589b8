"""Turns requests into tokens: lays out canvases, runs the flow block by block, and cuts each slot at its end."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from tqdm.auto import tqdm
from transformers.generation import BaseStreamer

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.choosing import Chooser
from hf_klflow.generation.flow_run import Draft
from hf_klflow.generation.outputs import Output, Request
from hf_klflow.generation.settings import MAX_SEQUENCES, KLFlowGenerationConfig
from hf_klflow.network.batch import Batch, upload
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parts import Parts
from hf_klflow.text.canvas import ANSWER, GAP, Canvas

Follow = Callable[[Denoiser, Chooser, int, bool], Iterator[Draft | None]]
# The float32 state of one batch is kept under this many elements; a larger call runs as several batches.
CPU_STATE = 2**28
ACCELERATOR_STATE = 2**31


def _chooser(
    parts: Parts, outputs: Sequence[Output], canvases: Sequence[Canvas], settings: KLFlowGenerationConfig
) -> Chooser:
    seeds = [derive_seed(output.seed, len(output.parts[0])) for output in outputs]
    chooser = Chooser(Denoiser(parts, Batch.of(canvases, seeds, parts.device)), settings)
    in_slot = [role in (ANSWER, GAP) for canvas in canvases for slot in canvas.slots for role in canvas.roles[slot]]
    if any(in_slot) and parts.layout.end_token_id is not None:
        chooser.in_slot = upload(in_slot, parts.device, torch.bool)
    too_early = [
        len(output.parts[0]) + offset < output.minimum
        for output, canvas in zip(outputs, canvases, strict=True)
        for offset in range(canvas.count)
    ]
    if any(too_early) and outputs[0].end_tokens:
        chooser.too_early = upload(too_early, parts.device, torch.bool)
        chooser.end_tokens = upload(outputs[0].end_tokens, parts.device)
    return chooser


def _by_slot(values: torch.Tensor, canvases: Sequence[Canvas]) -> list[list[list]]:
    """Values at the open positions, as a list for each slot of each canvas."""
    flat = iter(values.tolist())
    return [[list(itertools.islice(flat, slot.stop - slot.start)) for slot in canvas.slots] for canvas in canvases]


def _put_draft(streamer: BaseStreamer, output: Output, canvas: Canvas, draft: Draft) -> None:
    [slots], extra = _by_slot(draft.tokens, [canvas]), {}
    if getattr(streamer, "_takes_confidence", False) and draft.confidence is not None:
        extra["confidence"] = output.shown_confidence(slots, _by_slot(draft.confidence, [canvas])[0])
    streamer.put_draft(torch.tensor([output.shown(slots)], dtype=torch.long, device="cpu"), **extra)


@torch.no_grad()
def write(
    parts: Parts,
    follow: Follow,
    requests: Sequence[Request],
    settings: KLFlowGenerationConfig,
    seed: int,
    streamer: BaseStreamer | None = None,
    progress_bar: bool = False,
) -> list[Output]:
    """`num_return_sequences` finished outputs for each request, in order."""
    count = len(requests) * settings.num_return_sequences
    if count > MAX_SEQUENCES:
        raise ValueError(f"One batch may hold {MAX_SEQUENCES:,} sequences, and this one has {count:,}. Split it.")
    if streamer is not None and count != 1:
        raise ValueError(f"A streamer shows one sequence, and this call writes {count}.")
    outputs = [
        Output(request, derive_seed(seed, request.index, number), parts.layout, settings)
        for request in requests
        for number in range(settings.num_return_sequences)
    ]
    if streamer is not None:
        streamer.put(
            torch.tensor([[] if outputs[0].has_gaps else requests[0].pieces[0]], dtype=torch.long, device="cpu")
        )
    drafts = hasattr(streamer, "put_draft")
    elements = CPU_STATE if parts.device.type == "cpu" else ACCELERATOR_STATE

    with tqdm(total=0, desc="Generating", unit="step", leave=False, disable=not progress_bar) as bar:
        while active := [output for output in outputs if not output.done]:
            canvases = [output.canvas() for output in active]
            size = max(1, elements // (len(parts.log_unigram) * max(len(canvas.tokens) for canvas in canvases)))
            bar.total += settings.num_inference_steps * len(range(0, len(active), size))
            for start in range(0, len(active), size):
                group, pages = active[start : start + size], canvases[start : start + size]
                chooser = _chooser(parts, group, pages, settings)
                for draft in follow(chooser.denoiser, chooser, settings.num_inference_steps, drafts):
                    if drafts and draft:
                        _put_draft(streamer, group[0], pages[0], draft)
                    bar.update()
                assert draft is not None  # the last step always gives one
                result = _by_slot(draft.tokens, pages)
                if streamer is not None:
                    streamer.put(torch.tensor([group[0].shown(result[0])], dtype=torch.long, device="cpu"))
                for output, written in zip(group, result, strict=True):
                    output.accept(written)
    if streamer is not None:
        streamer.end()
    return outputs
