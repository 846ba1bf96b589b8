"""Calls that skip autograd's bookkeeping, which `no_grad` keeps and which is a tenth of a call with few tokens."""

import contextlib
import functools

import torch
from torch import nn

from hf_klflow.network.parents.pretrained import with_modules

# `inference_mode` saves as much, but its tensors cannot be changed in place afterwards, as caches and logits are.
_BELOW_AUTOGRAD = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", contextlib.nullcontext)


def without_autograd(module: nn.Module) -> nn.Module:
    """A view of `module` whose results have no gradient."""

    @functools.wraps(module.forward)
    def forward(*args: object, **kwargs: object) -> object:
        with _BELOW_AUTOGRAD():
            return module.forward(*args, **kwargs)

    view = with_modules(module, {})
    view.forward = forward
    return view
