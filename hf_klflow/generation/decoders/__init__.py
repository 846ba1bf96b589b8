"""The ways of decoding, by the name of the `sampler` setting."""

from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.decoders.confident import ConfidentDecoder
from hf_klflow.generation.decoders.flow import FlowDecoder
from hf_klflow.generation.decoders.jump import JumpDecoder
from hf_klflow.generation.decoders.lanes import LanesDecoder

_DECODERS: dict[str, type[Decoder]] = {"jump": JumpDecoder, "confident": ConfidentDecoder, "lanes": LanesDecoder}


def decoder_class(sampler: str) -> type[Decoder]:
    """The functions in `flow/samplers` share one decoder."""
    if sampler not in SAMPLERS and sampler not in _DECODERS:
        raise ValueError(f"sampler must be one of {', '.join([*SAMPLERS, *_DECODERS])}, but is {sampler!r:.40}.")
    return _DECODERS.get(sampler, FlowDecoder)
