"""The objective of distillation: one call of the student should move the state as far as several of the teacher's do.

The teacher takes short jumps. They add up to one jump with their mean prediction, which is the student's target.
`docs/method.md` has the derivation.
"""

import dataclasses
import math
from collections.abc import Sequence
from random import Random

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from hf_klflow.flow.geodesic import look_ahead
from hf_klflow.flow.noise import exponential_rows, fork
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.decoders.jump import sharpened
from hf_klflow.generation.flow_run import step_levels
from hf_klflow.generation.token_sampler import TokenSampler
from hf_klflow.model.losses.objective import noisy_pass, touch
from hf_klflow.model.method import KLFlow
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.network.batch import Batch
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import ANSWER, GAP

TEACHER_STEPS = 18  # over the whole path, within the two limits below for each jump
FEWEST_STEPS = 2
MOST_STEPS = 8
# The jumps of a rollout that get a loss. Each keeps its activations and its logits until the backward pass.
TAUGHT_JUMPS = 4
KEEP_WEIGHT = 1.0


def _divergence(target: Tensor, logits: Tensor) -> Tensor:
    """KL(target ‖ softmax(logits)) for each row. Shapes: [n, vocab] -> [n]."""
    return F.kl_div(logits.log_softmax(-1), target, reduction="none").sum(-1)


class _Network:
    """A denoiser as the `jump` sampler calls it, with the whole state at once and with gradients."""

    def __init__(self, parts: ModelParts, batch: Batch, settings: CallSettings) -> None:
        self.denoiser = bind(parts, batch)
        self.token_sampler = sharpened(TokenSampler(self.denoiser, settings))
        if batch.role_ids is not None and parts.layout.end_token_id is not None:
            roles = batch.role_ids[batch.where]
            self.token_sampler.in_slot = (roles == ANSWER) | (roles == GAP)

    def logits(self, log_z: Tensor, previous: Tensor | None, level: Tensor, next_level: Tensor) -> Tensor:
        """The prediction of one jump. `previous` is the last one's [count, vocab]."""
        denoiser = self.denoiser
        batch = self.denoiser.batch
        scores = denoiser.scores(log_z, look_ahead(level, next_level))
        embedded = denoiser.with_jump(denoiser.embed(lambda tile: scores[tile]), level, next_level)
        conditioning = None
        if previous is not None and denoiser.flow.self_conditioning:
            conditioning = denoiser.parts.soft_embedding(lambda tile: previous[tile], batch.count)[0].detach()
        hidden = denoiser.hidden(embedded, conditioning, denoiser.flow.path.time(level).expand(len(batch.row_info)))
        return self.token_sampler.logits(denoiser.parts.head(hidden), scores, slice(None))

    @torch.no_grad()
    def follow(self, log_z: Tensor, previous: Tensor | None, levels: Tensor, last: bool) -> Tensor:
        """Jumps through `levels`. Returns their mean prediction, or the final one if the path ends."""
        mean = torch.zeros_like(log_z)
        for level, length in zip(levels[:-1], levels.diff(), strict=True):
            previous = self.logits(log_z, previous, level, level + length).softmax(-1)
            log_z = log_z + length * previous
            mean += length / (levels[-1] - levels[0]) * previous
        assert previous is not None
        return previous if last else mean


def _all_logits(denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The hidden states and the logits of the ordinary objective, at the open positions and then at the scored ones."""
    hidden, scores = noisy_pass(denoiser, targets)
    count = denoiser.batch.count
    logits = []
    if scores is not None:
        logits.append(denoiser.logits(denoiser.parts.head(hidden[:count]), scores(slice(0, count))))
    return hidden, torch.cat([*logits, denoiser.parts.blank_head(hidden[count:])])


@dataclasses.dataclass
class JumpDistillation(KLFlow):
    """Stands in for a model's method while it is distilled. Its sampling and its bound stay the same."""

    teacher: KLFlowModel
    settings: CallSettings  # the temperature and the levels at which the model will sample
    tokens_per_step: Sequence[int]

    def _follow_student(self, parts: ModelParts) -> None:
        """With `bf16_full_eval`, `Trainer` moves the student when training starts, and casts it to evaluate."""
        # Under a device map, the copy's own `to` would still be bound to the student.
        if self.teacher.device != parts.device:
            nn.Module.to(self.teacher, parts.device)
        if self.teacher._parts().dtype != parts.dtype:
            nn.Module.to(self.teacher, parts.dtype)

    def _roll_out(self, parts: ModelParts, batch: Batch, to_the_end: bool) -> tuple[Tensor, Tensor]:
        """The student jumps by itself, so that the teacher corrects the states that it really reaches.

        Returns each position's mean divergence over the taught jumps, and the token that the last jump predicted.
        """
        rng = Random(batch.row_info[0].seed)
        jumps = math.ceil(rng.choice(batch.row_info).open / rng.choice(self.tokens_per_step))
        steps = min(MOST_STEPS, max(FEWEST_STEPS, round(TEACHER_STEPS / jumps)))
        taught = rng.sample(range(jumps), min(jumps, TAUGHT_JUMPS))
        levels = step_levels(parts.flow, self.settings, jumps * steps).to(batch.device)
        student = _Network(parts, batch, self.settings)
        # What `ModelParts` derives from the weights is cached, so calls without gradients need a copy of their own.
        frozen = _Network(dataclasses.replace(parts), batch, self.settings)
        # If the teacher was distilled before, that was for longer jumps than these.
        teacher = _Network(dataclasses.replace(self.teacher._parts(), jump_proj=None), batch, self.settings)
        log_z = exponential_rows(batch.position_keys(fork(batch.keys, 4)), parts.codes).log()
        previous = None
        losses = []
        for jump in range(jumps if to_the_end else max(taught) + 1):
            covered = levels[jump * steps : (jump + 1) * steps + 1]
            if jump in taught:
                target = teacher.follow(log_z, previous, covered, last=jump == jumps - 1)
                torch.clear_autocast_cache()  # casts that were cached without gradients carry none
                logits = student.logits(log_z, previous, covered[0], covered[-1])
                losses.append(_divergence(target, logits))
            else:
                with torch.no_grad():
                    logits = frozen.logits(log_z, previous, covered[0], covered[-1])
            previous = logits.detach().softmax(-1)
            log_z = log_z + (covered[-1] - covered[0]) * previous
        torch.clear_autocast_cache()
        return torch.stack(losses).mean(0), logits.argmax(-1)

    def loss(self, denoiser: Denoiser, targets: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        """The jumps' loss, and the divergence from the teacher on ordinary examples, which keeps the other samplers."""
        parts = denoiser.parts
        batch = denoiser.batch
        parts.read_out()
        self._follow_student(parts)
        jump_losses = torch.zeros(0, device=batch.device)
        if batch.count:
            # An example that is only a prompt has nothing but filler to make noisy, so it gets the student's text.
            is_text = batch.spread(targets != (parts.layout.end_token_id or 0)).any(-1)[batch.rows]
            flowing = batch.select([row for row, row_info in enumerate(batch.row_info) if row_info.open])
            jump_losses, written = self._roll_out(parts, flowing, to_the_end=not is_text.all())
            targets = torch.where(is_text, targets, written)
        with torch.no_grad():
            kept = _all_logits(bind(self.teacher._parts(), batch), targets)[1].softmax(-1)
        torch.clear_autocast_cache()
        hidden, logits = _all_logits(denoiser, targets)
        losses = KEEP_WEIGHT * _divergence(kept, logits) + F.pad(jump_losses, (0, len(logits) - batch.count))
        return losses.sum() + touch(denoiser, hidden), losses.detach()
