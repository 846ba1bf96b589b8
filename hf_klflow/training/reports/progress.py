"""Progress on standard error: one bar with the loss and the time left, or a line now and then for a log file."""

import sys
import time

from tqdm import tqdm
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

_BAR = "{percentage:3.0f}% |{bar}| step {n}/{total}{postfix}, {remaining} left"
_SHOWN = {
    "loss": "loss {:.3f}",
    "tokens_per_second": "{:,.0f} tokens/s",
    "peak_memory_gb": "{:.1f} GB",
    "peak_flops_share": "{:.0%} of peak FLOPs",
    "eval_loss": "validation loss {:.3f}",
    "eval_nll_bound": "bound {:.3f}",
    "eval_tokens_per_call": "tokens a call {:.3f}",
    "eval_tokens_per_call_sampled": "when sampled {:.3f}",
}


class Progress(TrainerCallback):
    def __init__(self) -> None:
        self.bar: tqdm | None = None
        self.shown: dict[str, str] = {}
        self.began: tuple[int, float] | None = None

    def on_train_begin(self, args: TrainingArguments, state: TrainerState, *_: object, **__: object) -> None:
        if state.is_world_process_zero:
            self.began = state.global_step, time.monotonic()
            if not args.disable_tqdm:
                size = {"initial": state.global_step, "total": state.max_steps, "dynamic_ncols": True}
                self.bar = tqdm(bar_format=_BAR, file=sys.stderr, smoothing=0.05, **size)

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **__: object) -> None:
        if state.global_step == state.max_steps and args.logging_strategy == "steps":
            control.should_log = True  # a short run would otherwise show only its first loss
        if self.bar is not None:
            self.bar.update()

    def on_log(
        self, args: TrainingArguments, state: TrainerState, *_: object, logs: dict[str, float], **__: object
    ) -> None:
        news = {name: text.format(logs[name]) for name, text in _SHOWN.items() if name in logs}
        self.shown |= news
        if self.bar is not None:
            self.bar.set_postfix_str(", ".join(self.shown.values()))
        elif news and self.began:
            (first, start) = self.began
            step = state.global_step
            left = tqdm.format_interval((time.monotonic() - start) / max(1, step - first) * (state.max_steps - step))
            print(f"step {step}/{state.max_steps}, {', '.join(news.values())}, {left} left", file=sys.stderr)

    def on_train_end(self, *_: object, **__: object) -> None:
        self.close()

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.bar = self.began = None
