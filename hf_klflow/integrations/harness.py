"""The model "klflow" of lm-evaluation-harness. `python -m hf_klflow.integrations.harness` is `lm_eval` with it."""

import itertools
import logging
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import lm_eval.models  # noqa: F401  # the harness registers its own models only while it knows of no other
import torch
from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from lm_eval.models.utils import handle_stop_sequences, normalize_gen_kwargs, postprocess_generated_text
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window
from tqdm.auto import tqdm
from transformers import AutoTokenizer, PreTrainedTokenizerBase

from hf_klflow.common.checks import check_integer
from hf_klflow.common.hardware import default_device
from hf_klflow.generation.controls import Controls
from hf_klflow.generation.outputs import Request
from hf_klflow.integrations.scoring import Pair, Scorer
from hf_klflow.model.adapters import tokenizer_source
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.model.files import hub_options
from hf_klflow.model.generating import resolve_settings
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.text.codec import CHAT_TEMPLATE, check_tokenizer, end_token

__all__ = ["KLFlowLM"]
logger = logging.getLogger("lm_eval.models.klflow")
Result = TypeVar("Result")
MAX_GEN_TOKS = 256  # the harness's default


@register_model("klflow")
class KLFlowLM(TemplateLM):
    """A KL-Flow model, an adapter, or a language model that is converted as it loads.

    Args:
        pretrained: A model, a folder, a Hub name, "bundled" or "bundled-lanes".
        tokenizer: By default the model's.
        num_draws: Where a likelihood is a bound, the draws that estimate it.
        seed: Fixes the noise of the bound, and of tasks that sample.
        settings: Any generation setting. They choose what is scored too. Lanes default to `tokens_per_step=1`.
    """

    def __init__(
        self,
        pretrained: str | os.PathLike[str] | KLFlowModel,
        tokenizer: str | PreTrainedTokenizerBase | None = None,
        *,
        revision: str | None = None,
        dtype: str = "auto",
        device: str | None = None,
        batch_size: int | str = 8,
        num_draws: int = 16,
        seed: int = 0,
        **settings: object,
    ) -> None:
        super().__init__()
        self.batch_size = int(batch_size) if str(batch_size).isdigit() else 0
        if not self.batch_size:
            raise ValueError(f"batch_size must be a positive number, but is {batch_size!r}.")
        check_integer("num_draws", num_draws, 1)
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise ValueError("The model klflow runs in one process. Start it without accelerate or torchrun.")
        options = hub_options({"revision": revision})
        if isinstance(pretrained, str | os.PathLike):
            name = BUNDLED.get(str(pretrained), str(pretrained))
            self.model = KLFlowModel.from_pretrained(name, dtype=dtype, **options).to(_usable(device))
        else:
            self.model, name = pretrained.eval(), pretrained.name_or_path
        if tokenizer is None or isinstance(tokenizer, str):
            name, options = tokenizer_source(tokenizer or name, {} if tokenizer else options)
            tokenizer = AutoTokenizer.from_pretrained(name, **options)
        check_tokenizer(tokenizer, self.model.config)
        if resolve_settings(self.model, None, settings).sampler == "lanes":
            settings.setdefault("tokens_per_step", 1)
        self.tokenizer: PreTrainedTokenizerBase = tokenizer
        self._device = self.model.device
        self.scorer = Scorer(self.model, tokenizer, settings, num_draws, seed)
        self.layout = self.scorer.layout
        if not self.scorer.exact:
            logger.warning("With these settings log-likelihoods are lower bounds, and perplexities upper bounds.")

    def get_model_info(self) -> dict[str, object]:
        """Goes into the "config" of the results."""
        kind = "exact" if self.scorer.exact else "bound"
        return {"likelihood": kind, "sampler": self.scorer.settings.sampler, "lanes": self.scorer.lanes}

    @property
    def eot_token_id(self) -> int | None:
        return end_token(self.tokenizer)

    @property
    def prefix_token_id(self) -> int:
        tokens = (self.layout.start_token_id, self.tokenizer.bos_token_id, self.eot_token_id, *self.layout.started([]))
        if (first := next((token for token in tokens if token is not None), None)) is None:
            raise ValueError("Text without a context needs a start or an end token, and the tokenizer has neither.")
        return first

    @property
    def tokenizer_name(self) -> str:
        return self.tokenizer.name_or_path.replace("/", "__")

    def chat_template(self, chat_template: bool | str = False) -> str | None:
        if not chat_template:
            return None
        if not self.tokenizer.chat_template and not self.layout.chat:
            raise ValueError("This model has no chat template. Leave out apply_chat_template.")
        return self.tokenizer.get_chat_template() if self.tokenizer.chat_template else CHAT_TEMPLATE

    def apply_chat_template(self, chat_history: list[dict[str, str]], add_generation_prompt: bool = True) -> str:
        return self.tokenizer.apply_chat_template(
            chat_history,
            chat_template=self.chat_template(True),
            tokenize=False,
            add_generation_prompt=add_generation_prompt,
            continue_final_message=not add_generation_prompt,
        )

    def tok_encode(self, string: str, add_special_tokens: bool | None = None, **kwargs: object) -> list[int]:
        """As in the pipeline, only a causal model that is not yet trained gets its tokenizer's special tokens."""
        if add_special_tokens is None:
            as_parent = not self.layout.trained and self.layout.start_token_id is None
            begun = self.tokenizer.bos_token and string.startswith(self.tokenizer.bos_token)
            add_special_tokens = as_parent and not begun
        return self.tokenizer.encode(string, add_special_tokens=add_special_tokens, verbose=False)

    def _in_batches(self, work: Callable[[list[Pair]], list[Result]], pairs: list[Pair], quiet: bool) -> list[Result]:
        """The longest come first, so that batches need little padding, and memory runs out early or never."""
        order = sorted(range(len(pairs)), key=lambda index: -sum(map(len, pairs[index])))
        results: dict[int, Result] = {}
        for start in tqdm(range(0, len(order), self.batch_size), "Scoring", unit="batch", disable=quiet):
            chunk = order[start : start + self.batch_size]
            results.update(zip(chunk, work([pairs[index] for index in chunk]), strict=True))
        return [results[index] for index in range(len(pairs))]

    def _loglikelihood_tokens(
        self, requests: list[tuple[tuple[str, str], list[int], list[int]]], disable_tqdm: bool = False
    ) -> list[tuple[float, bool]]:
        pairs = [(context or [self.prefix_token_id], target) for _, context, target in requests]
        results = self._in_batches(self.scorer.score, pairs, disable_tqdm)
        for (texts, _, _), result in zip(requests, results, strict=True):
            self.cache_hook.add_partial("loglikelihood", texts, result)
        return results

    def _windows(self, text: str) -> list[Pair]:
        tokens, first = self.tok_encode(text), self.prefix_token_id
        if not self.scorer.left_to_right:  # its blocks move along the text by themselves
            return [([first], tokens)]
        room = self.layout.length - (self.layout.start_token_id is not None)  # every window opens with that token
        return [make_disjoint_window(window) for window in get_rolling_token_windows(tokens, first, room, 1)]

    def loglikelihood_rolling(self, requests: Sequence[Instance], disable_tqdm: bool = False) -> list[float]:
        texts = [self._windows(request.args[0]) for request in requests]
        values = iter(self._in_batches(self.scorer.log_likelihoods, [*itertools.chain(*texts)], disable_tqdm))
        results = [sum(itertools.islice(values, len(windows)), 0.0) for windows in texts]
        for request, result in zip(requests, results, strict=True):
            self.cache_hook.add_partial("loglikelihood_rolling", request.args, result)
        return results

    def _generate(self, contexts: dict[int, str], asked: dict[str, object]) -> list[str]:
        given = dict(normalize_gen_kwargs(asked, self.scorer.settings.max_new_tokens or MAX_GEN_TOKS))
        until = [stop for stop in handle_stop_sequences(given.pop("until"), self.tokenizer.eos_token) if stop]
        given |= {"max_new_tokens": given.pop("max_gen_toks"), "stop_strings": until, "num_return_sequences": 1}
        settings = resolve_settings(self.model, self.scorer.settings, given)
        if settings.eos_token_id is None:
            settings.eos_token_id = self.tokenizer.eos_token_id
        room = self.layout.length - settings.max_new_tokens  # where it can, the harness keeps room for the answer
        keep = room if self.scorer.left_to_right and room > 0 else 0
        requests = [
            Request([self.layout.truncated(self.tok_encode(context)[-keep:])], index)
            for index, context in contexts.items()
        ]
        seed = self.scorer.seed if settings.do_sample else None
        outputs = self.model._write(requests, settings, seed, Controls(codec=self.scorer.codec))
        return [postprocess_generated_text(self.scorer.codec.decode(out.parts[0]), until, None) for out in outputs]

    def generate_until(self, requests: Sequence[Instance], disable_tqdm: bool = False) -> list[str]:
        results: list[str] = []
        numbered = enumerate(tqdm(requests, "Generating", disable=disable_tqdm))
        for asked, alike in itertools.groupby(numbered, lambda entry: entry[1].args[1]):
            while contexts := {index: request.args[0] for index, request in itertools.islice(alike, self.batch_size)}:
                for context, text in zip(contexts.values(), self._generate(contexts, asked), strict=True):
                    self.cache_hook.add_partial("generate_until", (context, asked), text)
                    results.append(text)
        return results


def _usable(device: str | None) -> torch.device:
    """The harness's command asks for "cuda:0" by default, on any machine."""
    absent = device in ("cuda", "cuda:0") and not torch.cuda.is_available()
    return default_device() if device is None or absent else torch.device(device)


if __name__ == "__main__":
    from lm_eval.__main__ import cli_evaluate

    cli_evaluate()
