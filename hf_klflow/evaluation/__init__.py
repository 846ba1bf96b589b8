"""Evaluation: `evaluate` metrics that ship in the package and load offline, and the perplexity-entropy frontier.

All but the likelihood score plain texts, so any other model can be measured by the same code.
"""

from typing import TYPE_CHECKING

from hf_klflow.common.checks import check_choice
from hf_klflow.evaluation.figures import require
from hf_klflow.evaluation.frontier import draw_frontiers, perplexity_at_entropy

if TYPE_CHECKING:
    from evaluate import Metric

__all__ = ["draw_frontiers", "load", "perplexity_at_entropy"]


def load(name: str, **options: object) -> "Metric":
    """The `evaluate.Metric` called "likelihood", "generation", "seq2seq", "infilling" or "judge".

    `options` are those of `evaluate.Metric`, such as `num_process`. docs/evaluation.md lists each metric's arguments.
    """
    require("evaluate")
    from hf_klflow.evaluation.metrics import METRICS

    check_choice("metric", name, tuple(METRICS))
    # In memory, so that two evaluations at once never contend for one cache file.
    return METRICS[name](**{"keep_in_memory": options.get("num_process", 1) == 1, **options})
