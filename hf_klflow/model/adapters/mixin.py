"""The methods of a model that has loaded its adapters itself, rather than through a `PeftModel`."""

import contextlib
from typing import Any, Self

from safetensors import safe_open
from safetensors.torch import load_file
from torch import Tensor
from transformers.integrations import PeftAdapterMixin
from transformers.utils import ADAPTER_CONFIG_NAME, ADAPTER_SAFE_WEIGHTS_NAME

from hf_klflow.common.extras import require
from hf_klflow.common.upstream import forget_renamings, optional_file
from hf_klflow.model.adapters.merging import refuse_unmerged
from hf_klflow.model.adapters.storing import loading_adapter
from hf_klflow.model.storage.files import Source, hub_options, refuse_random_weights

_DORA = "lora_magnitude_vector"


def _renamed_weights(path: str) -> dict[str, Tensor] | None:
    """A DoRA adapter's weights. peft saves the magnitudes under a shorter name than transformers looks for."""
    with safe_open(path, "pt") as weights:
        if not any(key.endswith(_DORA) for key in list(weights.keys())):
            return None
    return {key + ".weight" * key.endswith(_DORA): tensor for key, tensor in load_file(path).items()}


class AdapterMixin(PeftAdapterMixin):
    peft_tuner: Any  # the object with which peft added the last adapter
    # These work as they are, since the settings follow peft's layers.
    disable_adapters = PeftAdapterMixin.disable_adapters
    delete_adapter = PeftAdapterMixin.delete_adapter

    def load_adapter(
        self, peft_model_id: Source | None = None, adapter_name: str | None = None, *args: object, **kwargs: Any
    ) -> Any:
        """As for any model. The adapter's own layout and generation settings come with it."""
        source = peft_model_id
        options = hub_options({**kwargs, **(kwargs.get("adapter_kwargs") or {})})
        with loading_adapter(self, source, options, adapter_name or "default") if source else contextlib.nullcontext():
            stored = source and kwargs.get("adapter_state_dict") is None
            if source and stored and optional_file(source, ADAPTER_CONFIG_NAME, **options):
                if not (weights := optional_file(source, ADAPTER_SAFE_WEIGHTS_NAME, **options)):
                    raise OSError(
                        f"{source} has no {ADAPTER_SAFE_WEIGHTS_NAME}. A pickle such as adapter_model.bin is not "
                        "read: KL-Flow loads only safetensors files."
                    )
                kwargs["adapter_state_dict"] = _renamed_weights(weights)
            info = super().load_adapter(source, adapter_name, *args, **{**kwargs, "ignore_mismatched_sizes": True})
            forget_renamings(self)
            refuse_random_weights(info.to_dict(), source, kwargs.get("ignore_mismatched_sizes"))
        return info

    def set_adapter(self, adapter_name: list[str] | str) -> None:
        """As for any model. The adapter's layout, generation settings and prior become the model's."""
        names = {adapter_name} if isinstance(adapter_name, str) else set(adapter_name)
        if not names <= set(getattr(self, "peft_config", ())):
            super().set_adapter(adapter_name)  # for its usual error
        # transformers fails unless all adapters have the same `modules_to_save`, and only a distilled one has ours.
        require("peft.functional", "peft").set_adapter(self, adapter_name)

    def enable_adapters(self) -> None:
        """Undoes `disable_adapters`."""
        super().enable_adapters()
        self.peft_tuner.enable_adapter_layers()  # transformers leaves the modules that an adapter holds whole disabled

    def merge_and_unload(self, *args: object, **kwargs: object) -> Self:
        """As for a `PeftModel`: adds the adapter to the weights, and removes it. A model without one stays as it is."""
        refuse_unmerged(self, "merged")
        if not hasattr(self, "peft_config"):
            return self
        self.peft_tuner.active_adapter = self.active_adapters()
        return self.peft_tuner.merge_and_unload(*args, **kwargs)

    def unload(self) -> Self:
        """As for a `PeftModel`: removes the adapters, and leaves the base model."""
        return self.peft_tuner.unload() if hasattr(self, "peft_config") else self
