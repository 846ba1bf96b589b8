"""Training: a `Trainer` for the geodesic loss, and the path from raw text to its batches."""

from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.distillation import KLFlowDistillationTrainer
from hf_klflow.training.drafter.trainer import KLFlowDrafterTrainer
from hf_klflow.training.trainer import KLFlowTrainer

__all__ = ["KLFlowDistillationTrainer", "KLFlowDrafterTrainer", "KLFlowTrainer", "KLFlowTrainingArguments"]
