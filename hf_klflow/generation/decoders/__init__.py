"""The ways of decoding, by the name of the `sampler` setting."""

from hf_klflow.common.checks import check_choice
from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.decoders.confident import ConfidentDecoder
from hf_klflow.generation.decoders.flow import FlowDecoder
from hf_klflow.generation.decoders.jump import JumpDecoder
from hf_klflow.generation.decoders.lanes import LanesDecoder

_DECODERS: dict[str, type[Decoder]] = {"jump": JumpDecoder, "confident": ConfidentDecoder, "lanes": LanesDecoder}


def decoder_class(sampler: str) -> type[Decoder]:
    """The functions in `flow/samplers` share one decoder."""
    check_choice("sampler", sampler, (*SAMPLERS, *_DECODERS))
    return _DECODERS.get(sampler, FlowDecoder)
