"""The model's configuration, and the presets."""

import os
from typing import Any

from transformers import CONFIG_MAPPING, PreTrainedConfig

from hf_klflow.common.checks import check_choice, check_integer, check_number
from hf_klflow.flow.geodesic import TIME_SCHEDULES, Geodesic
from hf_klflow.model.storage.export import AUTO_MAP, PIPELINE, export_code
from hf_klflow.model.storage.pushing import staged_and_pushed
from hf_klflow.network.parts import FlowSettings

FORMAT_VERSION = 4
TASK = "kl-flow-generation"
_PIPELINES = {TASK: {"impl": PIPELINE, "pt": ["AutoModel"], "type": "text"}}
# The fields that can change when a trained model is loaded or fine-tuned.
ADJUSTABLE = ("max_position_embeddings", "max_flow_time", "time_schedule", "blank_share", "input_top_k")

_SHAPE = ("num_hidden_layers", "hidden_size", "num_attention_heads", "max_position_embeddings", "vocab_size")
_SHAPES = {
    "tiny": (4, 128, 4, 128, 2048),
    "small": (6, 256, 4, 256, 4096),
    "150m": (12, 768, 12, 1024, 50257),
    "1.5b": (48, 1600, 25, 1024, 50257),  # the paper gives no shape for it: this is GPT-2 XL's
}
PRESETS = (*_SHAPES, "paper")
# The paper's authors stop at 0.3 and switch at 0.28, with GPT-2's vocabulary and β = 0.01.
_AUTHORS_PATH = Geodesic(50257, 0.01)
_AUTHORS_LAST_TIME = 0.3
_AUTHORS_SWITCH_TIME = 0.28


def our_time_range(vocab_size: int, beta: float) -> dict[str, object]:
    """Level 4.5 at 2,048 tokens, where it was tuned; the useful range moves with log log V."""
    last_time = round(Geodesic(vocab_size, beta).time_of_margin(11.8), 4)
    return {"max_flow_time": last_time, "time_schedule": "reveal", "blank_share": 0.25}


def _like_the_authors(time: float, path: Geodesic) -> float:
    """The time at which the true token stands out on `path` as far as it does at `time` on the authors'."""
    return round(path.time_of_margin(_AUTHORS_PATH.margin_at(time)), 4)


