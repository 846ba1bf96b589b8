"""Devices that this machine does not have.

Inside `pretend("cuda")` or `pretend("mps")` every tensor stays on the CPU, and its storage carries the device that it
claims. An operation on two devices raises, as does float64 on MPS. Accelerate's device maps and `Trainer` run as they
are. The backward pass and compiled code are not seen, so compiling is turned off.
"""

import contextlib
import os
import threading
from unittest import mock

import torch
from accelerate.state import AcceleratorState
from torch import Tensor
from torch.overrides import TorchFunctionMode
from transformers import modeling_utils

CPU = torch.device("cpu")
_ANY_DEVICES = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as"}
_INDEXING = {"__getitem__", "__setitem__", "index_put", "index_put_"}
# CUDA's autocast runs these in float32, and the CPU's does not.
_FLOAT32 = {"exp", "expm1", "log", "log1p", "pow", "rsqrt", "layer_norm", "rms_norm", "logsumexp"}
_FLOAT32 |= {"softmax", "log_softmax", "sum", "cumsum"}


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _claimed(tensor):
    return getattr(tensor.untyped_storage(), "claimed", None) or tensor.device


class _Devices(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def _device(self, name):
        device = torch.device(name)
        return torch.device(self.kind, device.index or 0) if device.type == self.kind else device

    def _placed(self, result, device):
        for tensor in _tensors([result]) if device.type == self.kind else ():
            if self.kind == "mps" and tensor.dtype == torch.float64:
                raise TypeError("MPS has no float64.")
            tensor.untyped_storage().claimed = device
        return result

    def _moved(self, tensor, device, dtype=None, copy=False):
        real = CPU if device.type == self.kind else device
        return self._placed(tensor.to(real, dtype, copy=copy or device != _claimed(tensor)), device)

    def _parse_to(self, *args, **kwargs):
        if args and isinstance(args[0], Tensor):
            args = (_claimed(args[0]), args[0].dtype, *args[1:])
        if kwargs.get("device") is not None:
            kwargs["device"] = self._device(kwargs["device"])
        device, *rest = torch._C._nn._parse_to(*args, **kwargs)
        return device and self._device(device), *rest

    def _attribute(self, func, tensor):
        name, device = getattr(func.__self__, "__name__", ""), _claimed(tensor)
        if name in ("is_cpu", "is_cuda", "is_mps"):
            return name == f"is_{device.type}"
        return device if name == "device" else self._placed(func(tensor), device)  # a gradient is where its tensor is

    def _common_device(self, name, tensors):
        """A number on the CPU goes with anything, and so does an index on the CPU."""
        devices = {_claimed(tensor) for tensor in tensors if tensor.ndim or _claimed(tensor) != CPU}
        if name in _INDEXING:
            others = (tensor for tensor in tensors[1:] if tensor.is_floating_point() or _claimed(tensor) != CPU)
            devices = {_claimed(tensor) for tensor in (tensors[0], *others) if tensor.ndim or tensor is tensors[0]}
        if len(devices) > 1:
            raise RuntimeError(f"{name} got tensors on two devices: {', '.join(sorted(map(str, devices)))}.")
        return devices.pop() if devices else CPU

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__":
            return self._attribute(func, args[0])
        if name == "_parse_to":
            return self._parse_to(*args, **kwargs)
        if name in ("to", "type_as"):
            copy = kwargs.pop("copy", False)
            device, dtype, *_ = self._parse_to(*args[1:], **kwargs)
            return self._moved(args[0], device or _claimed(args[0]), dtype, copy)
        if name.startswith(("_foreach_", "_fused_")):  # PyTorch sorts these lists by their real device
            result = func(*args, **kwargs)
            for each, source in zip(result or (), _tensors(args), strict=False):
                self._placed(each, _claimed(source))
            return result
        if name in ("cpu", "cuda"):
            return self._moved(args[0], self._device(name))
        if name in ("numpy", "__array__") and _claimed(args[0]) != CPU:
            raise TypeError(f"A tensor on {_claimed(args[0])} cannot become an array.")
        if name in _ANY_DEVICES or name in ("device", "backward"):
            return func(*args, **kwargs)
        if name in ("tensor", "as_tensor") and isinstance(args[0], Tensor) and kwargs.get("device") is not None:
            return self._moved(args[0], self._device(kwargs["device"]), kwargs.get("dtype"), copy=name == "tensor")
        if kwargs.get("device") is None:
            device = self._common_device(name, list(_tensors([args, list(kwargs.values())])))
        elif (device := self._device(kwargs["device"])).type == self.kind:
            kwargs["device"] = CPU
        if name in _FLOAT32 and device.type == "cuda" and torch.is_autocast_enabled("cpu"):
            args = [each.float() if isinstance(each, Tensor) and each.is_floating_point() else each for each in args]
        return self._placed(func(*args, **kwargs), device)


@contextlib.contextmanager
def pretend(kind):
    """Makes "cuda" or "mps" this machine's accelerator, with any number of devices, also in threads that start here."""
    start_thread = threading.Thread.start
    device_map = modeling_utils._get_device_map

    def named_device_map(*args):  # given a bare number, PyTorch looks for a real accelerator before any mode is asked
        return {name: f"{kind}:{each}" if type(each) is int else each for name, each in device_map(*args).items()}

    def start_pretending(thread):
        run = thread.run

        def run_pretending():
            with _Devices(kind):
                run()

        thread.run = run_pretending
        start_thread(thread)

    def on_the_cpu(function):
        return lambda device_type=kind, *args: function("cpu" if device_type == kind else device_type, *args)

    class Autocast(torch.autocast):
        def __init__(self, device_type, *args, **kwargs):
            super().__init__("cpu" if device_type == kind else device_type, *args, **kwargs)

    stand_ins = {
        "threading.Thread.start": start_pretending,
        "torch.autocast": Autocast,
        "torch.is_autocast_enabled": on_the_cpu(torch.is_autocast_enabled),
        "torch.get_autocast_dtype": on_the_cpu(torch.get_autocast_dtype),
        "torch.accelerator.current_accelerator": lambda check_available=False: torch.device(kind),
        "torch.accelerator.current_stream": lambda: mock.Mock(is_capturing=lambda: False),
        f"torch.{kind}.get_rng_state": lambda device: torch.get_rng_state(),
        f"torch.{kind}.set_rng_state": lambda state, device: torch.set_rng_state(state),
        "hf_klflow.drafting.noise.Generator": lambda device: torch.Generator(),
        "torch.Event": mock.Mock(),  # `generate` waits for its stop flags with these on MPS
        "torch.cuda.set_device": lambda device: None,
        "torch.cuda.device": lambda device: contextlib.nullcontext(),
        "torch.cuda.is_bf16_supported": lambda including_emulation=True: True,
        "transformers.training_args.is_torch_bf16_gpu_available": lambda: True,
        "transformers.modeling_utils._get_device_map": named_device_map,
        "transformers.modeling_utils.caching_allocator_warmup": lambda *args: None,
    }
    with contextlib.ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(mock.patch(name, stand_in))
        stack.enter_context(mock.patch.dict(os.environ, ACCELERATE_TORCH_DEVICE=f"{kind}:0"))
        stack.enter_context(torch.compiler.set_stance("force_eager"))
        stack.enter_context(_Devices(kind))
        stack.callback(AcceleratorState._reset_state, reset_partial_state=True)
        yield
