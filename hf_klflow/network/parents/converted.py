"""The denoiser around a pretrained parent. Its batches have their padding on the right, so a column is a position.

input  = w @ W + (1 - max w) · unknown      a certain position is its token's embedding, and a blank one `blank`
logits = the parent's logits + evidence     the parent's head has the unigram already
"""

from collections.abc import Callable
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from hf_klflow.network.batch import Batch, first_true, following, in_block, lane_inputs, upload
from hf_klflow.network.caches.kv_cache import KVCache, attend
from hf_klflow.network.denoiser import Denoiser, Embedded, LaneToken
from hf_klflow.network.parents.gap_lanes import hidden_in_gaps
from hf_klflow.network.parents.masks import HIDDEN, ParentInputs
from hf_klflow.network.parents.pretrained import Places, PretrainedBackbone
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import GAP, MASKED, UNMASKED

# Without filler, the inputs of a training batch come in any number. An accelerator plans its kernels anew for each.
CPU_MULTIPLE = 1
ACCELERATOR_MULTIPLE = 64


class _ConvertedDenoiser(Denoiser):
    def __init__(self, parts: ModelParts, batch: Batch) -> None:
        super().__init__(parts, batch)
        assert isinstance(parts.backbone, PretrainedBackbone)
        self.backbone = parts.backbone

    def _uncertain(self, embedded: Embedded) -> Tensor:
        (mixed, peak) = embedded
        (mean, prior_peak) = self.parts.prior_embedding
        doubt = ((1 - peak) / (1 - prior_peak)).clamp(max=1)
        return mixed + doubt[:, None] * (self.blank - mean)

    @cached_property
    def blank(self) -> Tensor:
        """A masked parent's is its mask token, plus what it has learnt."""
        learnt = self._unknown(torch.ones(1, device=self.batch.device))[0]
        mask = self.backbone.about.mask_token_id
        return learnt if mask is None else learnt + self._lookup(upload([mask], self.batch.device))[0]


class MaskedDenoiser(_ConvertedDenoiser):
    """Full attention, as the parent has it."""

    def _run(self, x: Tensor, flow_time: Tensor, wanted: Places | None) -> Tensor:
        batch = self.batch
        if self.parts.layout.cached_gaps and any(row.gaps for row in batch.row_info):
            return hidden_in_gaps(self.backbone, batch)
        if wanted is None and batch.role_ids is None:
            # Given ids, some parents do more than look them up: RoBERTa does not count a pad token's position.
            return self.backbone(None, input_ids=batch.input_ids, attention_mask=batch.mask)
        return self.backbone(x, wanted, attention_mask=batch.mask)

    def masked_hidden(self, tokens: Tensor, known: Tensor) -> Tensor:
        """Where the layout says so, gaps close up over their known filler, and finished rows are left out.

        The text then stands as the parent saw it in pretraining. What is left out gets zeros.
        """
        batch = self.batch
        layout = self.parts.layout
        if not layout.drops_filler or batch.role_ids is None:
            return super().masked_hidden(tokens, known)
        filler = batch.spread(known & (tokens == layout.end_token_id)) & (batch.role_ids == GAP)
        kept = batch.real & ~filler & batch.spread(~known).any(-1, keepdim=True)
        still_open = kept[batch.where]
        narrow = MaskedDenoiser(self.parts, batch.narrowed(kept))
        hidden = Denoiser.masked_hidden(narrow, tokens[still_open], known[still_open])
        return hidden.new_zeros(len(tokens), hidden.shape[1]).index_put_((still_open,), hidden)


