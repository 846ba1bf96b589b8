"""What a model has learnt to do, so that the page offers nothing else."""

from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.text.layout import Layout


def _parent_kind(model: KLFlowModel) -> str | None:
    return (model.config.parent or {}).get("kind")


def fills_gaps(model: KLFlowModel) -> bool:
    return _parent_kind(model) == "masked" or bool(Layout.of(model.config).gap_tokens)


def only_fills_gaps(model: KLFlowModel) -> bool:
    """Such a model searches for its fills, and has no sampler to choose."""
    layout = Layout.of(model.config)
    return _parent_kind(model) == "masked" and (layout.cached_gaps or not layout.trained)


def samplers_of(model: KLFlowModel) -> list[str]:
    """The saved one comes first. A causal parent writes badly in the flow, unless it was saved with it."""
    layout = Layout.of(model.config)
    names = [model.generation_config.sampler]
    if _parent_kind(model) != "causal":
        names += SAMPLERS
        names += ["jump"] * (model.config.denoiser == "posterior") + ["confident"] * bool(layout.masked_share)
    return list(dict.fromkeys(names + ["lanes"] * bool(layout.lane_tokens)))
