"""Loads a language model as a parent, and works out the configuration of the KL-Flow model around it."""

import contextlib
import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path

from huggingface_hub import ModelCard
from transformers import (
    MODEL_FOR_CAUSAL_LM_MAPPING,
    MODEL_FOR_MASKED_LM_MAPPING,
    AutoConfig,
    AutoTokenizer,
    PreTrainedConfig,
    PreTrainedModel,
    PreTrainedTokenizerBase,
)

from hf_klflow.common.hardware import with_default_dtype
from hf_klflow.common.upstream import attention_of, optional_file
from hf_klflow.generation.settings import inherited_settings
from hf_klflow.model.adapters.files import is_ordinary_adapter, separate_base
from hf_klflow.model.adapters.merging import merge_adapter
from hf_klflow.model.configuration_klflow import KLFlowConfig, our_time_range
from hf_klflow.model.parents.probing import check_class, positions_held, probe, refusal
from hf_klflow.model.parents.quantization import for_converted_model, keep_narrow_layers_unpacked
from hf_klflow.model.storage.files import LoadingInfo, Source, hub_options
from hf_klflow.network.parents.pretrained import AUTO_CLASSES, Parent, PretrainedBackbone
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout

BLOCK_TOKENS = 32  # in the flow, every step computes the whole block
SEARCHED_GAP_TOKENS = 8  # each width that is tried costs a row of one network call
_CLASSES = {"masked": MODEL_FOR_MASKED_LM_MAPPING, "causal": MODEL_FOR_CAUSAL_LM_MAPPING}


def _kind(name: str, config: PreTrainedConfig, model: PreTrainedModel | None = None) -> str:
    if getattr(config, "is_encoder_decoder", False):
        raise refusal(name, "it is an encoder-decoder model, and a parent must be a causal or a masked language model")
    if model is None and type(config).__module__.startswith("transformers_modules."):
        raise refusal(
            name,
            "it runs its repository's own code, which a converted model cannot take along. If transformers has this "
            "architecture, leave out trust_remote_code",
        )
    for kind, classes in _CLASSES.items():
        fits = type(config) in classes and (model is None or isinstance(model, classes[type(config)]))
        if fits and not (kind == "masked" and getattr(config, "is_decoder", False)):
            check_class(name, kind, classes[type(config)], config)
            return kind
    raise refusal(name, "it is no causal or masked language model of transformers, with its head")


def load_parent(source: Source, **options: object) -> tuple[PreTrainedModel, LoadingInfo]:
    """A language model. An ordinary adapter gives its base model, with the adapter merged into it."""
    if not is_ordinary_adapter(source, options):
        return _load_whole(source, **options)
    base = separate_base(source, options)
    parent, info = load_parent(base.name, **base.options(options)) if base else _load_whole(source, **options)
    return merge_adapter(parent, source, options), info


def _load_whole(source: Source, **options: object) -> tuple[PreTrainedModel, LoadingInfo]:
    code = {name: options[name] for name in ("trust_remote_code", "code_revision") if name in options}
    config = AutoConfig.from_pretrained(source, **hub_options(options), **code)
    kind = _kind(str(source), config)
    options = with_default_dtype(options, config.dtype)
    parent, info = AUTO_CLASSES[kind].from_pretrained(source, output_loading_info=True, **options)
    if missing := sorted(info["missing_keys"]):
        raise refusal(str(source), f"it lacks {len(missing)} weights of a language model ({', '.join(missing[:3])})")
    return parent, info


def find_tokenizer(source: Source, **options: object) -> PreTrainedTokenizerBase | None:
    """Asked for a folder that has none, `AutoTokenizer` makes up an empty one. An adapter may use its base model's."""
    names = ("tokenizer_config.json", "tokenizer.json", "vocab.json", "vocab.txt")
    with contextlib.suppress(OSError):
        if source and any(optional_file(source, name, **options) for name in names):
            return AutoTokenizer.from_pretrained(source, **options)
        if source and (base := separate_base(source, options)) and base.written:
            return find_tokenizer(base.name, **base.options(options))
    return None


def _license(source: str, options: dict[str, object]) -> str | None:
    with contextlib.suppress(OSError, ValueError):
        if source and (card := optional_file(source, "README.md", **options)):
            return ModelCard(Path(card).read_text(encoding="utf-8")).data.get("license")
    return None


