"""How long `klflow train` trains when nothing says. Three epochs of a small file are too few steps to learn it."""

from hf_klflow.model.configuration_klflow import KLFlowConfig

# The epochs to aim for, and the fewest and the most steps that this aim may come to.
_AIMS = {"new": (100, 300, 2000), "trained": (40, 150, 300), "parent": (10, 100, 300)}
_EPOCHS = 3


def default_steps(steps_per_epoch: int, config: KLFlowConfig, new: bool) -> int:
    epochs, fewest, most = _AIMS["new" if new else "parent" if config.parent else "trained"]
    return max(_EPOCHS * steps_per_epoch, min(max(epochs * steps_per_epoch, fewest), most))
