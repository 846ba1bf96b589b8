"""Each read from the device, and each blocking copy to it, makes a GPU wait. They are counted here on the CPU."""

import pytest
import torch
from kit import busy_model
from parents import converted
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

IDS = torch.arange(5, 17).view(2, 6)


def reads_of(work):
    found = []

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            name = func.overloadpacket.__name__
            by_flags = name.startswith("index") and isinstance(args[1], list | tuple)
            if name in ("_local_scalar_dense", "nonzero", "masked_select", "equal", "is_nonzero") or (
                by_flags and any(index is not None and index.dtype == torch.bool for index in args[1])
            ):
                found.append(name)
            return func(*args, **(kwargs or {}))

    class Functions(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func.__name__ in ("tolist", "cpu", "numpy") or (
                func.__name__ in ("as_tensor", "tensor") and isinstance(args[0], int)
            ):
                found.append(func.__name__)
            return func(*args, **(kwargs or {}))

    with Operators(), Functions():
        work()
    return len(found)


def test_counter_sees_reads():
    assert reads_of(lambda: (IDS[IDS > 7], IDS.tolist(), bool(IDS.any()))) == 3


@pytest.mark.parametrize("make", [lambda: busy_model(self_conditioning=True), converted], ids=["own", "converted"])
@pytest.mark.parametrize(
    ("sampler", "most"), [("basic", 0), ("ancestral", 0), ("sampling", 1), ("hybrid", 1), ("lanes", 1)]
)
@pytest.mark.filterwarnings("ignore:This model was not trained")
def test_sampling_step_reads_at_most_once(make, sampler, most):
    model, options = make(), {"sampler": sampler, "top_k": 5, "temperature": 0.8, "max_new_tokens": 12, "seed": 0}
    few, many = (reads_of(lambda rate=rate: model.generate(IDS, tokens_per_step=rate, **options)) for rate in (6, 1))
    assert many - few <= most * (12 - 2)


@pytest.mark.parametrize(
    "make", [lambda: busy_model(self_conditioning=True, input_top_k=8), converted], ids=["own", "converted"]
)
def test_forward_and_backward_read_once(make):
    model, mask = make(), IDS < 15
    assert reads_of(lambda: model(IDS, mask, labels=IDS).loss.backward()) == 1
