"""The ways of decoding, by the name of the `sampler` setting."""

from hf_klflow.common.checks import check_choice
from hf_klflow.flow.samplers import SAMPLERS
from hf_klflow.flow.samplers.step import Sampler
from hf_klflow.generation.decoders.base import Decoder
from hf_klflow.generation.decoders.confident import ConfidentDecoder
from hf_klflow.generation.decoders.flow import FlowDecoder
from hf_klflow.generation.decoders.jump import JumpDecoder
from hf_klflow.generation.decoders.lanes import LanesDecoder

DECODERS: dict[str, type[Decoder]] = {
    **dict.fromkeys(SAMPLERS, FlowDecoder),
    "jump": JumpDecoder,
    "confident": ConfidentDecoder,
    "lanes": LanesDecoder,
}


def decoder_class(sampler: str | Sampler) -> type[Decoder]:
    if callable(sampler):
        return FlowDecoder
    check_choice("sampler", sampler, list(DECODERS))
    return DECODERS[sampler]
