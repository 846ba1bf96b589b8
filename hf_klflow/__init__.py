"""KL-Flow for Hugging Face. Importing the package registers the Auto classes and the pipeline tasks."""

import importlib
from typing import TYPE_CHECKING

from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.drafting.drafter import KLFlowDrafter
from hf_klflow.flow.geodesic import Geodesic
from hf_klflow.flow.samplers.step import FreshNoise, SamplerStep
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.integrations.registration import register as _register
from hf_klflow.model.bundled import BUNDLED as _BUNDLED
from hf_klflow.model.bundled import BUNDLED_DRAFTER
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.pipeline import KLFlowPipeline

if TYPE_CHECKING:
    from hf_klflow.training import (
        KLFlowDistillationTrainer,
        KLFlowDrafterTrainer,
        KLFlowTrainer,
        KLFlowTrainingArguments,
    )

__version__ = "0.4.0"
__all__ = [
    "BUNDLED_CHAT_MODEL",
    "BUNDLED_DRAFTER",
    "BUNDLED_FLOW_MODEL",
    "BUNDLED_INFILL_MODEL",
    "BUNDLED_LANES_MODEL",
    "BUNDLED_MODEL",
    "FreshNoise",
    "Geodesic",
    "KLFlowConfig",
    "KLFlowDistillationTrainer",
    "KLFlowDrafter",
    "KLFlowDrafterConfig",
    "KLFlowDrafterTrainer",
    "KLFlowGenerationConfig",
    "KLFlowModel",
    "KLFlowPipeline",
    "KLFlowTrainer",
    "KLFlowTrainingArguments",
    "SamplerStep",
]

BUNDLED_MODEL = _BUNDLED["bundled"]
BUNDLED_LANES_MODEL = _BUNDLED["bundled-lanes"]
BUNDLED_FLOW_MODEL = _BUNDLED["bundled-flow"]
BUNDLED_INFILL_MODEL = _BUNDLED["bundled-infill"]
BUNDLED_CHAT_MODEL = _BUNDLED["bundled-chat"]

_register()


def __getattr__(name: str) -> type:
    """Training is imported on first use, because `Trainer` and `datasets` take seconds to load."""
    if name in ("KLFlowDistillationTrainer", "KLFlowDrafterTrainer", "KLFlowTrainer", "KLFlowTrainingArguments"):
        return getattr(importlib.import_module(".training", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
