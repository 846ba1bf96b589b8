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
from hf_klflow.model.storage.cards import hand_down_card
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
    upstream.before_upload(lambda owner, folder: hand_down_card(getattr(owner, "model", owner), folder))
    if is_peft_available():
        _register_with_peft()


def _register_with_peft() -> None:
    from peft.utils import TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING as targets

    # Our blocks' matrices, and whatever peft would choose in a parent. RWKV's "output" is a whole block in BERT.
    targets[KLFlowConfig.model_type] = sorted(_MATRICES.union(*targets.values()) - {"output"})
    upstream.keep_adapters_names(patches.is_ours, patches.config_of)
    upstream.redirect_tokenizers(KLFlowConfig.model_type, tokenizer_source)
    patches.patch_peft()
