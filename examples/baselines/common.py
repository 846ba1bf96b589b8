"""What the baselines share.

Each is a `Method`: a loss, a likelihood bound and a sampling loop. So all have the same backbone, canvases, data order,
trainer and pipeline, the same guard against short answers, and the same unigram prior to start from.
"""

from torch import Tensor

from hf_klflow import KLFlowModel
from hf_klflow.model.method import Method
from hf_klflow.network.denoiser import Denoiser


def model_class(method: Method) -> type[KLFlowModel]:
    """A saved baseline is loaded with its own class."""
    return type(type(method).__name__.removesuffix("Method"), (KLFlowModel,), {"method": method})


def cross_entropy(denoiser: Denoiser, hidden: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The summed loss and each row's, by the same fused kernel as KL-Flow's, so that training times compare."""
    parts = denoiser.parts
    return parts.head.loss(
        hidden, targets, lambda tile: parts.log_unigram.repeat(tile.stop - tile.start, 1), parts.fuse
    )
