"""The samplers that move all open positions along the geodesic together."""

from hf_klflow.flow.samplers.ancestral import ancestral
from hf_klflow.flow.samplers.basic import basic
from hf_klflow.flow.samplers.hybrid import hybrid
from hf_klflow.flow.samplers.sampling import sampling
from hf_klflow.flow.samplers.step import Sampler

SAMPLERS: dict[str, Sampler] = {"basic": basic, "sampling": sampling, "hybrid": hybrid, "ancestral": ancestral}
