"""The model "klflow" of lm-evaluation-harness. `python -m hf_klflow.integrations.harness` is `lm_eval` with it."""

import functools
import itertools
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import lm_eval.models  # noqa: F401  # the harness registers its own models only while it knows of no other
from accelerate.utils import find_executable_batch_size
from lm_eval.api.instance import Instance
from lm_eval.api.model import TemplateLM
from lm_eval.api.registry import register_model
from lm_eval.models.utils import handle_stop_sequences, normalize_gen_kwargs, postprocess_generated_text
from lm_eval.utils import get_rolling_token_windows, make_disjoint_window
from tqdm.auto import tqdm
from transformers import AutoTokenizer, PreTrainedTokenizerBase

from hf_klflow.common.checks import check_integer
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.precedence import resolve_settings
from hf_klflow.generation.sequence_state import Request
from hf_klflow.integrations.harness_options import (
    CPU_BATCH_SIZE,
    generation_settings,
    is_automatic,
    logger,
    usable_device,
    with_max_length,
)
from hf_klflow.integrations.scoring import Pair, Scorer
from hf_klflow.model.adapters.files import tokenizer_source
from hf_klflow.model.bundled import BUNDLED
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.model.storage.files import hub_options
from hf_klflow.text.chat import CHAT_TEMPLATE
from hf_klflow.text.codec import check_tokenizer, end_token

__all__ = ["KLFlowLM"]
Item = TypeVar("Item")
Result = TypeVar("Result")
MAX_GEN_TOKS = 256  # the harness's default