class CausalDenoiser(_ConvertedDenoiser):
    """A position's logits come from the position before it, so the block begins at the last given token.

    With a `kv_cache`, only the context that is new to it is computed.
    """

    def __init__(self, parts: ModelParts, batch: Batch, kv_cache: KVCache | None = None) -> None:
        super().__init__(parts, batch)
        self.kv_cache = kv_cache

    def _lookup(self, ids: Tensor) -> Tensor:
        return super()._lookup(ids) if self.kv_cache is None else self.parts.embed_tokens(ids).to(ids.device)

    def _blanks(self) -> Tensor:
        """A lane's last input is blank: it predicts the next lane's first token."""
        steps = self.batch.step_ids
        return ((steps > 0) & (following(steps) == 1)) | (steps == MASKED)

    def _roles(self) -> Tensor | None:
        """An input carries the role of what it predicts."""
        roles = self.batch.role_ids
        return None if roles is None else torch.where(following(self.batch.real), following(roles), roles)

    @cached_property
    def times(self) -> Tensor:
        """Each input's time [batch, 1 + length], after a blank that predicts a first token which has no context."""
        batch = self.batch
        steps = self.batch.step_ids
        block = batch.is_open | in_block(steps)
        begun = (block | following(block)).cumsum(-1) > 0
        times = torch.where(self._blanks(), 1, steps.clamp(min=0) + 1) * begun
        times = times.masked_fill(~(batch.real & lane_inputs(steps, batch.is_scored)), HIDDEN)
        headless = (batch.is_open | batch.is_scored)[:, :1]
        return torch.cat([torch.where(headless, block[:, :1].long(), HIDDEN), times], 1)

    def _gather(self, x: Tensor, flags: Tensor, count: int) -> ParentInputs:
        """The inputs where `flags` are true, in at most `count` columns."""
        columns = first_true(flags, count)
        padding = ~flags.gather(1, columns)
        times = self.times.gather(1, columns).masked_fill(padding, HIDDEN)
        places = (columns - 1).masked_fill(padding, 0)  # some rotary frequencies depend on the highest place
        return ParentInputs(x.gather(1, columns[..., None].expand(-1, -1, x.shape[-1])), places, times)

    def _with_per_layer_inputs(self, x: Tensor) -> Tensor:
        """Only given tokens and those of lanes have them. The other samplers hand over embeddings, and no tokens."""
        if self.backbone.per_layer_path is None:
            return x
        batch = self.batch
        is_token = ~(batch.is_open | self._blanks() | (batch.step_ids == UNMASKED))
        return self.backbone.with_per_layer_inputs(x, batch.input_ids, is_token)

    @cached_property
    def _sizes(self) -> tuple[list[int], list[int]]:
        """The number of inputs in each row's context, and in its block's first step."""
        context, block = torch.stack([self.times == 0, self.times == 1]).sum(-1).tolist()
        return context, block

    def _run(self, x: Tensor, flow_time: Tensor, wanted: Places | None) -> Tensor:
        row_info = self.batch.row_info
        kv_cache = self.kv_cache
        x = self._with_per_layer_inputs(x)
        if not any(row.blocked or row.headless for row in row_info):  # the parent's own task, which needs no mask
            return self.backbone(x, wanted and (wanted[0], wanted[1] - 1), use_cache=False)
        assert wanted is not None
        blank = F.pad(self.blank.to(x.dtype), (0, x.shape[-1] - len(self.blank)))  # it has no per-layer inputs
        x = torch.cat([blank.expand(len(x), 1, -1), x], 1)  # column c now predicts position c
        if kv_cache is None:
            flags = self.times < HIDDEN
            most = max(row.inputs + row.headless for row in row_info)
            multiple = CPU_MULTIPLE if x.device.type == "cpu" else ACCELERATOR_MULTIPLE
            inputs = self._gather(x, flags, most + -most % multiple)
            return attend(self.backbone, inputs, (wanted[0], flags.cumsum(-1)[wanted] - 1))
        kv_cache.forget_block()
        (context, block) = self._sizes
        flags = self.times == 1
        inputs = self._gather(x, flags, max(block))
        new = max(a - b for a, b in zip(context, kv_cache.known, strict=True))
        if new:
            unknown = torch.arange(x.shape[1], device=x.device) > upload(kv_cache.known, x.device)[:, None]
            inputs = self._gather(x, (self.times == 0) & unknown, new).then(inputs)
            kv_cache.known, kv_cache.context = context, kv_cache.context + new
        return kv_cache.feed(self.backbone, inputs, (wanted[0], flags.cumsum(-1)[wanted] - 1 + new))

    def lane_step(self, step: int, written: list[LaneToken], wanted: list[tuple[int, int]]) -> Tensor:
        """After the first step, only the tokens of the step before are computed."""
        if step == 1:
            return super().lane_step(step, written, wanted)
        assert self.kv_cache is not None
        rows: list[list[tuple[int, int, int, int]]] = [[] for _ in self.batch.row_info]
        index = {}
        for each in written:
            if not each.last:
                index[each.row, each.column + 1] = each.row, len(rows[each.row])
                rows[each.row].append((each.token, each.role, each.column, step))
        width = self._lanes if self.kv_cache.static else max(map(len, rows))
        device = self.batch.device
        tokens, roles, places, times = upload(
            [r + [(0, 0, 0, HIDDEN)] * (width - len(r)) for r in rows], device
        ).unbind(-1)
        x = self._lookup(tokens)
        x = self.backbone.with_per_layer_inputs(x + self.parts.embed_roles(roles).to(x), tokens)
        row, column = upload([index[place] for place in wanted], device).T
        if self.kv_cache.static:
            return self._static_step(ParentInputs(x, places.contiguous(), times.contiguous()), (row, column))
        return self.kv_cache.feed(self.backbone, ParentInputs(x, places, times), (row, column))

    @property
    def _lanes(self) -> int:
        return max(self._sizes[1])

    @cached_property
    def _static_step(self) -> Callable[[ParentInputs, Places], Tensor]:
        assert self.kv_cache is not None
        return self.kv_cache.static_steps(self.backbone, self._lanes * int(self.batch.step_ids.max()))


def bind(parts: ModelParts, batch: Batch, kv_cache: KVCache | None = None) -> Denoiser:
    """The denoiser that suits the backbone."""
    if parts.causal:
        return CausalDenoiser(parts, batch, kv_cache)
    return Denoiser(parts, batch) if parts.parent is None else MaskedDenoiser(parts, batch)
