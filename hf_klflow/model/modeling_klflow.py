"""`KLFlowModel`: the weights, and the calls that transformers and its users make on them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput

from hf_klflow.common.checks import check_integer
from hf_klflow.flow.geodesic import simplex_evidence
from hf_klflow.flow.noise import derive_seed, random_seeds, resolve_seed
from hf_klflow.generation.settings import MAX_STEPS
from hf_klflow.model.configuration_klflow import KLFlowConfig, recipe_of
from hf_klflow.model.generating import KLFlowGenerationMixin
from hf_klflow.model.inputs import read_batch
from hf_klflow.model.loading import KLFlowPreTrainedModel
from hf_klflow.model.method import KLFlow, Method
from hf_klflow.network.batch import Batch
from hf_klflow.network.denoiser import Denoiser
from hf_klflow.network.parts import Parts
from hf_klflow.network.tiles import Result
from hf_klflow.network.transformer import LONG_CANVAS, KLFlowBackbone, KLFlowBlock
from hf_klflow.text.canvas import NUM_ROLES, TEXT, Layout

_IGNORED = ("return_dict", "token_type_ids", "use_cache")  # what wrappers and tokenizers pass to every model


@dataclass
class KLFlowOutput(ModelOutput):
    """With labels, `loss` and `token_losses` [batch, length] (0 where there is no label). Without, `logits`."""

    loss: Tensor | None = None
    logits: Tensor | None = None
    token_losses: Tensor | None = None


@functools.cache
def _compiled(kernel: Callable[..., Result], options: tuple[tuple[str, object], ...]) -> Callable[..., Result]:
    return functools.partial(torch.compile, **dict(options))(kernel)


class KLFlowModel(KLFlowPreTrainedModel, KLFlowGenerationMixin):
    """A language model that writes all of its tokens at once, by following a KL geodesic from noise to text."""

    base_model_prefix = "klflow"
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = True
    _supports_sdpa = True
    _no_split_modules = ["KLFlowBlock"]
    _compile_options: tuple[tuple[str, object], ...] | None = None
    log_unigram: Tensor
    method: Method = KLFlow()

    def __init__(self, config: KLFlowConfig) -> None:
        config.validate()
        super().__init__(config)
        width = config.hidden_size
        self.embed_tokens = nn.Embedding(config.vocab_size, width)
        # Plain text's role stays zero, so a role that training never used reads as plain text.
        self.embed_roles = nn.Embedding(NUM_ROLES, width, padding_idx=TEXT)
        self.unknown_proj = nn.Linear(1, width, bias=False) if config.denoiser == "posterior" else None
        self.previous_proj = nn.Linear(width, width, bias=False) if config.self_conditioning else None
        self.backbone = KLFlowBackbone(config)
        self.lm_head = nn.Linear(width, config.vocab_size, bias=False)
        self.register_buffer("log_unigram", torch.zeros(config.vocab_size))  # uniform until the trainer counts tokens
        self.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        if module is self:
            init.zeros_(self.log_unigram)
        elif isinstance(module, KLFlowBlock):
            init.zeros_(module.log_sharpness)
            measured = self.config.denoiser == "posterior" and self.config.time_conditioning == "adaln"
            if measured and self.config.max_position_embeddings >= LONG_CANVAS:
                module.attend_to_neighbours()
        elif isinstance(module, nn.Embedding):
            init.normal_(module.weight, std=0.0 if module is self.embed_roles else 1.0)
        elif isinstance(module, nn.Linear):
            # What adds to the residual stream or to the logits starts small, so a new model is near the identity.
            quiet = [
                getattr(block, name) for block in self.backbone.layers for name in ("o_proj", "down_proj", "modulation")
            ]
            gain = 0.1 if module in quiet or module.out_features == self.config.vocab_size else 1.0
            init.normal_(module.weight, std=0.0 if module is self.previous_proj else gain * module.in_features**-0.5)
            if module.bias is not None:
                init.zeros_(module.bias)

    @property
    def device(self) -> torch.device:
        """Where inputs and states belong. Unlike the first weight, the buffer is never offloaded."""
        return self.log_unigram.device

    def compile(self, **options: object) -> None:
        """Compiles, in place, the blocks and the vocabulary-sized kernels, for training and for generation.

        `torch.compile(model)` works too, but reaches only the backbone, and only in `forward`.
        """
        for block in self.backbone.layers:  # they share one graph, so a deep model compiles as fast as a shallow one
            block.compile(**options)
        self._compile_options = tuple(
            (name, value) for name, value in options.items() if name in ("backend", "dynamic")
        )

    def _fuse(self, kernel: Callable[..., Result]) -> Callable[..., Result]:
        return kernel if self._compile_options is None else _compiled(kernel, self._compile_options)

    def resize_token_embeddings(self, *args: object, **kwargs: object) -> nn.Embedding:
        """As for any model. New tokens start as rare as the rarest known one."""
        embeddings = super().resize_token_embeddings(*args, **kwargs)
        old, size = self.log_unigram, self.config.vocab_size
        self.log_unigram = torch.cat([old[:size], old.min().expand(max(0, size - len(old)))])
        return embeddings

    def _parts(self) -> Parts:
        modules = (self.embed_tokens, self.embed_roles, self.unknown_proj, self.previous_proj, self.lm_head)
        recipe, layout = recipe_of(self.config), Layout.of(self.config)
        return Parts(recipe, layout, self.backbone, *modules, self.log_unigram.float(), self._fuse)

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        role_ids: Tensor | None = None,
        noise_seed: Tensor | None = None,
        num_items_in_batch: Tensor | int | None = None,
        **kwargs: object,
    ) -> KLFlowOutput | tuple[Tensor, ...]:
        """The denoising loss of the labelled positions or, without labels, logits with every position given.

        Args:
            input_ids: Tokens [batch, length].
            attention_mask: 0 at padding.
            labels: The clean token at each position to generate, not shifted; -100 at given and padded positions.
            role_ids: What each position is: 0 text, 1 prompt, 2 answer, 3 gap. By default, as the model was trained.
            noise_seed: [batch] integers that fix each sequence's time and noise. By default they are drawn.
            num_items_in_batch: Divide the summed loss by this, rather than by this batch's number of labels.
        """
        if unknown := [
            name for name, value in kwargs.items() if value is not None and value is not False and name not in _IGNORED
        ]:
            raise TypeError(f"KLFlowModel does not take {unknown[0]}.")
        seeds = random_seeds(len(input_ids)) if noise_seed is None and labels is not None else noise_seed
        batch = read_batch(self.config, input_ids, attention_mask, labels, role_ids, seeds)
        denoiser = Denoiser(self._parts(), batch)
        if batch.count:
            total, losses = self.method.loss(denoiser, batch.input_ids[batch.where])
            count = batch.count if num_items_in_batch is None else num_items_in_batch
            output = KLFlowOutput(loss=total / count, token_losses=batch.spread(losses))
        else:
            hidden = denoiser.hidden(None, None, torch.zeros(len(input_ids), device=input_ids.device))
            if labels is None:
                output = KLFlowOutput(logits=denoiser.logits(denoiser.parts.head(hidden), denoiser.prior))
            else:  # nothing to learn from this batch, but backward must still work
                nothing = 0 * hidden.float().sum(-1)
                output = KLFlowOutput(loss=nothing.sum(), token_losses=nothing.detach())
        return output.to_tuple() if kwargs.get("return_dict") is False else output

    @torch.no_grad()
    def nll_bound(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        role_ids: Tensor | None = None,
        noise_seed: Tensor | None = None,
        *,
        num_draws: int = 16,
        seed: int | None = None,
    ) -> Tensor:
        """An estimate of an upper bound on -log p(labelled tokens | given tokens), in nats for each sequence [batch].

        The arguments are those of `forward`; without labels, every real position is scored. The estimate is the
        mean of `num_draws` draws. `seed` fixes them, as `noise_seed` does for each sequence by itself.
        """
        check_integer("num_draws", num_draws, 1, MAX_STEPS)
        if noise_seed is None:
            seed = resolve_seed(seed)
            noise_seed = torch.tensor([derive_seed(seed, row) for row in range(len(input_ids))], device="cpu")
        labels = input_ids if labels is None else labels
        batch = read_batch(self.config, input_ids, attention_mask, labels, role_ids, noise_seed)
        if not batch.count:
            return torch.zeros(len(input_ids), device=input_ids.device)
        return self.method.bound(Denoiser(self._parts(), batch), batch.input_ids[batch.where], num_draws)

    def denoise(self, x_t: Tensor, flow_time: Tensor | float, attention_mask: Tensor | None = None) -> Tensor:
        """Float32 logits of p(x_1 | x_t). Shapes: simplex points [batch, length, vocab], times [batch]."""
        if x_t.ndim != 3 or x_t.shape[-1] != self.config.vocab_size:
            raise ValueError(f"x_t must be [batch, length, {self.config.vocab_size}], but is {list(x_t.shape)}.")
        times = torch.as_tensor(flow_time, dtype=torch.float32, device=x_t.device).expand(len(x_t))
        everywhere = torch.ones(x_t.shape[:2], dtype=torch.bool, device=x_t.device)
        mask, parts = None if attention_mask is None else attention_mask.bool(), self._parts()
        batch = Batch(everywhere.long(), everywhere, [x_t.shape[1]] * len(x_t), [0] * len(x_t), mask)
        denoiser, weights, scores = Denoiser(parts, batch), x_t.flatten(0, 1).float(), None
        if parts.recipe.posterior:
            time = times[batch.rows, None]
            scores = simplex_evidence(weights, time, parts.recipe.path.level(time)) + parts.log_unigram
            weights = scores.softmax(-1)
        hidden = denoiser.hidden(parts.mixer(lambda tile: weights[tile], batch.count), None, times)
        return denoiser.logits(parts.head(hidden), scores).view(x_t.shape)
