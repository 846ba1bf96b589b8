"""Rotary positions that depend on the length of the text, as Phi-3's `longrope` and dynamic NTK scaling do.

transformers chooses their frequencies anew in each call, by its highest position. Keys that were cached with other
frequencies are then stale.
"""

from transformers import PreTrainedConfig


def length_scaling(config: PreTrainedConfig, length: int) -> tuple[int, ...]:
    """A value that is equal for two lengths if their frequencies are. It is empty if they never change."""
    given = getattr(config, "rope_parameters", None) or {}
    by_layer_type = [value for value in given.values() if isinstance(value, dict)]
    scaling = []
    for parameters in by_layer_type or [given]:
        kind = parameters.get("rope_type", "default")
        if "dynamic" in kind:
            scaling.append(max(length, config.max_position_embeddings))
        elif kind == "longrope" or (kind != "default" and "long_mscale" in parameters):
            scaling.append(int(length > parameters["original_max_position_embeddings"]))
    return tuple(scaling)
