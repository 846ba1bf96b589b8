"""The methods under comparison: what each trains, and the two ways of sampling that each may choose from."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from autoregressive import Autoregressive
from dfm import DFM
from geodesics import FisherRao, Linear
from sedd import SEDD
from transformers import Qwen3Config, Qwen3ForCausalLM

from hf_klflow import KLFlowConfig, KLFlowModel
from hf_klflow.common.hardware import default_device

Settings = dict[str, Any]
RATES, PLOTTED_RATES = (16, 8, 4, 2, 1), (8, 2)  # tokens a step


@dataclass(frozen=True)
class Method:
    """`changes` alters the preset, given the vocabulary size. `ways` gives the ways of sampling for a config."""

    label: str
    model: type[KLFlowModel]
    changes: Callable[[int], Settings]
    ways: Callable[[KLFlowConfig], list[Settings]]
    arguments: Settings = field(default_factory=dict)
    has_likelihood: bool = True
    rates: tuple[int, ...] = RATES
    parent: Callable[[KLFlowConfig], Qwen3ForCausalLM] | None = None

    def build(self, config: KLFlowConfig) -> KLFlowModel:
        return self.model(config) if self.parent is None else self.model.from_language_model(self.parent(config))


def _causal(config: KLFlowConfig) -> Qwen3ForCausalLM:
    """An untrained causal backbone of the same size, on which lanes are cached and one pass trains all their steps."""
    names = ("vocab_size", "hidden_size", "num_hidden_layers", "num_attention_heads", "max_position_embeddings")
    width, heads = config.hidden_size, config.num_attention_heads
    shape = Qwen3Config(  # rotary positions, RMS norm and QK norm, as the others have
        **{name: getattr(config, name) for name in names},
        num_key_value_heads=heads,
        head_dim=width // heads,
        intermediate_size=8 * width // 3 // 16 * 16,  # three matrices, with the weights of their two
        attn_implementation="eager" if default_device().type == "cpu" else None,  # faster there in bf16
    )
    return Qwen3ForCausalLM(shape)


def _hybrids(*shares: float) -> Callable[[KLFlowConfig], list[Settings]]:
    """Switching at these shares of the trained time range."""
    return lambda config: [{"switch_time": round(share * config.max_flow_time, 5), "top_k": 1} for share in shares]


def _end_times(config: KLFlowConfig) -> list[Settings]:
    return [{"max_flow_time": round(share * config.max_flow_time, 5)} for share in (0.87, 1.0)]


def _direct(last_time: Callable[[int], float]) -> Callable[[int], Settings]:
    plain = {"denoiser": "direct", "self_conditioning": False, "time_schedule": "time"}
    return lambda size: {**plain, "max_flow_time": min(1.0, round(last_time(size), 5))}


def _as_published(size: int) -> Settings:
    """The `paper` preset, less its dropout: every method is trained in the same way."""
    paper = KLFlowConfig.from_preset("paper", vocab_size=size)
    names = ("denoiser", "self_conditioning", "time_schedule", "max_flow_time", "generation_defaults")
    return {name: getattr(paper, name) for name in names}


def _published_and_early_switch(config: KLFlowConfig) -> list[Settings]:
    return [{"switch_time": config.generation_defaults["switch_time"], "top_k": 1}, *_hybrids(0.3)(config)]


def _discrete(size: int) -> Settings:
    return {"self_conditioning": False, "max_flow_time": 1.0}


UNMASKED = {"masked_share": 0.0}  # each method trains on its own objective alone


def _correctors(config: KLFlowConfig) -> list[Settings]:
    return [{"top_k": 0, "corrector": rate} for rate in (0.0, 4.0)]


def _with_and_without_top_p(config: KLFlowConfig) -> list[Settings]:
    return [{"top_k": 0}, {"top_p": 0.9}]


# Each path gets the cut that the authors give theirs: times stop soon after the state alone gives the token away,
# which is when the true coordinate stands clear of the largest of V others, about log V times the mean.
METHODS = {
    "klflow": Method("KL-Flow, our default", KLFlowModel, lambda size: {}, _end_times, UNMASKED),
    "lanes": Method(
        "lanes, our addition",
        KLFlowModel,
        lambda size: {},
        _with_and_without_top_p,
        {"lanes": "1=2,2=4,4=5,8=2", "optim": "muon", "learning_rate": 0.004, "embedding_learning_rate": 0.004},
        rates=RATES[1:],
        parent=_causal,
    ),
    "autoregressive": Method(
        "autoregressive", Autoregressive, _discrete, _with_and_without_top_p, UNMASKED, rates=(1,)
    ),
    "dfm": Method("DFM", DFM, _discrete, _correctors, UNMASKED),
    "sedd": Method("SEDD", SEDD, _discrete, _correctors, UNMASKED),
    "paper": Method(
        "KL-Flow as published",
        KLFlowModel,
        _as_published,
        _published_and_early_switch,
        has_likelihood=False,
        rates=(*PLOTTED_RATES, 1),
    ),
    "direct": Method(
        "KL-Flow, direct denoiser, short range",
        KLFlowModel,
        _direct(lambda size: 0.33),
        _hybrids(0.3, 0.5),
        rates=PLOTTED_RATES,
    ),
    "linear": Method(
        "linear path, short range",
        Linear,
        _direct(lambda size: 4 * math.log(size) / size),
        _hybrids(0.15, 0.4),
        has_likelihood=False,
        rates=PLOTTED_RATES,
    ),
    "fisher_rao": Method(
        "Fisher-Rao path, short range",
        FisherRao,
        _direct(lambda size: 1.5 * math.sqrt(math.log(size) / size)),
        _hybrids(0.15, 0.4),
        has_likelihood=False,
        rates=PLOTTED_RATES,
    ),
}
BASELINES = ("autoregressive", "dfm", "sedd")
CONDITIONAL = {"pairs": ("klflow", "lanes", *BASELINES), "code": ("klflow", *BASELINES)}

FEW_STEPS = {
    "klflow": replace(METHODS["klflow"], label="KL-Flow", ways=lambda config: [{"sampler": "jump"}]),
    **{
        name: replace(METHODS[name], ways=lambda config: [*_correctors(config), {"top_k": 0, "surest_first": True}])
        for name in ("dfm", "sedd")
    },
}
# On a teacher's answers. Masked diffusion is the same network without the flow, so it has all the same ways to decode.
TAUGHT = {
    "klflow": replace(METHODS["klflow"], label="KL-Flow", arguments={"masked_share": 0.75, "prompt_dropout": 0.1}),
    "masked": Method(
        "masked diffusion",
        KLFlowModel,
        lambda size: {"self_conditioning": False},
        lambda config: [],
        {"masked_share": 1.0, "prompt_dropout": 0.1},
    ),
}


def _variant(label: str, changes: Settings, **arguments: Any) -> Method:
    return Method(label, KLFlowModel, lambda size: changes, lambda _: [], arguments)


LEARNING_RATES = (0.0013, 0.004, 0.012)
ABLATIONS = {
    **{f"time_{way}": _variant(f"time by {way}", {"time_conditioning": way}) for way in ("token", "add")},
    **{
        f"{optim}_{rate}": _variant(f"{optim}, rate {rate} (time by adaln)", {}, optim=optim, learning_rate=rate)
        for optim in ("muon", "adamw_torch")
        for rate in LEARNING_RATES
    },
    **{
        f"{name}_{rate}": replace(method, label=f"{method.label}, rate {rate}", arguments={"learning_rate": rate})
        for name, method in ((name, METHODS[name]) for name in BASELINES)
        for rate in LEARNING_RATES
    },
}
