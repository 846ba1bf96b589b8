"""`Trainer`'s evaluation, made to report means over tokens. Its mean over batches would depend on the batch size."""

import torch
from accelerate.utils import send_to_device
from torch import Tensor, nn
from transformers.trainer_utils import EvalLoopOutput

from hf_klflow.text.canvas import IGNORE
from hf_klflow.training.batches.examples import ensure_seeds
from hf_klflow.training.batches.streams import ModelInputs
from hf_klflow.training.loop.run import RunTrainer
from hf_klflow.training.preparation.distributed import add_gradients_in_float32


class TokenMeanTrainer(RunTrainer):
    def evaluation_loop(self, *args: object, metric_key_prefix: str = "eval", **kwargs: object) -> EvalLoopOutput:
        self._validation_sums = torch.zeros(4)
        add_gradients_in_float32(self)  # an evaluation before training is what shards the model
        output = super().evaluation_loop(*args, metric_key_prefix=metric_key_prefix, **kwargs)
        total, count, bound, bounded = self._validation_sums.tolist()
        output.metrics[f"{metric_key_prefix}_loss"] = total / max(count, 1)
        if self.args.eval_bound_draws and bounded:  # of the tokens that the flow writes
            output.metrics[f"{metric_key_prefix}_nll_bound"] = bound / bounded
        return output

    def _bound(self, inputs: ModelInputs, labels: Tensor) -> Tensor:
        """Sharded processes must all enter the backbone, so a row with nothing to score does, with a stand-in."""
        real = inputs.get("attention_mask", torch.ones_like(labels))
        idle = (labels == IGNORE).all(-1)
        labels = torch.where(idle[:, None] & (real.cumsum(-1) == 1) & real.bool(), inputs["input_ids"], labels)
        with self.accelerator.autocast():
            return self.model.nll_bound(**inputs | {"labels": labels}, num_draws=self.args.eval_bound_draws) * ~idle

    def prediction_step(
        self, model: nn.Module, inputs: ModelInputs, prediction_loss_only: bool, ignore_keys: list[str] | None = None
    ) -> tuple[Tensor | None, ...]:
        ensure_seeds(inputs, int(self._validation_sums[1]), self.args.process_index)
        loss, token_losses, labels = super().prediction_step(model, inputs, False, ignore_keys)
        bound = token_losses.new_zeros(len(labels))
        inputs = send_to_device(inputs, self.args.device)
        flowing = labels.masked_fill(inputs.pop("step_ids", torch.zeros_like(labels)) != 0, IGNORE)
        if self.args.eval_bound_draws:
            bound = self._bound(inputs, flowing)
        sums = torch.stack([token_losses.sum(-1), (labels != IGNORE).sum(-1), bound, (flowing != IGNORE).sum(-1)], -1)
        self._validation_sums += self.accelerator.gather_for_metrics(sums).sum(0).cpu()
        return (loss, None, None) if prediction_loss_only else (loss, token_losses, labels)
