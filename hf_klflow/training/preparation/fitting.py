"""What a model takes from its training data before the first step: the canvas layout and the unigram prior."""

import dataclasses
import itertools
import warnings
from collections import Counter
from collections.abc import Collection, Iterable

import torch
from transformers import PreTrainedTokenizerBase

from hf_klflow.generation.call_settings import TRUNCATIONS, stop_tokens
from hf_klflow.generation.sequence_state import TRAINED_LANES, lane_count
from hf_klflow.generation.settings import KLFlowGenerationConfig
from hf_klflow.model.configuration_klflow import KLFlowConfig
from hf_klflow.model.modeling_klflow import KLFlowModel
from hf_klflow.network.parents.gap_attention import CACHING_FAMILIES
from hf_klflow.text.canvas import IGNORE
from hf_klflow.text.chat import CHAT_TEMPLATE
from hf_klflow.text.codec import TextCodec, check_tokenizer, end_token, start_token
from hf_klflow.text.lanes import LANE_TOKENS
from hf_klflow.text.layout import Layout
from hf_klflow.training.arguments import GAP_TASKS, KLFlowTrainingArguments, parse_lanes, parse_tasks
from hf_klflow.training.batches.decoding_mix import FLOW, DecodingMix
from hf_klflow.training.batches.examples import Collator, Data, Examples, first_row, sample_rows
from hf_klflow.training.batches.streams import ExampleStream, StreamPosition
from hf_klflow.training.batches.tasks import TaskMix
from hf_klflow.training.loop.resuming import released_layout
from hf_klflow.training.preparation.end_token import check_training_tokenizer, hand_over_end
from hf_klflow.training.tokenizing.encoding import Row, kind_of
from hf_klflow.training.tokenizing.pairs import encode_pairs

PARENT_LENGTH = {"causal": 1024, "masked": 256}
# Blocks with full attention alone would damage a causal parent, so one lane, its own objective, stays in the mix.
LANES = {None: "flow", "causal": "flow=3,1=2,2=3,4=8,8=4", "masked": "flow=16,1=1,2=1,4=2"}
MASKED_SHARE = 0.5
CONFIDENT = {
    "sampler": "confident",
    "confidence_threshold": 0.9,
    "tokens_per_step": None,
    "top_k": 1,
    "temperature": 1.0,
}
SAMPLED_ROWS = 2000
ANSWERS_IN_ONE_BLOCK = 0.95
UNIGRAM_EXAMPLES = 8192
UNIGRAM_SMOOTHING = 0.02  # the share of a uniform distribution, which keeps unseen tokens within reach


def _answer_width(dataset: Data, codec: TextCodec, chat: bool) -> int:
    """Wide enough for most answers and their end token. Wider slots would be mostly filler."""
    pairs = encode_pairs(sample_rows(dataset, SAMPLED_ROWS), codec, chat=chat)
    lengths = sorted(len(pair.answer) for pair in pairs if pair.answer is not None) or [0]
    return lengths[int(ANSWERS_IN_ONE_BLOCK * len(lengths))] + 1


def canvas_length(config: KLFlowConfig, args: KLFlowTrainingArguments) -> int:
    held = config.max_position_embeddings
    length = args.max_length or min(held, PARENT_LENGTH[config.parent["kind"]] if config.parent else held)
    if length > held:
        raise ValueError(f"max_length is {length} and the model holds {held} tokens.")
    return length


