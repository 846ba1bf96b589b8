"""What `torch.compile` needs in order to work in any thread, and for more than eight shapes."""

import contextlib
from collections.abc import Iterator, Mapping

import torch._dynamo

_WITHOUT_CUDA_GRAPHS = {"reduce-overhead": "default", "max-autotune": "max-autotune-no-cudagraphs"}


def allow_graphs(count: int) -> None:
    """Lets each function have this many graphs before it runs uncompiled. PyTorch keeps that for each thread."""
    if torch._dynamo.config.recompile_limit < count:
        torch._dynamo.config.recompile_limit = count


@contextlib.contextmanager
def allowing_graphs(count: int) -> Iterator[None]:
    """`allow_graphs` for a while, so that the user's own functions keep their limit."""
    before = torch._dynamo.config.recompile_limit
    allow_graphs(count)
    try:
        yield
    finally:
        torch._dynamo.config.recompile_limit = before


def without_cuda_graphs(options: Mapping[str, object]) -> dict[str, object]:
    """Options of `torch.compile` that build the same kernels, and launch them one by one."""
    options = dict(options)
    if options.get("mode") in _WITHOUT_CUDA_GRAPHS:
        options["mode"] = _WITHOUT_CUDA_GRAPHS[str(options["mode"])]
    if options.get("backend") == "cudagraphs":
        options["backend"] = "aot_eager"
    if isinstance(inductor := options.get("options"), Mapping) and inductor.get("triton.cudagraphs"):
        options["options"] = {**inductor, "triton.cudagraphs": False}
    return options
