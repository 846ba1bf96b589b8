"""`KLFlowDrafter`, and `speculate`, which puts it into any causal model's `generate`."""

import weakref
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import torch
from torch import Tensor, nn
from transformers import GenerationConfig, LogitsProcessorList, PreTrainedModel, StoppingCriteriaList
from transformers.generation import GenerateDecoderOnlyOutput

from hf_klflow.common.checks import check_integer
from hf_klflow.common.upstream import arguments_of_generate, gets_tokenizer
from hf_klflow.drafting.bound import Bound, ReadyDrafter
from hf_klflow.drafting.configuration import KLFlowDrafterConfig
from hf_klflow.drafting.generate_texts import GenerateTexts
from hf_klflow.drafting.guesser import NetworkGuesser
from hf_klflow.drafting.lookup import LookupGuesser
from hf_klflow.drafting.network import DraftLayer
from hf_klflow.drafting.pace import Pace, Record, Records
from hf_klflow.drafting.parent import plain_call, positions_of
from hf_klflow.drafting.refusals import check_call, check_can_go_back, check_same_rotation, refusal
from hf_klflow.drafting.rounds import Guesser, write_in_rounds
from hf_klflow.model.storage.cards import hand_down_card, inherit_card
from hf_klflow.model.storage.files import Source, at_home, hub_options
from hf_klflow.model.storage.pushing import staged_and_pushed
from hf_klflow.network.caches.token_cache import TokenCache
from hf_klflow.network.cpu.stacks import Fingerprint

LOOKUP = "lookup"
MOST_DRAFT_TOKENS = 64


def check_draft_length(num_draft_tokens: object) -> None:
    if num_draft_tokens is not None:
        check_integer("num_draft_tokens", num_draft_tokens, 0, MOST_DRAFT_TOKENS)


class Yield(NamedTuple):
    """New tokens and calls of the parent. In a batch, each row counts the calls that served it."""

    tokens: int
    calls: int

    @property
    def tokens_per_call(self) -> float:
        return self.tokens / max(self.calls, 1)


class Drafting(NamedTuple):
    """A drafter that is ready for one parent, and what it has learnt there of what pays."""

    config: KLFlowDrafterConfig
    network: ReadyDrafter | None
    records: Records

    def guesser(self, rows: int) -> Guesser:
        return LookupGuesser() if self.network is None else NetworkGuesser(self.network, rows)

    def pace(self, num_draft_tokens: int | None) -> Pace:
        if num_draft_tokens is None:
            return Pace(self.records, self.config.max_draft_tokens)
        return Pace(self.records, num_draft_tokens, fixed=True)