def _valid(tokens: Iterable[object], size: int) -> list[int]:
    """A config's default ids may lie outside its vocabulary."""
    return [token for token in dict.fromkeys(tokens) if isinstance(token, int) and 0 <= token < size]


def _describe_masked(
    about: Parent, parent: PreTrainedModel, tokenizer: PreTrainedTokenizerBase | None, size: int
) -> int | None:
    """Fills in a masked parent's special tokens, and returns the one that it expects before a text."""
    masks = _valid((getattr(source, "mask_token_id", None) for source in (tokenizer, parent.config)), size)
    if not masks:
        raise refusal(
            about.name or "This model", "its mask token is not known. Pass tokenizer=, or set config.mask_token_id"
        )
    about.mask_token_id = masks[0]
    named = [getattr(parent.config, "pad_token_id", None)] if tokenizer is None else tokenizer.all_special_ids
    about.special_token_ids = _valid([masks[0], *named], size)
    opening, closing = ([], []) if tokenizer is None else TextCodec(tokenizer).frame()
    about.close_token_id = next(iter(closing), None)
    return next(iter(opening), None)


def _leave_flash_attention(parent: PreTrainedModel, name: str) -> None:
    """It takes no mask but the causal one, for which SDPA calls it anyway."""
    try:
        parent.set_attn_implementation("sdpa")
    except ValueError:  # the parent, or one of its towers, has no SDPA
        parent.set_attn_implementation("eager")
    if "flash" in (attention_of(parent.config.get_text_config()) or ""):
        raise refusal(name, 'flash attention takes no mask of ours. Load it with attn_implementation="eager"')


def portable_config(config: PreTrainedConfig) -> dict[str, object]:
    """Every setting, but not how or from where it was loaded."""
    saved = config.to_dict()
    return {key: value for key, value in saved.items() if key[0] != "_" and key != "quantization_config"}


def describe(
    parent: PreTrainedModel, name: str, tokenizer: PreTrainedTokenizerBase | None, options: dict[str, object]
) -> KLFlowConfig:
    """Checks that `parent` can be converted. `options` say where `name` is on the Hub."""
    label = name or type(parent).__name__
    kind = _kind(label, parent.config, parent)
    text = parent.config.get_text_config()
    if kind == "causal" and "flash" in (attention_of(text) or ""):
        _leave_flash_attention(parent, label)
    keep_narrow_layers_unpacked(parent)
    quantization = getattr(parent.config, "quantization_config", None)
    about = Parent(kind, portable_config(parent.config), name, _license(name, options))
    about.name = Path(name).name if os.path.isabs(name) else name  # a path of this machine says nothing to others
    size = probe(PretrainedBackbone(about, parent.eval()), label)

    sources = (getattr(parent, "generation_config", None), text)
    marks = {}
    for mark in ("bos_token_id", "eos_token_id", "pad_token_id"):
        given = next((value for source in sources if (value := getattr(source, mark, None)) is not None), None)
        found = _valid(given if isinstance(given, list) else [given], size)
        marks[mark] = found if len(found) > 1 else next(iter(found), None)
    layout = Layout(positions_held(parent), trained=False)
    settings: dict[str, object] = {"sampler": "lanes"}
    if kind == "masked":
        start = _describe_masked(about, parent, tokenizer or find_tokenizer(name, **options), size)
        layout = dataclasses.replace(layout, start_token_id=start)
        marks["eos_token_id"] = about.close_token_id
        settings |= {"sampler": "confident", "top_k": 1, "max_gap_tokens": SEARCHED_GAP_TOKENS}
    else:
        first = next(iter(_valid([marks["bos_token_id"]], size)), None)
        layout = dataclasses.replace(layout, block_tokens=BLOCK_TOKENS, empty_token_id=first)
        settings |= inherited_settings(sources[0])
    config = KLFlowConfig(
        vocab_size=size,
        hidden_size=parent.get_input_embeddings().embedding_dim,
        num_hidden_layers=text.num_hidden_layers,
        num_attention_heads=getattr(text, "num_attention_heads", 1),
        max_position_embeddings=layout.length,
        parent=dataclasses.asdict(about),
        generation_defaults=settings,
        dtype=parent.dtype,
        name_or_path=name,
        **our_time_range(size, KLFlowConfig.beta),
        **marks,
        **({} if quantization is None else {"quantization_config": for_converted_model(quantization)}),
    )
    layout.save_to(config)
    return config
