"""The scoring functions as `evaluate` metrics. They are classes in the package, so loading one fetches nothing."""

import os
from collections.abc import Iterable
from typing import Any

import datasets
import evaluate
from transformers import AutoTokenizer

from hf_klflow.common.hardware import default_device
from hf_klflow.evaluation.figures import Device, Figures, pretrained
from hf_klflow.evaluation.generation import score_generation
from hf_klflow.evaluation.infilling import score_programs
from hf_klflow.evaluation.judge import grade_texts, make_judge
from hf_klflow.evaluation.likelihood import score_likelihood
from hf_klflow.evaluation.seq2seq import score_seq2seq
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.pipeline import KLFlowPipeline

_TEXT = datasets.Value("string")


class _Metric(evaluate.Metric):
    """Takes texts as `predictions`."""

    def _features(self) -> datasets.Features:
        return datasets.Features(predictions=_TEXT)

    def _info(self) -> evaluate.MetricInfo:
        usage = "\nThe metric's own arguments are listed in hf_klflow's docs/evaluation.md."
        return evaluate.MetricInfo(
            description=self.__doc__, citation="", inputs_description=usage, features=self._features()
        )

    def _wrap(self, prediction: object) -> object:
        return prediction

    def add(self, *, prediction: object = None, **inputs: object) -> None:
        """Adds one example."""
        super().add(prediction=self._wrap(prediction), **inputs)

    def add_batch(self, *, predictions: Iterable[object] = (), **inputs: object) -> None:
        """Adds a list of examples."""
        # A lone string would be read as a list of letters.
        if isinstance(predictions, str):
            raise TypeError("predictions must be a list.")
        super().add_batch(predictions=[self._wrap(prediction) for prediction in predictions], **inputs)


class _SampledMetric(_Metric):
    """Takes one text or a list of samples for each of the `references`."""

    def _features(self) -> datasets.Features:
        return datasets.Features(predictions=datasets.List(_TEXT), references=_TEXT)

    def _wrap(self, prediction: object) -> object:
        return [prediction] if isinstance(prediction, str) else prediction


class Likelihood(_Metric):
    """A KL-Flow model's bound on the nats per token, perplexity and bits per byte of texts."""

    def _compute(self, predictions: list[str], model: object, device: Device = None, **options: Any) -> Figures:
        if isinstance(model, str | os.PathLike):
            parts = pretrained(KLFlowModel, model, "KL-Flow model"), pretrained(AutoTokenizer, model, "tokenizer")
            model = KLFlowPipeline(*parts, device=device or default_device())
        if not isinstance(model, KLFlowPipeline):
            raise TypeError(f"model must be a folder, a Hub name or a KL-Flow pipeline, not a {type(model).__name__}.")
        return score_likelihood(predictions, model, **options)


class Generation(_Metric):
    """Generative perplexity under a causal language model, with entropy and repetition."""

    def _compute(self, predictions: list[str], **options: Any) -> Figures:
        return score_generation(predictions, **options)


class Seq2seq(_SampledMetric):
    """BLEU, ROUGE-L and BERTScore, as the best and the mean of several samples, and corpus BLEU."""

    def _compute(self, predictions: list[list[str]], references: list[str], **options: Any) -> Figures:
        return score_seq2seq(predictions, references, **options)


class Infilling(_SampledMetric):
    """Pass@k and Compiles@k of programs against test code. It runs the programs, with no sandbox."""

    def _compute(self, predictions: list[list[str]], references: list[str], **options: Any) -> Figures:
        return score_programs(predictions, references, **options)


class Judge(_Metric):
    """Model-labelled grades for the grammar, creativity, consistency and plot of stories."""

    def _compute(self, predictions: list[str], **options: Any) -> Figures:
        return grade_texts(predictions, make_judge(**options))


METRICS = {metric.__name__.lower(): metric for metric in (Likelihood, Generation, Seq2seq, Infilling, Judge)}
