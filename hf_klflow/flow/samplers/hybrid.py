"""The paper's hybrid inference: follow the flow early on, and sample from the switch time."""

from torch import Tensor

from hf_klflow.flow.samplers.basic import basic
from hf_klflow.flow.samplers.sampling import sampling
from hf_klflow.flow.samplers.step import FreshNoise, SamplerStep


def before_switch(time: float, switch_time: float) -> bool:
    return time < switch_time - 1e-6


def hybrid(step: SamplerStep) -> Tensor | FreshNoise:
    return basic(step) if before_switch(step.time, step.switch_time) else sampling(step)
