"""The log-likelihood of continuations, under the decoding that the settings choose."""

import math
from collections.abc import Sequence

import torch
from transformers import PreTrainedTokenizerBase

from hf_klflow.flow.noise import derive_seed
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.generation.sequence_state import Request, lane_count
from hf_klflow.model.losses.likelihood import blocks, lane_canvases, sum_losses
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.text.canvas import ANSWER, PROMPT, TEXT, Canvas, collate
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.lanes import has_filler
from hf_klflow.text.layout import Layout

Pair = tuple[list[int], list[int]]  # a context and its continuation


class Scorer:
    """Each method takes one batch. `exact` says whether a figure is the log-likelihood, or a lower bound on it."""

    def __init__(
        self,
        model: KLFlowModel,
        tokenizer: PreTrainedTokenizerBase,
        settings: dict[str, object],
        num_draws: int,
        seed: int,
    ) -> None:
        self.model = model
        self.codec = TextCodec(tokenizer)
        self.num_draws = num_draws
        self.seed = seed
        self.named = settings
        self.settings = resolve_settings(model, settings)
        self.layout = Layout.of(model.config)
        self.lanes = lane_count(self.layout, self.settings) if self.settings.sampler == "lanes" else 0
        self.exact = self.lanes > 0 and not has_filler(self.layout, self.lanes)
        self.left_to_right = self.lanes == 1 and model._parts().causal

    def _prompt(self, context: list[int]) -> list[int]:
        return self.layout.started(self.layout.truncated(context))

    @torch.no_grad()
    def score(self, pairs: Sequence[Pair]) -> list[tuple[float, bool]]:
        """Each log-likelihood, and whether greedy decoding writes the continuation."""
        if self.left_to_right:
            return self._in_one_pass(pairs)
        return list(zip(self.log_likelihoods(pairs), self._are_greedy(pairs), strict=True))

    @torch.no_grad()
    def log_likelihoods(self, pairs: Sequence[Pair]) -> list[float]:
        if self.left_to_right:
            return [value for value, _ in self._in_one_pass(pairs)]
        if not self.lanes:
            return [-self._bound(self._prompt(context), target, len(pairs)) for context, target in pairs]
        parts = self.model._parts()
        width = self.settings.lane_tokens
        texts = [lane_canvases(parts, self._prompt(c), target, self.lanes, width, self.codec) for c, target in pairs]
        return (-sum_losses(parts, texts)).tolist()

    def _in_one_pass(self, pairs: Sequence[Pair]) -> list[tuple[float, bool]]:
        """As for any causal model: the last token is no input, and the context loses what does not fit."""
        layout = self.layout
        rows = []
        for context, target in pairs:
            if len(target) > layout.length:
                raise ValueError(f"A continuation has {len(target)} tokens, and this model holds {layout.length}.")
            context = layout.started(context)[len(target) - 1 - layout.length :]
            roles = (PROMPT, ANSWER) if layout.answer_tokens else (TEXT, TEXT)
            rows.append(Canvas().give(context, roles[0]).give(target[:-1], roles[1]).features())
        batch = {name: tensor.to(self.model.device) for name, tensor in collate(rows).items()}
        logits = self.model(batch["input_ids"], batch["attention_mask"], role_ids=batch["role_ids"]).logits
        results = []
        for row, scores, (_, target) in zip(rows, logits, pairs, strict=True):
            end = len(row["input_ids"])
            wanted = torch.tensor(target, dtype=torch.long, device=logits.device)
            scores = scores[end - len(target) : end].float().log_softmax(-1)
            results.append((scores.gather(1, wanted[:, None]).sum().item(), scores.argmax(-1).equal(wanted)))
        return results

    def _bound(self, prompt: list[int], target: list[int], batch_size: int) -> float:
        """The noise depends on the block alone, so the choices of one question share it."""
        canvases = enumerate(blocks(self.layout, prompt, target))
        rows = [{**canvas.features(), "noise_seed": derive_seed(self.seed, block)} for block, canvas in canvases]
        nats: list[float] = []
        for start in range(0, len(rows), batch_size):
            batch = {name: x.to(self.model.device) for name, x in collate(rows[start : start + batch_size]).items()}
            nats += self.model.nll_bound(**batch, num_draws=self.num_draws, seed=None).tolist()
        return math.fsum(nats)

    def _are_greedy(self, pairs: Sequence[Pair]) -> list[bool]:
        """A block's width can depend on the budget, so only continuations of one length are written together."""
        greedy = [True] * len(pairs)
        for size in {len(target) for _, target in pairs} - {0}:
            rows = [row for row, (_, target) in enumerate(pairs) if len(target) == size]
            plain = {"do_sample": False, "repetition_penalty": 1.0, "num_return_sequences": 1, "max_new_tokens": size}
            settings = resolve_settings(self.model, self.named, plain)
            requests = [Request([self._prompt(pairs[row][0])], row) for row in rows]
            outputs = self.model._write(requests, settings, None, CallOptions(codec=self.codec))
            for row, output in zip(rows, outputs, strict=True):
                greedy[row] = [*output.generated[0], output.end_token][:size] == pairs[row][1]
        return greedy
