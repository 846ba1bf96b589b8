"""`KLFlowModel`: the weights, and the calls that transformers and its users make on them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.utils import ModelOutput

from hf_klflow.common.checks import check_integer
from hf_klflow.common.upstream import adopt_loading_rules, attention_of
from hf_klflow.flow.checks import check_points, time_of_each_sequence
from hf_klflow.flow.geodesic import signal_level, simplex_evidence
from hf_klflow.flow.noise import derive_seed, random_seeds, resolve_seed
from hf_klflow.generation.call_settings import MAX_STEPS
from hf_klflow.generation.decoders.lanes import warn_if_untrained_on_lanes
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.model.adapters.settings import fitted_prior
from hf_klflow.model.configuration_klflow import KLFlowConfig, flow_settings_of
from hf_klflow.model.forward_inputs import check_one_text, check_shapes, for_parent, read_batch, split_rows
from hf_klflow.model.generating import KLFlowGenerationMixin
from hf_klflow.model.losses.likelihood import lane_canvases, sum_losses
from hf_klflow.model.method import KLFlow, Method
from hf_klflow.model.parents.conversion import portable_config
from hf_klflow.model.storage.loading import KLFlowPreTrainedModel
from hf_klflow.network.batch import Batch
from hf_klflow.network.compiling import allow_graphs, without_cuda_graphs
from hf_klflow.network.cpu.linear import LearnedVector
from hf_klflow.network.jumps import JumpProjection
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parents.pretrained import Parent, PretrainedBackbone
from hf_klflow.network.parts import ModelParts
from hf_klflow.network.transformer import LONG_CANVAS, KLFlowBackbone, KLFlowBlock
from hf_klflow.network.vocabulary.tiles import Result, compiled
from hf_klflow.text.canvas import ANSWER, NUM_ROLES, PROMPT, TEXT
from hf_klflow.text.lanes import has_filler
from hf_klflow.text.layout import Layout

_IGNORED = ("return_dict", "token_type_ids", "use_cache")  # what wrappers and tokenizers pass to every model

GRAPHS = 32  # training and generation, masked or not, with one row or many, each need one, and PyTorch allows 8
# What peft and `Trainer` look for on a model that was loaded quantised.
_HOW_LOADED = ("hf_quantizer", "is_quantized", "quantization_method", "is_loaded_in_4bit", "is_loaded_in_8bit")


@dataclass
class KLFlowOutput(ModelOutput):
    """With labels, `loss` and `token_losses` [batch, length] (0 where there is no label). Without, `logits`."""

    loss: Tensor | None = None
    logits: Tensor | None = None
    token_losses: Tensor | None = None

    @property
    def last_hidden_state(self) -> Tensor:
        """What a trainer asks for that computes a next-token loss by itself."""
        raise AttributeError(
            "A KL-Flow model returns no last_hidden_state, and a next-token loss such as that of TRL's SFTTrainer "
            "cannot train it. Use hf_klflow.KLFlowTrainer, which takes the same datasets and peft_config."
        )


class KLFlowModel(KLFlowPreTrainedModel, KLFlowGenerationMixin):
    """A language model that writes all of its tokens at once, by following a KL geodesic from noise to text."""

    base_model_prefix = "klflow"
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = True
    _supports_sdpa = True
    _supports_flex_attn = True  # a converted model hands the choice to its parent
    _no_split_modules = ["KLFlowBlock"]
    _compile_options: tuple[tuple[str, object], ...] | None = None
    log_unigram: Tensor
    method: Method = KLFlow()

    def __init__(self, config: KLFlowConfig, parent: PreTrainedModel | None = None) -> None:
        config.validate()
        attention = attention_of(config)  # what the user asked for, before transformers fills in a default
        super().__init__(config)
        width = config.hidden_size
        if config.parent is None and attention == "flex_attention":
            raise ValueError("flex_attention is for a converted model's masks. The paper's backbone uses SDPA.")
        if config.parent is None:
            self.embed_tokens = nn.Embedding(config.vocab_size, width)
        # Plain text's role stays zero, so a role that training never used reads as plain text.
        self.embed_roles = nn.Embedding(NUM_ROLES, width, padding_idx=TEXT)
        self.unknown_proj = LearnedVector(width) if config.denoiser == "posterior" else None
        self.previous_proj = nn.Linear(width, width, bias=False) if config.self_conditioning else None
        self.jump_proj: nn.Module | None = JumpProjection(width) if config.distilled else None
        self.register_buffer("log_unigram", torch.zeros(config.vocab_size))  # uniform until the trainer counts tokens
        if config.parent is None:
            self.backbone: KLFlowBackbone | PretrainedBackbone = KLFlowBackbone(config)
            self.lm_head = nn.Linear(width, config.vocab_size, bias=False)
        self.post_init()
        # The parent is attached after `post_init`, which would otherwise initialise its weights again.
        if config.parent is not None:
            self.backbone = PretrainedBackbone(Parent(**config.parent), parent, attention)
            adopt_loading_rules(self, self.backbone.parent, "backbone.parent")
        if parent is not None:
            self._join(parent)

    @torch.no_grad()
    def _join(self, parent: PreTrainedModel) -> None:
        """Puts our few weights beside a loaded parent's. A causal parent's blank starts as its mean embedding."""
        embed = parent.get_input_embeddings()
        table = embed(torch.arange(self.config.vocab_size, device=parent.device))
        assert self.unknown_proj is not None
        for module in (self.embed_roles, self.unknown_proj):
            module.to(table)
        self.log_unigram = self.log_unigram.to(table.device)
        if self._parts().causal:
            self.unknown_proj.weight.copy_(table.mean(0, dtype=torch.float32)[:, None])
        for name in _HOW_LOADED:
            if hasattr(parent, name):
                setattr(self, name, getattr(parent, name))
        if places := getattr(parent, "hf_device_map", None):
            self.hf_device_map = {f"backbone.parent.{name}".rstrip("."): place for name, place in places.items()}

    def get_input_embeddings(self) -> nn.Module:
        return self.embed_tokens if self.config.parent is None else self._parent().get_input_embeddings()

    def get_output_embeddings(self) -> nn.Linear:
        return self.lm_head if self.config.parent is None else self._parent().get_output_embeddings()

    def _parent(self) -> PreTrainedModel:
        return self.get_submodule("backbone.parent")

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        if module is self:
            init.zeros_(self.log_unigram)
        elif self.config.parent is not None or isinstance(module, JumpProjection):
            # A parent starts its own modules, and ours must change nothing.
            for parameter in module.parameters(recurse=False):
                init.zeros_(parameter)
        elif isinstance(module, KLFlowBlock):
            init.zeros_(module.log_sharpness)
            measured = self.config.denoiser == "posterior" and self.config.time_conditioning == "adaln"
            if measured and self.config.max_position_embeddings >= LONG_CANVAS:
                module.attend_to_neighbours()
        elif isinstance(module, nn.Embedding):
            init.normal_(module.weight, std=0.0 if module is self.embed_roles else 1.0)
        elif isinstance(module, nn.Linear):
            # What adds to the residual stream or to the logits starts small, so a new model is near the identity.
            quiet = [getattr(block, name) for block in self._blocks() for name in ("o_proj", "down_proj", "modulation")]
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
        if options != (plain := without_cuda_graphs(options)):
            warnings.warn(
                "The blocks are compiled without CUDA graphs: they share one graph, whose output each would overwrite. "
                "For a causal parent's lanes, cache_implementation='static' uses CUDA graphs.",
                stacklevel=2,
            )
        allow_graphs(GRAPHS)
        for block in self._blocks():  # they share one graph, so a deep model compiles as fast as a shallow one
            block.compile(**plain)
        self._compile_options = tuple((name, value) for name, value in plain.items() if name in ("backend", "dynamic"))

    def _blocks(self) -> list[nn.Module]:
        return [module for module in self.backbone.modules() if isinstance(module, GradientCheckpointingLayer)]

    def _fuse(self, kernel: Callable[..., Result]) -> Callable[..., Result]:
        return kernel if self._compile_options is None else compiled(kernel, self._compile_options)

    def resize_token_embeddings(self, *args: object, **kwargs: object) -> nn.Embedding:
        """As for any model. New tokens start as rare as the rarest known one."""
        if self.config.parent is None:
            embeddings = super().resize_token_embeddings(*args, **kwargs)
        else:
            embeddings = self._parent().resize_token_embeddings(*args, **kwargs)
            self.config.vocab_size = embeddings.num_embeddings
            self.config.parent["config"] = portable_config(self._parent().config)
        self.log_unigram = fitted_prior(self.log_unigram, self.config.vocab_size)
        return embeddings

    def _parts(self) -> ModelParts:
        if self._compile_options is not None:  # this may be another thread than the one that compiled
            allow_graphs(GRAPHS)
        return ModelParts(
            flow_settings_of(self.config),
            Layout.of(self.config),
            self.backbone,
            self.get_input_embeddings(),
            self.embed_roles,
            self.unknown_proj,
            self.previous_proj,
            self.get_output_embeddings(),
            self.log_unigram.float(),
            self._fuse,
            next(self.embed_roles.parameters()).dtype,
            self.backbone.about if isinstance(self.backbone, PretrainedBackbone) else None,
            self.jump_proj if self.config.distilled else None,
        )

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        role_ids: Tensor | None = None,
        noise_seed: Tensor | None = None,
        num_items_in_batch: Tensor | int | None = None,
        step_ids: Tensor | None = None,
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
            step_ids: For lanes, the step that writes each position, as the trainer lays them out.
        """
        if unknown := [
            name for name, value in kwargs.items() if value is not None and value is not False and name not in _IGNORED
        ]:
            raise TypeError(f"KLFlowModel does not take {unknown[0]}.")
        check_one_text(self.config, kwargs.get("token_type_ids"))
        seeds = random_seeds(len(input_ids)) if noise_seed is None and labels is not None else noise_seed
        batch = read_batch(self.config, input_ids, attention_mask, labels, role_ids, step_ids, seeds)
        batch, back = for_parent(self.config, batch)
        denoiser = bind(self._parts(), batch)
        if labels is None:
            hidden = denoiser.hidden(None, None, torch.zeros(len(input_ids), device=input_ids.device))
            output = KLFlowOutput(logits=back(denoiser.parts.blank_head(hidden)))
        else:
            total, losses = self.method.loss(denoiser, batch.input_ids[batch.where])
            count = len(losses) if num_items_in_batch is None else num_items_in_batch
            output = KLFlowOutput(loss=total / (count + (count == 0)), token_losses=back(batch.spread(losses)))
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
        batch = read_batch(self.config, input_ids, attention_mask, labels, role_ids, None, noise_seed)
        batch = for_parent(self.config, batch)[0].map(lambda tensor: tensor.to(self.device))  # under a device map
        if not batch.count:
            return torch.zeros(len(input_ids), device=input_ids.device)
        bound = self.method.bound(bind(self._parts(), batch), batch.input_ids[batch.where], num_draws)
        return bound.to(input_ids.device)

    @torch.no_grad()
    def nll(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        *,
        tokens_per_step: int | None = None,
        tokenizer: PreTrainedTokenizerBase | None = None,
        token_type_ids: Tensor | None = None,
    ) -> Tensor:
        """-log p(labelled tokens | tokens before them) under `sampler="lanes"`, in nats for each sequence [batch].

        It is exact for one lane, and for a model that was not trained on lanes. Otherwise it is an upper bound, and
        includes the text's end.

        Args:
            labels: -100 at the prompt, and then the tokens to score. By default all are. A start token never is.
            tokens_per_step: The number of lanes, by default as in `generate`.
            tokenizer: Finds the ends of sentences. By default it is loaded from beside the model.
            token_type_ids: As some tokenizers return them. They must not mark a second text.
        """
        check_one_text(self.config, token_type_ids)
        parts = self._parts()
        settings = resolve_settings(self, {"tokens_per_step": tokens_per_step} if tokens_per_step is not None else {})
        lanes = lane_count(parts.layout, settings)
        warn_if_untrained_on_lanes(parts, lanes)
        codec = self._codec(tokenizer, needed=has_filler(parts.layout, lanes))
        rows = split_rows(self.config, input_ids, attention_mask, labels)
        return sum_losses(parts, [lane_canvases(parts, *row, lanes, settings.lane_tokens, codec) for row in rows])

    def denoise(
        self,
        x_t: Tensor,
        flow_time: Tensor | float,
        attention_mask: Tensor | None = None,
        *,
        given: Tensor | None = None,
        role_ids: Tensor | None = None,
    ) -> Tensor:
        """Float32 logits of p(x_1 | x_t) [batch, length, vocab], with gradients.

        Args:
            x_t: Points on the simplex [batch, length, vocab].
            flow_time: One time, or one for each sequence.
            attention_mask: 0 at padding.
            given: True at the positions that are prompt [batch, length]. The network reads each as a plain token, the
                largest entry of its point, as in training. Its logits are those of that token's x_1.
            role_ids: As in `forward`. With `given`, they are by default as the model was trained.
        """
        if x_t.ndim != 3 or x_t.shape[-1] != self.config.vocab_size:
            raise ValueError(f"x_t must be [batch, length, {self.config.vocab_size}], but is {list(x_t.shape)}.")
        check_points("x_t", x_t, self.config.vocab_size)
        times = time_of_each_sequence(flow_time, x_t)
        tokens = x_t.argmax(-1)
        check_shapes(tokens, attention_mask=attention_mask, given=given, role_ids=role_ids)
        parts = self._parts()
        is_open = torch.ones_like(tokens).bool() if given is None else ~given.bool()
        if given is not None and role_ids is None and parts.layout.answer_tokens:
            role_ids = torch.where(is_open, ANSWER, PROMPT)
        # The batch holds each position's place at first, so that its point is found if a parent moves the padding.
        places = torch.arange(x_t.shape[1], device=x_t.device).expand_as(tokens)
        batch, back = for_parent(self.config, Batch.read(places, is_open, attention_mask, role_ids))
        weights = x_t[batch.rows, batch.input_ids[batch.where]].float()
        batch = replace(batch, input_ids=tokens.gather(1, batch.input_ids))
        denoiser = bind(parts, batch)
        certain = torch.zeros(*batch.real.shape, x_t.shape[-1], device=x_t.device)
        certain.scatter_(-1, batch.input_ids[..., None], parts.flow.path.gap * batch.real[..., None].float())
        if not batch.count:
            return back(certain)
        scores = None
        if parts.flow.posterior:
            time = times[batch.rows, None]
            scores = simplex_evidence(weights, time, signal_level(time, parts.flow.path.gap)) + parts.log_unigram
            weights = scores.softmax(-1)
        hidden = denoiser.hidden(parts.soft_embedding(lambda tile: weights[tile], batch.count), None, times)
        logits = denoiser.logits(parts.head(hidden), scores)
        return back(certain.index_put(batch.where, logits.float()))
