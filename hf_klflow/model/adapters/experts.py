"""LoRA on a parent that is a mixture of experts."""

import copy
import warnings
from typing import TYPE_CHECKING

from transformers import PreTrainedModel

from hf_klflow.common.extras import require

if TYPE_CHECKING:
    from peft import PeftConfig

_NOT_FOR_EXPERTS = ("lora_dropout", "use_dora", "lora_bias", "velora_config", "kasa_config")


def _parameters(peft_config: "PeftConfig") -> set[str]:
    return set(getattr(peft_config, "target_parameters", None) or ())


def target_experts(peft_config: "PeftConfig", parent: PreTrainedModel) -> None:
    """Lets peft add the experts of a mixture to the targets, as it would for the parent alone.

    Their weights are plain parameters, which peft finds by the model's type, and ours hides the parent's.
    """
    converted = copy.deepcopy(peft_config)
    conversion = require("peft.utils.transformers_weight_conversion", "peft")
    conversion.convert_peft_config_for_transformers(converted, model=parent, conversions=None)
    if _parameters(converted) == _parameters(peft_config):
        return
    if unfit := [name for name in _NOT_FOR_EXPERTS if getattr(peft_config, name, None)]:
        warnings.warn(f"The experts are not adapted, because peft cannot do that with {unfit[0]}.", stacklevel=2)
    else:
        vars(peft_config).update(vars(converted))
