"""Classifier-free guidance: logits = unconditional + scale · (conditional - unconditional).

Each canvas gets a twin without its prompt, and one call of the network reads both. The head is linear, so the two are
mixed before it, and nothing of the vocabulary's size is done twice.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from hf_klflow.network.batch import Batch
from hf_klflow.network.caches.kv_cache import KVCache
from hf_klflow.network.denoiser import Denoiser, Embedded, LaneToken
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parents.pretrained import Places
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import Canvas


def _twice(values: Tensor) -> Tensor:
    return torch.cat([values, values])


class GuidedDenoiser(Denoiser):
    """To a sampler, it is the denoiser of `batch` alone."""

    def __init__(
        self, parts: ModelParts, batch: Batch, canvases: Sequence[Canvas], scale: float, use_cache: bool
    ) -> None:
        super().__init__(parts, batch)
        layout = parts.layout
        close = layout.close_token_id if parts.parent is None or layout.gap_tokens else parts.parent.close_token_id
        twins = [canvas.without_prompt(layout.start_token_id, close) for canvas in canvases]
        kv_cache = KVCache(2 * len(canvases), use_cache) if parts.causal else None
        self.both = bind(parts, Batch.of([*canvases, *twins], parts.device), kv_cache)
        self.scale = scale
        self.twin_of = {
            (row, column): (row + len(canvases), twin_column)
            for row, (canvas, twin) in enumerate(zip(canvases, twins, strict=True))
            for column, twin_column in zip(canvas.open_positions, twin.open_positions, strict=True)
        }

    def _mix(self, hidden: Tensor) -> Tensor:
        conditional, unconditional = hidden.chunk(2)
        return torch.lerp(unconditional, conditional, self.scale)

    def hidden(
        self, embedded: Embedded | None, previous: Tensor | None, flow_time: Tensor, wanted: Places | None = None
    ) -> Tensor:
        assert embedded is not None and wanted is None
        previous = None if previous is None else _twice(previous)
        return self._mix(self.both.hidden((_twice(embedded[0]), _twice(embedded[1])), previous, _twice(flow_time)))

    def masked_hidden(self, tokens: Tensor, known: Tensor) -> Tensor:
        return self._mix(self.both.masked_hidden(_twice(tokens), _twice(known)))

    def lane_step(self, step: int, written: list[LaneToken], wanted: list[tuple[int, int]]) -> Tensor:
        copies = [
            LaneToken(*self.twin_of[row, column], token, role, last) for row, column, token, role, last in written
        ]
        twins = [self.twin_of[place] for place in wanted]
        return self._mix(self.both.lane_step(step, written + copies, wanted + twins))
