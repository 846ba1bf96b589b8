"""The model card that `KLFlowTrainer` writes. Names and prompts come from users, so they appear only as code."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from huggingface_hub import ModelCard, ModelCardData
from transformers import Trainer

from hf_klflow.generation.sequence_state import lane_count
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.bundled import ASSETS
from hf_klflow.model.configuration_klflow import TASK, KLFlowConfig
from hf_klflow.model.storage.cards import CARD, FROM_TRAINER
from hf_klflow.model.storage.saving import staged
from hf_klflow.text.layout import Layout
from hf_klflow.training.batches.tasks import TaskMix

CITATION = """@inproceedings{sevriugov2026logitkl,
  title     = {Logit-KL Flow Matching: Non-Autoregressive Text Generation via Sampling-Hybrid Inference},
  author    = {Sevriugov, Egor and Dragunov, Nikita and Razzhigaev, Anton and Kuznetsov, Andrey and Oseledets, Ivan},
  booktitle = {International Conference on Learning Representations},
  year      = {2026}
}"""
_MODEL = (
    "num_hidden_layers",
    "hidden_size",
    "vocab_size",
    "max_position_embeddings",
    "denoiser",
    "self_conditioning",
    "time_schedule",
    "blank_share",
)
_TRAINING = (
    "tasks",
    "lanes",
    "optim",
    "learning_rate",
    "per_device_train_batch_size",
    "gradient_accumulation_steps",
    "world_size",
    "bf16",
    "seed",
)
_MEASURES = ("_loss", "_nll_bound", "_tokens_per_call", "_tokens_per_call_sampled")
_SHARES = ("masked_share", "prompt_dropout")
_TASKS = {
    "continue": "continue text",
    "answer": "answer prompts",
    "spans": "fill gaps in text",
    "lines": "fill in whole lines",
    "cursor": "fill a gap wherever the cursor is",
}
_BY_THE_FLOW = "It writes all tokens at once, by following a KL geodesic from noise to text."
_HOW = {
    "lanes": "It writes several tokens a step, in lanes that each run from left to right.",
    "confident": "It writes several tokens a step, the surest first, in the order of masked diffusion.",
}


class Names(NamedTuple):
    """What the caller knows of the model, the one it started from, and the data."""

    model: str | None
    base: str | None
    data: str | list[str] | None


def as_code(value: object) -> str:
    """A code span that nothing in `value` can end."""
    text = " ".join((f"{value:.5g}" if isinstance(value, float) else str(getattr(value, "value", value))).split())
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if len(fence) > 1 else f"`{text}`"


def as_table(heading: str, values: Mapping[str, object]) -> str:
    cells = ([as_code(cell).replace("|", "\\|") for cell in row] for row in values.items())
    rows = (f"| {name} | {value} |" for name, value in cells)
    return "\n".join([f"| {heading} | value |", "| --- | --- |", *rows])


def is_hub_name(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.-]*/[\w.-]+", name)) and not Path(name).exists()


def shown_name(name: str) -> str:
    """A path of this machine says nothing to others, so a folder goes by its last part."""
    if Path(name).parent == ASSETS:
        return f"hf_klflow's bundled model {as_code(Path(name).name)}"
    return as_code(name if is_hub_name(name) else Path(name).name)


def _origin(trainer: Trainer, tasks: TaskMix | None, base: str, data: str | list[str] | None) -> str:
    parent = trainer.model.config.parent or {}
    lines = [
        f"Base model: {shown_name(base) if base else 'an unnamed one' if parent else 'none, trained from nothing'}"
    ]
    if parent:
        name = shown_name(parent["name"]) + ", " if parent["name"] else ""
        licence = (
            f"the licence {as_code(parent['license'])}" if parent["license"] else "a licence that it does not state"
        )
        lines.append(f"Converted from: {name}a {parent['kind']} language model under {licence}")
    names = [data] if isinstance(data, str) else data or ()
    size = f" ({len(trainer.train_dataset):,} examples)" if hasattr(trainer.train_dataset, "__len__") else ""
    lines.append(f"Data: {', '.join(map(as_code, names)) or 'not named'}{size}")
    learnt = [_TASKS[name] for name in tasks.weights] if tasks else ["write the labelled tokens of ready-made ids"]
    if tasks and tasks.layout.chat and "answer" in tasks.weights:
        learnt[learnt.index(_TASKS["answer"])] = "answer in chats"
    return "\n".join(f"- {line}." for line in [*lines, f"Task: {'; '.join(learnt)}"])


def _usage(config: KLFlowConfig, source: str, adapter: bool, prompt: str | None) -> str:
    layout = Layout.of(config)
    trust = "" if adapter else "; without the package, pass trust_remote_code=True"
    lines = [f"import hf_klflow  # registers the task{trust}", "from transformers import pipeline", ""]
    lines.append(f'pipe = pipeline("{TASK}", model={source!r})')
    call = f"{prompt or 'Hello'!r}, return_full_text=False" if layout.answer_tokens else repr(prompt or "")
    if not layout.cached_gaps:
        lines.append(f'print(pipe({call}, min_new_tokens=1, seed=0)[0]["generated_text"])')
    if layout.gap_tokens:
        lines.append('print(pipe("It was <mask>.", seed=0)[0]["fills"])')
    return "\n".join(lines)


def _usage_with_ids(source: str) -> str:
    return f"""import torch