def plan_decoding_mix(
    config: KLFlowConfig, args: KLFlowTrainingArguments, layout: Layout, codec: TextCodec | None = None
) -> DecodingMix:
    """The shares of the flow and of lanes, with `layout` as that mix leaves it."""
    kind = config.parent["kind"] if config.parent else "masked" if layout.lane_tokens else None
    shares = {
        FLOW if name == "flow" else int(name): share for name, share in parse_lanes(args.lanes or LANES[kind]).items()
    }
    if max(shares) and config.denoiser != "posterior":
        raise ValueError("lanes needs denoiser='posterior': the direct one cannot tell blanks from noise.")
    if args.lane_tokens and args.lane_tokens > layout.length:
        warnings.warn(f"lane_tokens is narrowed to fit the canvas of {layout.length} tokens.", stacklevel=2)
    width = layout.lane_tokens
    if max(shares) > 1:
        width = args.lane_tokens or width or max(2, min(LANE_TOKENS, layout.length // 4))
    elif args.lane_tokens:
        raise ValueError("lane_tokens is the width of lanes, and this run has none. Add lanes, as in 'flow=1,4=2'.")
    layout = dataclasses.replace(layout, lane_tokens=width, trained=True)
    return DecodingMix(layout, shares, kind == "causal", codec, stop_tokens(config))


def _chosen_by_user(config: KLFlowConfig, saved: KLFlowGenerationConfig) -> bool:
    usual = KLFlowGenerationConfig.from_model_config(config).sampler
    return saved.sampler not in (usual, "sampling", "jump", "confident", "lanes")


def decoding_for(
    config: KLFlowConfig, saved: KLFlowGenerationConfig, decoding_mix: DecodingMix, tasks: Collection[str] = ()
) -> dict[str, object]:
    """The generation settings that change with what a model learns, by what measures best."""
    old = Layout.of(config)
    new = decoding_mix.layout
    settings = dict[str, object]()
    if not old.trained:
        settings |= {"sampler": "sampling", "top_k": 0, "top_p": 1.0, "temperature": 0.75, "repetition_penalty": 1.0}
        settings |= {"do_sample": True, **dict.fromkeys(TRUNCATIONS)}
    counts = {count: share for count, share in decoding_mix.shares.items() if count != FLOW}
    if saved.sampler == "lanes":
        still_trained = bool(counts) and min(counts) <= lane_count(old, saved) <= max(counts)
    else:
        still_trained = FLOW in decoding_mix.shares
    if not counts and not still_trained:
        settings |= {"sampler": "sampling", "tokens_per_step": None}
    elif (
        counts and not (old.lane_tokens and still_trained) and (decoding_mix.causal or FLOW not in decoding_mix.shares)
    ):
        usual = max(counts, key=lambda count: (counts[count], count))
        settings |= {"sampler": "lanes", "tokens_per_step": None if usual == TRAINED_LANES else usual}
    if config.denoiser == "posterior" and bool(new.answer_tokens) != bool(old.answer_tokens):
        settings |= {"top_k": 1, "temperature": 1.0} if new.answer_tokens else {"top_k": 0, "temperature": 0.75}
    sampler = settings.get("sampler", saved.sampler)
    suits_confident = bool(new.masked_share) and "continue" not in tasks
    if tasks and suits_confident and sampler not in ("lanes", "confident") and not _chosen_by_user(config, saved):
        settings |= CONFIDENT
    elif sampler == "confident" and not suits_confident:
        settings |= {"sampler": "sampling", "confidence_threshold": None}
        settings |= {} if new.answer_tokens else {"top_k": 0, "temperature": 0.75}
    return settings | ({"max_gap_tokens": new.gap_tokens} if new.gap_tokens else {})


def _with_conditional_shares(
    layout: Layout, config: KLFlowConfig, args: KLFlowTrainingArguments, tasks: Collection[str]
) -> Layout:
    """How answers and gaps are shown. A run that has neither leaves the model's record of that as it is."""
    if set(tasks) == {"continue"}:
        for name in ("masked_share", "prompt_dropout"):
            if getattr(args, name):
                raise ValueError(f"{name} is for answers and gaps, and this run only continues text.")
        return layout
    if config.denoiser != "posterior" and args.masked_share:
        raise ValueError("masked_share needs denoiser='posterior': the direct one cannot tell blanks from noise.")
    usual = MASKED_SHARE if config.denoiser == "posterior" else 0.0
    masked = usual if args.masked_share is None else args.masked_share
    return dataclasses.replace(layout, masked_share=masked, prompt_dropout=args.prompt_dropout)


def _uses_template(kind: str, tokenizer: PreTrainedTokenizerBase, config: KLFlowConfig, old: Layout) -> bool:
    """Pairs reach a chat parent through its template. A model that answers already is prompted as before."""
    if kind != "pairs":
        return kind == "chat"
    if old.answer_tokens:
        return old.chat
    return bool(config.parent and tokenizer.chat_template and tokenizer.chat_template != CHAT_TEMPLATE)


def _caches_gaps(config: KLFlowConfig, tasks: Collection[str], old: Layout) -> bool:
    """A parent that can learns to write gaps on a cached context, if gaps are all that it learns."""
    parent = config.parent or {}
    able = parent.get("kind") == "masked" and parent["config"].get("model_type") in CACHING_FAMILIES
    return able and GAP_TASKS.issuperset(tasks) and ("cursor" in tasks or old.cached_gaps)


def plan_tasks(
    dataset: Data,
    tokenizer: PreTrainedTokenizerBase | None,
    config: KLFlowConfig,
    args: KLFlowTrainingArguments,
    training: bool,
) -> TaskMix | None:
    """The tasks and layout for a dataset; `None` if it is tokenized already. Evaluation keeps the model's layout."""
    kind = kind_of(first_row(dataset))
    if tokenizer is not None:
        (check_training_tokenizer if training and kind != "tokens" else check_tokenizer)(tokenizer, config)
    if kind == "tokens":
        for name in ("tasks", "masked_share", "prompt_dropout"):
            if getattr(args, name):
                raise ValueError(f"{name} needs raw text, and the dataset holds input_ids.")
        return None
    if tokenizer is None:
        raise ValueError("The dataset holds raw text: pass the tokenizer as processing_class.")
    if end_token(tokenizer) is None:
        raise ValueError("The tokenizer has no end token, and KL-Flow needs one to choose lengths. Set its eos_token.")
    length = canvas_length(config, args)

    fitting, unfit = ("continue", "answer") if kind == "text" else ("answer", "continue")
    weights = parse_tasks(args.tasks or fitting)
    if unfit in weights:
        needs = "prompts and completions, or messages" if kind == "text" else "a 'text' column"
        raise ValueError(f"The task {unfit!r} needs {needs}. For this dataset use {fitting!r}, 'spans' or 'lines'.")
    if kind == "chat" and not tokenizer.chat_template:
        tokenizer.chat_template = CHAT_TEMPLATE

    codec = TextCodec(tokenizer, config.vocab_size)
    old = Layout.of(config)
    # Checkpoints before format 3 used no chat template for pairs, and a resumed run must lay its data out alike.
    resumed = released_layout(args) if training else None
    chat = _uses_template(kind, tokenizer, config, resumed or old) if fitting in weights else old.chat
    answer_tokens = old.answer_tokens
    gap_tokens = old.gap_tokens  # what this run does not train stays as it was
    if "answer" in weights and (training or not answer_tokens):
        width = args.answer_tokens or (resumed and resumed.answer_tokens) or _answer_width(dataset, codec, chat)
        answer_tokens = min(width, length - 1)
    elif "continue" in weights:
        answer_tokens = None
    if weights.keys() & GAP_TASKS and (training or not gap_tokens):
        gap_tokens = min(args.max_gap_tokens or min(40, max(1, length // 4)), (length - 1) // 2)
    cached_gaps = _caches_gaps(config, weights, resumed or old) if training else old.cached_gaps
    if old.cached_gaps and not (cached_gaps or weights.keys() & GAP_TASKS):
        gap_tokens = None  # it has never seen a slot with filler
    close = old.close_token_id
    is_new = not (old.gap_tokens or old.answer_tokens or resumed)  # a model that knows either keeps its layout
    if config.parent and is_new and (gap_tokens or answer_tokens):
        close = config.parent.get("close_token_id")
    layout = dataclasses.replace(
        old,
        length=length,
        start_token_id=start_token(tokenizer),
        end_token_id=end_token(tokenizer),
        answer_tokens=answer_tokens,
        gap_tokens=gap_tokens,
        close_token_id=close,
        single_line_gaps=old.single_line_gaps and not (training and weights.keys() & {"spans", "cursor"}),
        cached_gaps=cached_gaps,
        chat=chat,
        tokenizer_size=len(tokenizer),
        max_length=length if length < config.max_position_embeddings else None,
        empty_token_id=None,
    )
    if training:
        layout = _with_conditional_shares(layout, config, args, weights)
    decoding_mix = plan_decoding_mix(config, args, layout, codec)
    return TaskMix(codec, decoding_mix.layout, weights, decoding_mix, config.parent is not None)


def log_unigram(examples: Examples | ExampleStream, vocab_size: int) -> torch.Tensor:
    """The smoothed log frequency of each token at the open positions, fillers included. Shape: [vocab]."""
    if isinstance(examples, ExampleStream):
        sample: Iterable[Row] = (
            example for example, _ in itertools.islice(examples.lap(StreamPosition()), UNIGRAM_EXAMPLES)
        )
    else:
        sample = sample_rows(examples, UNIGRAM_EXAMPLES)
    seen: Counter[int] = Counter()
    for example in sample:
        seen.update(Collator()([example])["labels"][0].tolist())
    seen.pop(IGNORE, None)
    if not seen:
        raise ValueError("The training data has no token to learn: every label is -100, or every row is empty.")
    if max(seen) >= vocab_size or min(seen) < 0:
        raise ValueError(f"The data holds token ids from {min(seen)} to {max(seen)}, and the model has {vocab_size:,}.")
    counts = torch.zeros(vocab_size).index_put_((torch.tensor(list(seen)),), torch.tensor(list(seen.values())).float())
    return ((1 - UNIGRAM_SMOOTHING) * counts / counts.sum() + UNIGRAM_SMOOTHING / vocab_size).log()


def fit_model(
    model: KLFlowModel, examples: Examples | ExampleStream, tasks: TaskMix | None, decoding_mix: DecodingMix | None
) -> None:
    """Saves the layout in the model, and gives a new model its unigram prior. A trained model keeps its own."""
    config = model.config
    old = Layout.of(model.config)
    decoding_mix = (
        tasks.decoding_mix
        if tasks
        else decoding_mix or DecodingMix(dataclasses.replace(old, trained=True), {FLOW: 1}, False)
    )
    if tasks is not None or decoding_mix.layout != old:
        model.generation_config.update(
            **decoding_for(config, model.generation_config, decoding_mix, tasks.weights if tasks else ())
        )
        decoding_mix.layout.save_to(config)
    if tasks is not None:
        tokenizer = tasks.codec.tokenizer
        hand_over_end(model, old, end_token(tokenizer))
        marks = {
            "bos_token_id": tokenizer.bos_token_id,
            "eos_token_id": end_token(tokenizer),
            "pad_token_id": tokenizer.pad_token_id,
        }
        stops = list(dict.fromkeys([end_token(tokenizer), *stop_tokens(model.generation_config)]))
        for settings in (config, model.generation_config):
            for name, token in marks.items():
                setattr(settings, name, token)
        if config.parent and len(stops) > 1:  # such as the end of a turn
            model.generation_config.eos_token_id = stops
    learns = config.parent or model.get_output_embeddings().weight.requires_grad
    if config.denoiser == "posterior" and learns and not model.log_unigram.any():
        model.log_unigram.copy_(log_unigram(examples, config.vocab_size))
