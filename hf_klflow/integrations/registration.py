"""What `import hf_klflow` tells transformers and peft."""

from transformers import AutoConfig, AutoModel, AutoModelForCausalLM
from transformers.pipelines import PIPELINE_REGISTRY
from transformers.utils import is_peft_available

from hf_klflow.common import upstream
from hf_klflow.model.adapters import patches
from hf_klflow.model.adapters.files import tokenizer_source
from hf_klflow.model.bundled import BUNDLED, DEFAULT, refuse_short_name
from hf_klflow.model.configuration_klflow import TASK, KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.pipeline import KLFlowPipeline

_MATRICES = {"q_proj", "k_proj", "v_proj", "o_proj", "up_proj", "down_proj"}


def register() -> None:
    AutoConfig.register(KLFlowConfig.model_type, KLFlowConfig, exist_ok=True)
    for auto_class in (AutoModel, AutoModelForCausalLM):
        auto_class.register(KLFlowConfig, KLFlowModel, exist_ok=True)
    default = BUNDLED[DEFAULT]
    PIPELINE_REGISTRY.register_pipeline(TASK, KLFlowPipeline, KLFlowModel, {"model": (default, "main")}, "text")
    upstream.forget_registration(KLFlowPipeline)
    upstream.accept_default_model(default)
    upstream.check_names(refuse_short_name)
    upstream.share_text_generation(KLFlowConfig.model_type, KLFlowPipeline)
    if is_peft_available():
        _register_with_peft()


def _register_with_peft() -> None:
    from peft import IA3Model, LoraModel, PeftModel
    from peft.tuners.tuners_utils import BaseTuner
    from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING as targets

    # Our blocks' matrices, and whatever peft would choose in a parent. RWKV's "output" is a whole block in BERT.
    targets[KLFlowConfig.model_type] = sorted(_MATRICES.union(*targets.values()) - {"output"})
    upstream.keep_adapters_names(patches.is_ours, patches.config_of)
    upstream.redirect_tokenizers(KLFlowConfig.model_type, tokenizer_source)

    def holds_ours(model: object) -> bool:
        model = model.base_model if isinstance(model, PeftModel) else model
        return isinstance(model.model if isinstance(model, BaseTuner) else model, KLFlowModel)

    upstream.extend_peft(
        PeftModel, lambda model: isinstance(model, KLFlowModel), from_pretrained=patches.wrap_with_room
    )
    upstream.extend_peft(
        PeftModel, holds_ours, load_adapter=patches.load_with_settings, save_pretrained=patches.save_with_settings
    )
    upstream.extend_peft(
        BaseTuner,
        holds_ours,
        inject_adapter=patches.inject_with_experts,
        set_adapter=patches.switch_with_settings,
        disable_adapter_layers=patches.switch_with_settings,
        enable_adapter_layers=patches.switch_with_settings,
        delete_adapter=patches.delete_with_settings,
        unload=patches.unload_with_settings,
        merge_and_unload=patches.merge_with_settings,
    )
    for tuner in (LoraModel, IA3Model):
        upstream.extend_peft(tuner, holds_ours, add_weighted_adapter=patches.combine_with_settings)