class KLFlowDrafter(PreTrainedModel):
    """Guesses a causal model's next tokens, so that the model can check several in one call. The text stays the same.

        drafter = KLFlowDrafter.from_pretrained(hf_klflow.BUNDLED_DRAFTER)  # or "lookup", for any model
        parent.generate(**inputs, custom_generate=drafter.speculate)

    Attributes:
        last_run: The `tokens`, `calls` and `tokens_per_call` of the latest call of `speculate`.
    """

    config: KLFlowDrafterConfig
    token_counts: Tensor  # in the answers that it was trained on
    last_run = Yield(0, 0)

    def __init__(self, config: KLFlowDrafterConfig) -> None:
        super().__init__(config)
        self.layer = None if config.parent_fingerprint is None else DraftLayer(config)
        self.register_buffer("token_counts", torch.zeros(config.vocab_size, dtype=torch.int32))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """The layers initialise themselves."""

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Source, **kwargs: object) -> Self:
        """Loads a drafter from a folder or the Hub. The name "lookup" gives prompt lookup, which needs no training."""
        if pretrained_model_name_or_path == LOOKUP:
            return cls(KLFlowDrafterConfig(name_or_path=LOOKUP)).eval()
        name = at_home(pretrained_model_name_or_path)
        kind = KLFlowDrafterConfig.get_config_dict(name, **hub_options(kwargs))[0].get("model_type")
        if kind != KLFlowDrafterConfig.model_type:
            found = f"a model of the type {kind!r}" if kind else "no config.json of one"
            raise ValueError(f"{name} is no drafter: it holds {found}. Train one with `klflow train-drafter`.")
        kwargs.setdefault("dtype", torch.float32)
        wants_info = kwargs.pop("output_loading_info", False)
        drafter, info = super().from_pretrained(name, output_loading_info=True, **kwargs)
        if missing := sorted(info["missing_keys"]):
            raise ValueError(f"The drafter at {name} lacks {len(missing)} weights ({', '.join(missing[:3])}).")
        inherit_card(drafter, name)
        return cast(Self, (drafter, info)) if wants_info else drafter

    def save_pretrained(self, save_directory: Source, push_to_hub: bool = False, **kwargs: object) -> None:
        """As for any model. A save that fails leaves what the folder held."""
        with staged_and_pushed(self, save_directory, push_to_hub, kwargs) as folder:
            super().save_pretrained(folder, **kwargs)
            hand_down_card(self, folder)

    def commonest_tokens(self, count: int) -> Tensor:
        """Among equally common tokens the lower ids come first, since tokenizers number the common ones first."""
        return self.token_counts.argsort(descending=True, stable=True)[:count]

    def forward(self, work: Callable[[DraftLayer], Tensor]) -> Tensor:
        """For the trainer, whose loss must be computed in here for mixed precision and several processes to apply."""
        assert self.layer is not None
        return work(self.layer)

    def _for_parent(self, parent: PreTrainedModel) -> Drafting:
        """Checks that the two fit, and moves the drafter to the device of the parent's head."""
        check_can_go_back(parent)
        self.config.check_parent(parent)
        kept = _PREPARED.setdefault(self, weakref.WeakKeyDictionary())
        if self.layer is None:
            return kept.setdefault(parent, (None, Drafting(self.config, None, defaultdict(Record))))[1]
        head = parent.get_output_embeddings().weight
        if head.is_meta or parent.get_input_embeddings().weight.is_meta:
            raise refusal("it reads the parent's embeddings and head, which are offloaded. Use 'lookup'")
        self.to(head.device)
        weights = Fingerprint.of([self.layer])
        earlier, drafting = kept.get(parent, (None, None))
        if drafting is None or earlier is None or not earlier.matches(weights):
            bound = Bound(self.config, self.layer, parent)
            ready = ReadyDrafter(bound, self.commonest_tokens(self.config.shortlist_size))
            drafting = Drafting(self.config, ready, defaultdict(Record))
            kept[parent] = (weights, drafting)
        return drafting

    @gets_tokenizer
    @torch.no_grad()
    def speculate(
        self,
        model: PreTrainedModel,
        input_ids: Tensor,
        logits_processor: LogitsProcessorList,
        stopping_criteria: StoppingCriteriaList,
        generation_config: GenerationConfig,
        num_draft_tokens: int | None = None,
        tokenizer: object = None,
        **model_kwargs: Tensor,
    ) -> Tensor | GenerateDecoderOnlyOutput:
        """Pass this to a causal model's `generate` as `custom_generate`. With the same seed, the tokens are the same.

        `num_draft_tokens`, given to `generate`, fixes the length of a draft. By default the length follows what pays.
        """
        called_with = arguments_of_generate()
        streamer = called_with.get("streamer")
        try:
            check_draft_length(num_draft_tokens)
            drafting = self._for_parent(model)
            check_call(generation_config, model_kwargs, called_with)
            check_same_rotation(model, generation_config.max_length - 1)
            parent = TokenCache(plain_call(model, self.config.parent_layers or ()))
            first = parent.start(input_ids, model_kwargs.get("attention_mask"), model_kwargs.get("position_ids"))
            texts = GenerateTexts(input_ids, parent.shown, logits_processor, stopping_criteria, generation_config)
            guesser, pace = drafting.guesser(len(input_ids)), drafting.pace(num_draft_tokens)
            calls = 0
            sent = texts.start
            for rows in write_in_rounds(texts, parent, first, guesser, pace, positions_of(model)):
                calls += len(rows)
                if streamer is not None:
                    for column in range(sent, texts.final_length):
                        streamer.put(texts.ids[:, column].to("cpu", copy=True))
                sent = texts.final_length
        finally:  # also after an error, or whoever reads from the streamer would wait for ever
            if streamer is not None:
                streamer.end()
        self.last_run = Yield(sum(length - texts.start for length in texts.lengths), calls)
        sequences = texts.ids[:, : texts.final_length].contiguous()
        if generation_config.return_dict_in_generate:
            return GenerateDecoderOnlyOutput(sequences=sequences, scores=texts.scores, logits=texts.logits)
        return sequences


# Kept outside the drafters, so that they can be copied and pickled.
_ForParents = weakref.WeakKeyDictionary[nn.Module, tuple[Fingerprint | None, Drafting]]
_PREPARED = weakref.WeakKeyDictionary[KLFlowDrafter, _ForParents]()
