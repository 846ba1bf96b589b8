"""What a call brings besides its settings: code that changes logits, code that ends a text, and who watches."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from transformers import CompileConfig
from transformers.generation import BaseStreamer

from hf_klflow.generation.call_settings import CallSettings, stop_strings
from hf_klflow.generation.processors import Processor, history_processors
from hf_klflow.text.codec import TextCodec

Criterion = Callable[[Tensor, Tensor | None], Tensor | bool]
Stop = Callable[[list[int], list[int]], bool]  # of the prompt's tokens and the new ones


@dataclass
class CallOptions:
    """Processors and criteria are called as in transformers, but on one sequence at a time."""

    streamer: BaseStreamer | None = None
    progress_bar: bool = False
    logits_processor: Sequence[Processor] | None = None
    stopping_criteria: Sequence[Criterion] | None = None
    codec: TextCodec | None = None
    compile_config: CompileConfig | None = None
    with_drafter: Callable[..., Any] | None = None  # from the usual decoder and the requests to one with a drafter
    started: float = field(default_factory=time.monotonic)

    def processors(self, settings: CallSettings) -> list[Processor]:
        return [*history_processors(settings), *(self.logits_processor or ())]

    def stop(self, settings: CallSettings, device: torch.device) -> Stop | None:
        """Whether a text ends with its latest token."""
        strings = stop_strings(settings)
        codec = self.codec
        criteria = self.stopping_criteria or ()
        if strings and codec is None:
            raise ValueError("stop_strings needs the tokenizer: pass tokenizer=... to generate, or use the pipeline.")
        reach = max((len(text.encode()) for text in strings), default=0) + 1  # a token has at least one byte

        def stops(prompt: list[int], new: list[int]) -> bool:
            tail = codec.decode_inner(new[-reach:], special=True) if codec and strings else ""
            if any(text in tail for text in strings):
                return True
            ids = torch.tensor([prompt + new] if criteria else [], dtype=torch.long, device=device)
            return any(bool(torch.as_tensor(criterion(ids, None)).any()) for criterion in criteria)

        return stops if strings or criteria else None

    def out_of_time(self, settings: CallSettings) -> bool:
        return settings.max_time is not None and time.monotonic() - self.started > settings.max_time
