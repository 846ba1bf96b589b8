"""A masked parent that writes each gap from left to right, on a context that does not see the fills."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hf_klflow.network.batch import Batch, first_true, following, upload
from hf_klflow.network.parents.gap_attention import FillPositions, GapAttention
from hf_klflow.network.parents.pretrained import PretrainedBackbone
from hf_klflow.network.parts import Backbone


def hidden_in_gaps(backbone: PretrainedBackbone, batch: Batch) -> Tensor:
    """What the head reads for each scored position [n, width], all steps of all gaps in one pass.

    Each gap of the batch holds its fill and one end token. That one's place in the context takes the gap's mask.
    """
    assert backbone.about.mask_token_id is not None
    steps = batch.step_ids
    written = following(steps) > 1
    in_context = batch.real & ~written
    places = in_context.cumsum(-1) - in_context.long()
    ids = batch.input_ids.masked_fill(steps > 0, backbone.about.mask_token_id)

    def columns(flags: Tensor, most: int) -> tuple[Tensor, Tensor]:
        found = first_true(flags, most)
        return found, flags.gather(1, found)

    context, real = columns(in_context, max(row.length - row.scored + row.gaps for row in batch.row_info))
    tokens, is_token = columns(written, max(row.scored - row.gaps for row in batch.row_info))
    asked, is_asked = columns(batch.is_scored, max(row.scored for row in batch.row_info))
    both = torch.cat([tokens, asked], 1)
    gaps = places.gather(1, both)
    offsets = (steps.gather(1, both) - 1).clamp(min=0)
    is_seen = torch.cat([is_token, torch.zeros_like(is_asked)], 1)
    sees = is_seen[:, None] & (gaps[:, None] == gaps[..., None]) & (offsets[:, None] < offsets[..., None])
    sees |= torch.eye(both.shape[1], dtype=torch.bool, device=batch.device)

    inputs = torch.cat([ids.gather(1, context), batch.input_ids.gather(1, tokens), ids.gather(1, asked)], 1)
    rows = batch.scored[0]
    wanted = inputs.shape[1] - asked.shape[1] + batch.is_scored.cumsum(-1)[batch.scored] - 1
    attention = GapAttention(backbone.parent, real, cached=False)
    return backbone(None, (rows, wanted), input_ids=inputs, **attention.arguments(FillPositions(gaps, offsets, sees)))


class CachedGap:
    """One gap, at the index `place` of `context`. Its fills form a tree, of which each token is computed once."""

    def __init__(self, backbone: Backbone, context: list[int], place: int, device: torch.device) -> None:
        assert isinstance(backbone, PretrainedBackbone) and backbone.about.mask_token_id is not None
        self.backbone = backbone
        self.mask = backbone.about.mask_token_id
        self.unread = [*context[:place], self.mask, *context[place + 1 :]]
        self.place = place
        self.device = device
        self.attention = GapAttention(
            backbone.parent, torch.ones(1, len(context), dtype=torch.bool, device=device), True
        )
        self.columns: dict[tuple[int, ...], int] = {}  # where the last token of each fill is among the cached ones
        self.cached = 0

    def hidden(self, fills: Sequence[tuple[int, ...]]) -> Tensor:
        """What the head reads for the token after each fill [len(fills), width]."""
        beginnings = (fill[:size] for fill in fills for size in range(1, len(fill) + 1))
        new = [fill for fill in dict.fromkeys(beginnings) if fill not in self.columns]
        self.columns |= {fill: self.cached + index for index, fill in enumerate(new)}
        total = self.cached + len(new) + len(fills)
        sees = [[False] * total for _ in range(self.cached, total)]
        for own, (row, fill) in enumerate(zip(sees, [*new, *fills], strict=True), self.cached):
            for column in (own, *(self.columns[fill[:size]] for size in range(1, len(fill) + 1))):
                row[column] = True
        offsets = upload([[len(fill) - 1 for fill in new] + [len(fill) for fill in fills]], self.device)
        positions = FillPositions(
            torch.full_like(offsets, self.place), offsets, upload([sees], self.device, torch.bool)
        )
        inputs = upload([self.unread + [fill[-1] for fill in new] + [self.mask] * len(fills)], self.device)
        self.unread = []
        self.cached = total
        wanted = torch.arange(-len(fills), 0, device=self.device)
        arguments = self.attention.arguments(positions)
        return self.backbone(None, (torch.zeros_like(wanted), wanted), input_ids=inputs, **arguments).to(self.device)
