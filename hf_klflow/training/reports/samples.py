"""Sample text during training."""

import json
import sys
from pathlib import Path

from tqdm.auto import tqdm
from transformers import TrainerCallback, TrainerControl, TrainerState

from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.training.arguments import KLFlowTrainingArguments
from hf_klflow.training.loop.checkpoints import SAMPLES_FILE


class SampleLogger(TrainerCallback):
    """Prints samples to standard error and appends them to `samples.jsonl`. One seed shows what training changed."""

    def on_step_end(
        self,
        args: KLFlowTrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        model: KLFlowModel,
        **kwargs: object,
    ) -> None:
        if state.global_step % args.sample_steps:
            return
        prompts = args.sample_prompts or [""]
        model.eval()  # every process generates, since sharded weights need them all
        device = None if hasattr(model, "hf_device_map") else model.device
        pipe = KLFlowPipeline(model, kwargs["processing_class"], device=device, fast_path=False)
        results = pipe(prompts, seed=args.seed, batch_size=len(prompts), truncation=True)
        model.train()
        if not state.is_world_process_zero:
            return
        with open(Path(args.output_dir) / SAMPLES_FILE, "a", encoding="utf-8") as file:
            for prompt, result in zip(prompts, results, strict=True):
                record = {"step": state.global_step, "prompt": prompt, "text": result[0]["generated_text"]}
                file.write(json.dumps(record, ensure_ascii=False) + "\n")
                tqdm.write(f"Sample at step {state.global_step}: {record['text']!r}", file=sys.stderr)
