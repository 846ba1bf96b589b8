"""What this machine is good at."""

from collections.abc import Mapping

import torch


def bf16_is_faster(device: torch.device) -> bool:
    """Whether the device multiplies bf16 matrices in hardware. Where that is emulated, float32 is faster."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu":
        return False
    return torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()


def cpu_capabilities() -> dict[str, str]:
    """The processor's name and instruction sets. Older versions of PyTorch do not tell them."""
    return getattr(torch.cpu, "get_capabilities", dict)()


def default_device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def default_dtype(stored: object, device: torch.device) -> torch.dtype | str:
    """The `dtype` to load weights in when the user names none, given the one in their configuration.

    It is "auto", which keeps the stored one, unless the device would emulate that. Then float32 is many times faster.
    """
    name = str(stored).removeprefix("torch.")
    emulated = not bf16_is_faster(device) if name == "bfloat16" else name == "float16" and device.type == "cpu"
    return torch.float32 if emulated else "auto"


def with_default_dtype(options: Mapping[str, object], stored: object) -> dict[str, object]:
    """Options of `from_pretrained`, with `default_dtype` unless they name a dtype.

    Without a device map, a model is expected to move to the best device after loading.
    """
    if any(options.get(name) not in (None, "auto") for name in ("dtype", "torch_dtype")):
        return dict(options)
    on_cpu = str(options.get("device_map")) in ("cpu", str({"": "cpu"}))
    return {**options, "dtype": default_dtype(stored, torch.device("cpu") if on_cpu else default_device())}