@register_model("klflow")
class KLFlowLM(TemplateLM):
    """A KL-Flow model, an adapter, or a language model that is converted as it loads.

    Args:
        pretrained: A model, a folder, a Hub name, or a bundled model's name such as "bundled-lanes".
        tokenizer: By default the model's.
        batch_size: With "auto" it starts at `max_batch_size`, or at 8 on a CPU, and shrinks when memory runs out.
        max_length: The most tokens that the model sees at once.
        add_bos_token: Whether a text opens with that token. By default it opens as in the pipeline.
        chat_template_args: For the chat template, as is `enable_thinking`.
        think_end_token: A text or a token id. What is generated up to it is reasoning, and is dropped.
        num_draws: Where a likelihood is a bound, the draws that estimate it.
        seed: Fixes the noise of the bound, and of tasks that sample.
        settings: Options for the Hub, such as `subfolder`, and any generation setting. Those choose what is scored
            too. Lanes default to `tokens_per_step=1`.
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
        max_batch_size: int = 64,
        max_length: int | None = None,
        add_bos_token: bool | None = None,
        trust_remote_code: bool = False,
        chat_template_args: dict[str, object] | None = None,
        enable_thinking: bool | None = None,
        think_end_token: str | int | None = None,
        num_draws: int = 16,
        seed: int = 0,
        **settings: object,
    ) -> None:
        super().__init__()
        self.automatic = is_automatic(batch_size)
        check_integer("max_batch_size", max_batch_size, 1)
        check_integer("num_draws", num_draws, 1)
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise ValueError("The model klflow runs in one process. Start it without accelerate or torchrun.")
        options = hub_options({**settings, "revision": revision})
        settings = generation_settings({name: value for name, value in settings.items() if name not in options})
        trust = {"trust_remote_code": True} if trust_remote_code else {}
        if isinstance(pretrained, str | os.PathLike):
            name = BUNDLED.get(str(pretrained), str(pretrained))
            model = KLFlowModel.from_pretrained(name, dtype=dtype, **options, **trust).to(usable_device(device))
        else:
            model = pretrained.eval()
            name = pretrained.name_or_path
        self.model = model if max_length is None else with_max_length(model, max_length)
        if tokenizer is None or isinstance(tokenizer, str):
            if tokenizer:  # these two say where the model is
                options = {name: value for name, value in options.items() if name not in ("revision", "subfolder")}
            name, options = tokenizer_source(tokenizer or name, options)
            tokenizer = AutoTokenizer.from_pretrained(name, **options, **trust)
        check_tokenizer(tokenizer, self.model.config)
        if resolve_settings(self.model, settings).sampler == "lanes":
            settings.setdefault("tokens_per_step", 1)
        self.tokenizer: PreTrainedTokenizerBase = tokenizer
        self._device = self.model.device
        self.scorer = Scorer(self.model, tokenizer, settings, num_draws, seed)
        self.layout = self.scorer.layout
        self.opening = self._opening(add_bos_token)
        largest = min(max_batch_size, CPU_BATCH_SIZE) if self._device.type == "cpu" else max_batch_size
        self.batch_size = largest if self.automatic else int(batch_size)
        thinking = {} if enable_thinking is None else {"enable_thinking": enable_thinking}
        self.chat_template_args = {**(chat_template_args or {}), **thinking}
        if enable_thinking and think_end_token is None:
            raise ValueError("enable_thinking=True needs think_end_token, or the reasoning is taken for the answer.")
        if isinstance(think_end_token, int):
            think_end_token = self.scorer.codec.decode([think_end_token], special=True)
        self.think_end = think_end_token
        if not self.scorer.exact:
            logger.warning("With these settings log-likelihoods are lower bounds, and perplexities upper bounds.")

    def _opening(self, add_bos_token: bool | None) -> list[int]:
        """The tokens that encoding puts before a text. A model's own start token is added later, with its canvas."""
        if self.layout.start_token_id is not None:
            if add_bos_token is False:
                raise ValueError("add_bos_token=False cannot apply: this model opens every text with its start token.")
            return []
        if add_bos_token is None:  # as in the pipeline, a model that is not yet trained is prompted as its parent is
            return [] if self.layout.trained else self.scorer.codec.frame()[0]
        if add_bos_token and self.tokenizer.bos_token_id is None:
            raise ValueError("add_bos_token=True cannot apply: the tokenizer has no bos_token.")
        return [self.tokenizer.bos_token_id] if add_bos_token else []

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
            **self.chat_template_args,
        )

    def tok_encode(self, string: str, add_special_tokens: bool | None = None, **kwargs: object) -> list[int]:
        """No token closes the text, since the model is to go on with it."""
        tokens = self.scorer.codec.encode_all([string], markup=True)[0]
        opened = add_special_tokens is False or tokens[: len(self.opening)] == self.opening
        return tokens if opened else self.opening + tokens

    def _encode_pair(self, context: str, continuation: str) -> Pair:
        """The harness cuts the joint tokens at the context's length. Where a token spans the cut, that loses text."""
        codec = self.scorer.codec
        whole = self.tok_encode(context + continuation)
        stem = context.rstrip()  # white space at its end belongs to the next word, unless it has joined the last one
        given = self.tok_encode(stem)
        for start in (given, self.tok_encode(context)):
            if whole[: len(start)] == start:
                return start, whole[len(start) :]
        alone = codec.encode_inner([context[len(stem) :] + continuation], markup=True)[0]
        if codec.decode(given + alone) == codec.decode(whole):
            return given, alone
        # WordPiece would have begun another word, so the joined word is scored whole.
        shared = next(place for place, token in enumerate(given) if whole[place : place + 1] != [token])
        return whole[:shared], whole[shared:]

    def _batched(self, work: Callable[[list[Item]], list[Result]], items: list[Item], bar: tqdm) -> list[Result]:
        results: list[Result] = []

        def go_on(batch_size: int) -> None:
            while batch := items[len(results) : len(results) + batch_size]:
                results.extend(work(batch))
                bar.update(len(batch))

        if self.automatic:
            find_executable_batch_size(go_on, self.batch_size)()
        else:
            go_on(self.batch_size)
        return results

    def _in_batches(self, work: Callable[[list[Pair]], list[Result]], pairs: list[Pair], quiet: bool) -> list[Result]:
        """The longest come first, so that batches need little padding, and memory runs out early or never."""
        order = sorted(range(len(pairs)), key=lambda index: -sum(map(len, pairs[index])))
        with tqdm(desc="Scoring", total=len(pairs), disable=quiet) as bar:
            results = dict(zip(order, self._batched(work, [pairs[index] for index in order], bar), strict=True))
        return [results[index] for index in range(len(pairs))]

    def _loglikelihood_tokens(
        self, requests: list[tuple[tuple[str, str], list[int], list[int]]], disable_tqdm: bool = False
    ) -> list[tuple[float, bool]]:
        for (_, continuation), _, target in requests:
            if continuation and not target:
                raise ValueError(f"The continuation {continuation!r:.40} has no token to score with this tokenizer.")
        pairs = [(context or [self.prefix_token_id], target) for _, context, target in requests]
        results = self._in_batches(self.scorer.score, pairs, disable_tqdm)
        for (texts, _, _), result in zip(requests, results, strict=True):
            self.cache_hook.add_partial("loglikelihood", texts, result)
        return results

    def _windows(self, text: str) -> list[Pair]:
        tokens = self.tok_encode(text)
        first = self.prefix_token_id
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

    def _generate(self, asked: dict[str, object], contexts: list[tuple[int, str]]) -> list[str]:
        given = dict(normalize_gen_kwargs(asked, self.scorer.settings.max_new_tokens or MAX_GEN_TOKS))
        until = [stop for stop in handle_stop_sequences(given.pop("until"), self.tokenizer.eos_token) if stop]
        budget = given.pop("max_gen_toks")
        # As for the model "hf", a task's own max_length counts the context too, and wins.
        given |= {"max_new_tokens": None if given.get("max_length") else budget}
        given |= {"stop_strings": until, "num_return_sequences": 1}
        settings = resolve_settings(self.model, self.scorer.named, given, tokenizer=self.tokenizer)
        room = self.layout.length - budget  # where it can, the harness keeps room for the answer
        keep = room if self.scorer.left_to_right and room > 0 else 0
        requests = [Request([self.layout.truncated(self.tok_encode(text)[-keep:])], index) for index, text in contexts]
        seed = self.scorer.seed if settings.do_sample else None
        codec = self.scorer.codec
        outputs = self.model._write(requests, settings, seed, CallOptions(codec=codec))
        written = [
            codec.respaced(codec.decode(output.generated[0], special=bool(self.think_end))) for output in outputs
        ]
        texts = [postprocess_generated_text(text, until, self.think_end) for text in written]
        for (_, context), text in zip(contexts, texts, strict=True):
            self.cache_hook.add_partial("generate_until", (context, asked), text)
        return texts

    def generate_until(self, requests: Sequence[Instance], disable_tqdm: bool = False) -> list[str]:
        results: list[str] = []
        with tqdm(desc="Generating", total=len(requests), disable=disable_tqdm) as bar:
            for asked, alike in itertools.groupby(enumerate(requests), lambda entry: entry[1].args[1]):
                contexts = [(index, request.args[0]) for index, request in alike]
                results += self._batched(functools.partial(self._generate, asked), contexts, bar)
        return results


if __name__ == "__main__":
    from lm_eval.__main__ import cli_evaluate

    cli_evaluate()
