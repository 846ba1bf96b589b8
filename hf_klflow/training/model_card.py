"""The model card that `KLFlowTrainer` writes. Names and prompts come from users, so they appear only as code."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCard, ModelCardData
from transformers import Trainer

from hf_klflow.model.configuration_klflow import TASK
from hf_klflow.text.layout import Layout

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
    "optim",
    "learning_rate",
    "per_device_train_batch_size",
    "gradient_accumulation_steps",
    "world_size",
    "bf16",
    "seed",
)
_GENERATION = ("sampler", "num_inference_steps", "switch_time", "temperature", "top_k")


def _code(value: object) -> str:
    """A code span that nothing in `value` can end."""
    text = " ".join((f"{value:.5g}" if isinstance(value, float) else str(getattr(value, "value", value))).split())
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}" if len(fence) > 1 else f"`{text}`"


def _table(heading: str, values: Mapping[str, object]) -> str:
    cells = ([_code(cell).replace("|", "\\|") for cell in row] for row in values.items())
    rows = (f"| {name} | {value} |" for name, value in cells)
    return "\n".join([f"| {heading} | value |", "| --- | --- |", *rows])


def _usage(layout: Layout, source: str, adapter: bool) -> str:
    trust = "" if adapter else "; without the package, pass trust_remote_code=True"
    lines = [f"import hf_klflow  # registers the task{trust}", "from transformers import pipeline", ""]
    lines.append(f'pipe = pipeline("{TASK}", model={source!r})')
    call = '"Hello", return_full_text=False' if layout.answer_tokens else '""'
    lines.append(f'print(pipe({call}, seed=0)[0]["generated_text"])')
    if layout.gap_tokens:
        lines.append('print(pipe("It was <mask>.", seed=0)[0]["fills"])')
    return "\n".join(lines)


def write_model_card(trainer: Trainer, model_name: str | None, **metadata: Any) -> None:
    model, args = trainer.model, trainer.args
    folder, adapter = Path(args.output_dir), hasattr(model, "peft_config")
    base = metadata.pop("base_model") or model.config.name_or_path
    tags = metadata.pop("tags") or []
    data = ModelCardData(
        library_name="peft" if adapter else "transformers",
        pipeline_tag="text-generation",
        tags=sorted(
            {"kl-flow", "non-autoregressive", "generated_from_trainer", *([tags] if isinstance(tags, str) else tags)}
        ),
        # The Hub refuses a card whose base model is not one of its repositories.
        base_model=base if re.fullmatch(r"\w[\w.-]*/[\w.-]+", base) and not Path(base).exists() else None,
        **metadata,
    )
    history = [entry for entry in trainer.state.log_history if entry.get("step") == trainer.state.global_step]
    results = {k: v for entry in history for k, v in entry.items() if k.endswith(("_loss", "_nll_bound"))}
    settings = {name: getattr(model.config, name) for name in _MODEL} | {"parameters": model.num_parameters()}
    settings |= {name: getattr(args, name) for name in _TRAINING if getattr(args, name) is not None}
    settings |= {"steps": trainer.state.global_step} | {
        name: getattr(model.generation_config, name) for name in _GENERATION
    }
    usage = _usage(Layout.of(model.config), trainer.hub_model_id or args.hub_model_id or args.output_dir, adapter)
    text = f"""---
{data.to_yaml()}
---

# {_code(model_name or folder.name)}

{"An adapter for a" if adapter else "A"} KL-Flow language model, trained with hf_klflow. It writes all tokens at once,
by following a KL geodesic from noise to text.

## Use

```python
{usage}
```

## Settings

{_table("setting", settings)}

## Results

{_table("measure", results) if results else "None were logged."}

A loss is the denoising loss in nats per generated token. It compares only runs with the same tokenizer, tasks and
time range. `nll_bound` bounds the negative log-likelihood, in nats per token.

## Citation

```bibtex
{CITATION}
```
"""
    ModelCard(text).save(folder / "README.md")
