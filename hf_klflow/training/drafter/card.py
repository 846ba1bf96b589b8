"""The model card of a drafter. Names come from users, so they appear only as code."""

from pathlib import Path

from huggingface_hub import ModelCard, ModelCardData
from transformers import Trainer

from hf_klflow.model.storage.cards import CARD, FROM_TRAINER
from hf_klflow.model.storage.saving import staged
from hf_klflow.training.drafter.evaluation import DRAFT_TOKENS
from hf_klflow.training.reports.model_card import Names, as_code, as_table, is_hub_name, results_of, shown_name

_MODEL = ("hidden_size", "parent_layers", "shortlist_size", "num_flow_steps")
_TRAINING = ("optim", "learning_rate", "per_device_train_batch_size", "gradient_accumulation_steps", "world_size")


def write_drafter_card(
    trainer: Trainer, folder: Path, names: Names, tags: str | list[str] | None = None, **metadata: object
) -> None:
    config = trainer.model.config
    args = trainer.args
    parent = config.parent_name or ""
    tags = [tags] if isinstance(tags, str) else tags or []
    data = ModelCardData(
        library_name="hf_klflow",
        tags=sorted({"kl-flow", "speculative-decoding", FROM_TRAINER, *tags}),
        base_model=parent if is_hub_name(parent) else None,
    )
    for name, value in metadata.items():
        data[name] = value
    step, results = results_of(trainer)
    settings = {name: value for name in _MODEL if (value := getattr(config, name)) is not None}
    settings |= {"parameters": trainer.model.num_parameters(), "steps": step, "passes": trainer.replay.passes}
    settings |= {name: getattr(args, name) for name in _TRAINING}
    settings |= {"max_new_tokens": trainer.writer.max_new_tokens, "temperature": trainer.temperature}
    source = trainer.hub_model_id or args.hub_model_id or str(folder)
    data_names = [names.data] if isinstance(names.data, str) else names.data or ()
    named = ", ".join(map(as_code, data_names)) or "not named"
    held_out = len(trainer.eval_dataset or ())
    text = f"""---
{data.to_yaml()}
---

# {as_code(names.model or folder.name)}

A drafter for {shown_name(parent) if parent else "a model without a name"}, trained with hf_klflow.
It guesses that model's next tokens, and the model checks them in one call. The text stays the model's own.
It learnt from the model's answers to {len(trainer.prompts):,} prompts ({named}).

## Use

```python
from hf_klflow import KLFlowDrafter
from transformers import AutoModelForCausalLM, AutoTokenizer

drafter = KLFlowDrafter.from_pretrained({source!r})
parent = AutoModelForCausalLM.from_pretrained(drafter.config.parent_name)
tokenizer = AutoTokenizer.from_pretrained(drafter.config.parent_name)
inputs = tokenizer("The sky is", return_tensors="pt")
print(tokenizer.decode(parent.generate(**inputs, max_new_tokens=20, custom_generate=drafter.speculate)[0]))
```

## Settings

{as_table("setting", settings)}

## Results

{as_table("measure", results) if results else "None were logged."}

`tokens_per_call` is the tokens for each call of the parent on {held_out:,} held-out prompts, with drafts of
{DRAFT_TOKENS} tokens: greedy, and sampled at the temperature above.
"""
    with staged(folder) as new:
        ModelCard(text).save(new / CARD)
