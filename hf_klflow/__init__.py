"""KL-Flow for Hugging Face. Importing the package registers the Auto classes and the pipeline task."""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING

from transformers import AutoConfig, AutoModel
from transformers.pipelines import PIPELINE_REGISTRY
from transformers.utils import is_peft_available as _is_peft_available

from hf_klflow.common.upstream import forget_registration as _forget_registration
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import TASK as _TASK
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.pipeline import KLFlowPipeline

if TYPE_CHECKING:
    from hf_klflow.training import KLFlowTrainer, KLFlowTrainingArguments

__version__ = "0.1.0"
__all__ = [
    "BUNDLED_MODEL",
    "KLFlowConfig",
    "KLFlowGenerationConfig",
    "KLFlowModel",
    "KLFlowPipeline",
    "KLFlowTrainer",
    "KLFlowTrainingArguments",
]

BUNDLED_MODEL = str(Path(__file__).parent / "assets" / "stories")

AutoConfig.register(KLFlowConfig.model_type, KLFlowConfig, exist_ok=True)
AutoModel.register(KLFlowConfig, KLFlowModel, exist_ok=True)
PIPELINE_REGISTRY.register_pipeline(_TASK, KLFlowPipeline, KLFlowModel, {"model": (BUNDLED_MODEL, "main")}, "text")
_forget_registration(KLFlowPipeline)

if _is_peft_available():
    from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING as _LORA_TARGETS

    _LORA_TARGETS[KLFlowConfig.model_type] = sorted(
        {"q_proj", "k_proj", "v_proj", "o_proj", "up_proj", "down_proj"}.union(*_LORA_TARGETS.values())
    )  # our blocks' matrices, and whatever peft would choose in a parent


def __getattr__(name: str) -> type:
    """Training is imported on first use, because `Trainer` and `datasets` take seconds to load."""
    if name in ("KLFlowTrainer", "KLFlowTrainingArguments"):
        return getattr(importlib.import_module(".training", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