class KLFlowConfig(PreTrainedConfig):
    """Configuration of a `KLFlowModel`. The default shape is the paper's 150M model.

    Args:
        max_position_embeddings: The most tokens on one canvas, given and generated together.
        beta: Smoothing of the one-hot target, the paper's β.
        denoiser: "posterior" hands the network the closed-form evidence; "direct" is the paper's.
        self_conditioning: Also feed the network its prediction from the previous step.
        time_conditioning: How the network learns the time: "adaln", "token" or "add".
        max_flow_time: Training times stop here. `None` is the time at which the state alone gives the token away.
        time_schedule: Spread times evenly in the share of tokens that show ("reveal"), in the signal level s
            ("signal"), in t ("time"), as the paper's authors train, or in -log(1 - t) ("log"), as they sample.
        blank_share: In training, this share of the positions stays at time 0. Needs the posterior denoiser.
        input_top_k: Embed a distribution from about this many leading tokens and the unigram mean for the rest.
            Applies to the posterior denoiser when the vocabulary is over 32 times larger. `None` is always exact.
        dropout: In training, the share of each attention's and each MLP's outputs that is dropped.
        canvas_layout: How prompts and gaps were laid out in training. `KLFlowTrainer` writes it.
        generation_defaults: Settings that a new model's generation config starts with.
        parent: For a converted model, the language model that it came from, with that model's configuration.
        distilled: Whether the network has an input for the length of a jump. `KLFlowDistillationTrainer` sets it.
        format_version: The version of the checkpoint format.
    """

    model_type = "klflow"

    vocab_size: int = 50257
    hidden_size: int = 768
    num_hidden_layers: int = 12
    num_attention_heads: int = 12
    max_position_embeddings: int = 1024
    beta: float = 0.01
    denoiser: str = "posterior"
    self_conditioning: bool = False
    time_conditioning: str = "adaln"
    max_flow_time: float | None = None
    time_schedule: str = "signal"
    blank_share: float = 0.0
    input_top_k: int | None = 256
    dropout: float = 0.0
    canvas_layout: dict[str, Any] | None = None
    generation_defaults: dict[str, object] | None = None
    parent: dict[str, Any] | None = None
    bos_token_id: int | None = None
    eos_token_id: int | list[int] | None = None
    pad_token_id: int | None = None
    distilled: bool = False
    format_version: int = FORMAT_VERSION

    def __post_init__(self, **kwargs: object) -> None:
        if not __name__.startswith("transformers_modules."):
            # With this key, `pipeline` would ask for trust_remote_code although the package is installed.
            kwargs.pop("custom_pipelines", None)
        super().__post_init__(**kwargs)
        self.validate()
        self.format_version = FORMAT_VERSION  # later versions only add fields, whose defaults mean what version 1 did

    @classmethod
    def from_pretrained(
        cls, pretrained_model_name_or_path: str | os.PathLike[str], *args: object, **kwargs: object
    ) -> PreTrainedConfig:
        """As for any config. A parent's name gives that model's own: peft asks so whether a vocabulary has grown."""
        values = {} if args or kwargs else cls.get_config_dict(pretrained_model_name_or_path)[0]
        if (kind := values.get("model_type")) != cls.model_type and kind in CONFIG_MAPPING:
            return CONFIG_MAPPING[kind].from_dict(values).get_text_config()
        return super().from_pretrained(pretrained_model_name_or_path, *args, **kwargs)

    def to_diff_dict(self) -> dict[str, object]:
        """What is saved. It names our classes for machines that have only the model's repository."""
        return {**super().to_diff_dict(), "auto_map": AUTO_MAP, "custom_pipelines": _PIPELINES}

    def save_pretrained(
        self, save_directory: str | os.PathLike[str], push_to_hub: bool = False, **kwargs: object
    ) -> None:
        """As for any config, with the code that it names beside it."""
        with staged_and_pushed(self, save_directory, push_to_hub, kwargs) as folder:
            export_code(folder)
            super().save_pretrained(folder)

    def validate(self) -> None:
        check_integer("format_version", self.format_version, 1)
        if self.format_version > FORMAT_VERSION:
            raise ValueError(
                f"This model was saved in format version {self.format_version}, and this hf_klflow reads versions up "
                f"to {FORMAT_VERSION}. Upgrade hf_klflow."
            )
        for name in _SHAPE:
            check_integer(name, getattr(self, name), 2 if name in ("vocab_size", "max_position_embeddings") else 1)
        if self.parent and (self.denoiser != "posterior" or self.self_conditioning):
            raise ValueError("A converted model has the posterior denoiser, and no self-conditioning.")
        if not self.parent and self.hidden_size % (2 * self.num_attention_heads):
            raise ValueError(
                f"hidden_size ({self.hidden_size}) must be a multiple of twice num_attention_heads "
                f"({self.num_attention_heads}): rotary positions need heads of even width."
            )
        if not str(getattr(self, "transformers_weights", ".safetensors")).endswith((".safetensors", ".json")):
            raise OSError(f"The weights are in {self.transformers_weights}. KL-Flow loads only safetensors files.")
        if getattr(self, "tie_word_embeddings", False):
            raise ValueError("tie_word_embeddings is not supported: the head and the embeddings have different scales.")
        check_number("beta", self.beta, 0, 0.99)
        check_choice("denoiser", self.denoiser, ("posterior", "direct"))
        check_choice("time_conditioning", self.time_conditioning, ("adaln", "token", "add"))
        check_choice("time_schedule", self.time_schedule, TIME_SCHEDULES)
        check_number("blank_share", self.blank_share, 0, 0.9, allow_low=True)
        if self.blank_share and self.denoiser != "posterior":
            raise ValueError("blank_share needs denoiser='posterior': the direct one cannot tell blanks from noise.")
        check_number("dropout", self.dropout, 0, 0.9, allow_low=True)
        if self.dropout and self.parent:
            raise ValueError("dropout is for the paper's backbone. A converted model trains without dropout.")
        if self.max_flow_time is not None:
            check_number("max_flow_time", self.max_flow_time, 0, 1)
        if self.input_top_k is not None:
            check_integer("input_top_k", self.input_top_k, 1)

    @classmethod
    def from_preset(cls, name: str, **overrides: object) -> "KLFlowConfig":
        """A size ("tiny", "small", "150m", "1.5b") with our recipe, or "paper": the authors' 150M model."""
        check_choice("preset", name, PRESETS)
        shape = dict(zip(_SHAPE, _SHAPES["150m" if name == "paper" else name], strict=True))
        if unknown := [key for key in overrides if not hasattr(cls, key) and not hasattr(cls(), key)]:
            raise ValueError(f"KLFlowConfig has no field {unknown[0]!r}.")
        sized = cls(**{**shape, **overrides})
        flow: dict[str, object]
        if name == "paper":
            path = Geodesic(sized.vocab_size, sized.beta)
            sampling = {"sampler": "hybrid", "switch_time": _like_the_authors(_AUTHORS_SWITCH_TIME, path), "top_k": 1}
            sampling |= {"time_schedule": "log", "tokens_per_step": 1}
            flow = {"denoiser": "direct", "time_schedule": "time", "dropout": 0.1}
            flow |= {"max_flow_time": _like_the_authors(_AUTHORS_LAST_TIME, path)}
        else:
            sampling = {"sampler": "sampling", "top_k": 0, "temperature": 0.75}
            flow = {"self_conditioning": True, **our_time_range(sized.vocab_size, sized.beta)}
            flow |= {} if sized.denoiser == "posterior" else {"blank_share": 0.0}
        return cls(**{**shape, **flow, "generation_defaults": sampling, **overrides})


def flow_settings_of(config: KLFlowConfig) -> FlowSettings:
    path = Geodesic(config.vocab_size, config.beta)
    return FlowSettings(
        path,
        posterior=config.denoiser == "posterior",
        self_conditioning=config.self_conditioning,
        last_time=config.max_flow_time or path.time_of_margin(100),
        time_schedule=config.time_schedule,
        blank_share=config.blank_share,
        input_top_k=config.input_top_k,
    )
