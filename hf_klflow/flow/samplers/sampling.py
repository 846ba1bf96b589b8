"""The paper's Algorithm 2: draw x_1 from the prediction, then a new point on the geodesic from fresh noise to it."""

from hf_klflow.flow.samplers.step import FreshNoise, SamplerStep


def sampling(step: SamplerStep) -> FreshNoise:
    return FreshNoise(step.draw())
