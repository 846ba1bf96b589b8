import pytest
from datasets import Dataset
from kit import STORIES, make_trainer
from parents import tiny_parent
from peft import LoraConfig, PeftModel
from transformers import AutoModel, AutoModelForCausalLM, pipeline

from hf_klflow import KLFlowModel, KLFlowPipeline

PAIRS = Dataset.from_dict({"prompt": [text[:15] for text in STORIES], "completion": [text[15:30] for text in STORIES]})
QUICK = {"seed": 0, "max_new_tokens": 4}


@pytest.mark.parametrize("family", ["gpt2", "bert"])
def test_adapter_on_a_parent_comes_back_from_the_hub_as_our_model(hub, tokenizer, tmp_path, family):
    for part in (tiny_parent(family), tokenizer):
        part.push_to_hub("owner/parent")
    tokenizer.model_max_length = 77  # by which the adapter's own is known
    lora = {"peft_config": LoraConfig(init_lora_weights=False)}
    trainer = make_trainer("owner/parent", tmp_path / "adapter", PAIRS, tokenizer, extra=lora, max_steps=1)
    trainer.train()
    revision = trainer.push_to_hub().oid
    expected = KLFlowPipeline(trainer.model.eval(), tokenizer)("Tom", **QUICK)
    assert b'"owner/parent"' in hub.files("owner/adapter")["adapter_config.json"]
    for task in ("kl-flow-generation", "text-generation"):
        pipe = pipeline(task, model="owner/adapter", revision=revision)
        assert pipe.tokenizer.model_max_length == 77 and pipe("Tom", **QUICK) == expected
    models = [kind.from_pretrained("owner/adapter") for kind in (AutoModel, AutoModelForCausalLM, KLFlowModel)]
    for model in (*models, PeftModel.from_pretrained(KLFlowModel.from_pretrained("owner/parent"), "owner/adapter")):
        assert model.log_unigram.equal(trainer.model.log_unigram) and model.log_unigram.any()
        assert KLFlowPipeline(model, tokenizer)("Tom", **QUICK) == expected
    revision = models[0].push_to_hub("owner/bare").oid  # without a tokenizer
    assert pipeline("text-generation", model="owner/bare", revision=revision)("Tom", **QUICK) == expected