from hf_klflow import KLFlowModel

model = KLFlowModel.from_pretrained({source!r})  # it was trained on token ids, and has no tokenizer
print(model.generate(torch.tensor([[1]]), max_new_tokens=16, seed=0))"""


def _decoding(saved: KLFlowGenerationConfig, layout: Layout) -> dict[str, object]:
    """The settings that the saved sampler uses."""
    pace: dict[str, object]
    if saved.sampler == "lanes":
        pace = {"tokens_per_step": lane_count(layout, saved), "lane_tokens": saved.lane_tokens or layout.lane_tokens}
    else:
        name = "tokens_per_step" if saved.tokens_per_step else "num_inference_steps"
        pace = {name: getattr(saved, name), "switch_time": saved.switch_time if saved.sampler == "hybrid" else None}
        pace["confidence_threshold"] = saved.confidence_threshold if saved.sampler == "confident" else None
    settings = {"sampler": saved.sampler, **pace, "temperature": saved.temperature, "top_k": saved.top_k}
    return {name: value for name, value in settings.items() if value is not None}


def results_of(trainer: Trainer) -> tuple[int, dict[str, float]]:
    """The step that the weights are from, and what was measured of them."""
    state = trainer.state
    went_back = trainer.args.load_best_model_at_end and state.best_model_checkpoint and not trainer.is_in_train
    step = state.best_global_step if went_back else state.global_step
    history = [entry for entry in state.log_history if entry.get("step") == step]
    return step, {k: v for entry in history for k, v in entry.items() if k.endswith(_MEASURES)}


def write_model_card(
    trainer: Trainer, tasks: TaskMix | None, names: Names, tags: str | list[str] | None, **metadata: object
) -> None:
    model = trainer.model
    args = trainer.args
    folder = Path(args.output_dir)
    adapter = hasattr(model, "peft_config")
    parent = model.config.parent or {}
    base = model.config.name_or_path if names.base is None else names.base
    tags = [tags] if isinstance(tags, str) else tags or []
    data = ModelCardData(
        library_name="peft" if adapter else "transformers",
        pipeline_tag="text-generation",
        tags=sorted({"kl-flow", "non-autoregressive", FROM_TRAINER, *tags}),
        # The Hub refuses a card whose base model is not one of its repositories.
        base_model=next(filter(is_hub_name, (base, parent.get("name", ""))), None),
    )
    for name, value in metadata.items():
        data[name] = value
    inherited = getattr(model, "bundled_card", None)
    data.license = data.license or (ModelCard(inherited).data["license"] if inherited else parent.get("license"))
    step, results = results_of(trainer)
    settings = {name: getattr(model.config, name) for name in _MODEL} | {"parameters": model.num_parameters()}
    settings |= {name: getattr(args, name) for name in _TRAINING if getattr(args, name) is not None}
    settings |= {name: value for name in _SHARES if (value := getattr(Layout.of(model.config), name))}
    settings |= {"steps": step} | _decoding(model.generation_config, Layout.of(model.config))
    source = trainer.hub_model_id or args.hub_model_id or args.output_dir
    prompt = (args.sample_prompts or [None])[0]
    with_text = trainer.processing_class is not None
    usage = _usage(model.config, source, adapter, prompt) if with_text else _usage_with_ids(source)
    method = _HOW.get(model.generation_config.sampler, _BY_THE_FLOW)
    if Layout.of(model.config).cached_gaps:
        method = "It reads the text on both sides of a gap once, and then writes the fill from left to right."
    loss = "the denoising loss"
    if model.config.distilled and model.generation_config.sampler == "jump":
        method += " It was distilled from its own many-step sampler, to do so in a few network calls."
        loss += " or, in distillation, the divergence from the teacher,"
    text = f"""---
{data.to_yaml()}
---

# {as_code(names.model or folder.name)}

{"An adapter for a" if adapter else "A"} KL-Flow language model, trained with hf_klflow.
{method}

{_origin(trainer, tasks, base, names.data)}

## Use

```python
{usage}
```

## Settings

{as_table("setting", settings)}

## Results

{as_table("measure", results) if results else "None were logged."}

A loss is {loss} in nats per generated token. It compares only runs with the same tokenizer, tasks and
time range. `nll_bound` bounds the negative log-likelihood, in nats per token.

## Citation

```bibtex
{CITATION}
```
"""
    with staged(folder) as new:
        ModelCard(text).save(new / CARD)
