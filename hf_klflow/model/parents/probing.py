"""Finds out how a language model can be driven, by trying it on a few tokens, and refuses one that cannot."""

import inspect

import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from hf_klflow.network.caches.kv_cache import KVCache, attend
from hf_klflow.network.parents.masks import LAYER_TYPES, ParentInputs, layer_types
from hf_klflow.network.parents.pretrained import HeadTap, PretrainedBackbone, with_modules

LENGTH = 6


def refusal(name: str, reason: str) -> ValueError:
    return ValueError(f"{name} cannot become a KL-Flow model: {reason}.")


def check_class(name: str, kind: str, model_class: type[PreTrainedModel], config: PreTrainedConfig) -> None:
    """What can be told before any weight is loaded."""
    taken = inspect.signature(model_class.forward).parameters
    if other := layer_types(config.get_text_config()) - set(LAYER_TYPES):
        raise refusal(
            name, f"it has recurrent or other layers that take no attention mask ({', '.join(sorted(other))})"
        )
    for argument in ("inputs_embeds", "attention_mask", *(["position_ids"] if kind == "causal" else [])):
        if argument not in taken:
            why = "so it is recurrent or has its order of tokens built in, and ignores our attention mask and positions"
            raise refusal(name, f"it takes no {argument}, {why}")


class _Ramp(HeadTap):
    """Returns known values, large enough to show a cap."""

    def __call__(self, hidden: Tensor) -> Tensor:
        size = self.head(hidden[:, :1]).shape[-1]
        self.values = (
            torch.linspace(-300, 300, size, device=hidden.device).to(hidden.dtype).expand(*hidden.shape[:2], -1)
        )
        return self.values.clone()


def _logit_scale(backbone: PretrainedBackbone, ids: Tensor) -> float | None:
    """The factor between the head's output and the logits, if that is all that the parent does to it."""
    ramp = _Ramp(backbone.head, None, False)
    logits = with_modules(backbone.parent, {backbone.head_path: ramp})(input_ids=ids, return_dict=True).logits
    if type(backbone.head) is not torch.nn.Linear or logits.shape != ramp.values.shape:
        return None
    values = ramp.values.to(logits.device)
    if logits.float().equal(values.float()):
        return 1.0
    scale = logits[0, 0, -1].item() / values[0, 0, -1].item()
    exact = values.dtype == torch.float32  # in half precision the factor cannot be read closely enough
    return scale if exact and torch.allclose(logits, scale * values, rtol=1e-6, atol=0) else None


def _error(ours: Tensor, theirs: Tensor) -> float:
    """As a share of the logits' spread. A shift of them all changes no probability, and 8 bits bring a large one."""
    return ((ours.float() - theirs.float()).std(-1).mean() / theirs.float().std(-1).mean()).item()


def _causal_errors(backbone: PretrainedBackbone, x: Tensor, expected: Tensor) -> dict[str, float]:
    about = backbone.about
    places = torch.arange(x.shape[1], device=x.device)[None]
    inputs = ParentInputs(x, places, torch.zeros_like(places))
    pad = getattr(backbone.parent.config, "pad_token_id", None)
    errors = {}
    for about.first_position in {0, pad + 1 if _counts_from_padding(backbone.parent) and pad is not None else 0}:
        errors[about.first_position] = _error(attend(backbone, inputs, None), expected)
    about.first_position = min(errors, key=errors.__getitem__)
    backwards = attend(backbone, ParentInputs(*(tensor.flip(1) for tensor in inputs)), None).flip(1)
    kv_cache = KVCache(1, use_cache=True)
    first = (places[0, :1], places[0, :1])
    kv_cache.feed(backbone, inputs.columns(None, -1), first)
    cached = kv_cache.feed(backbone, inputs.columns(-1, None), first)
    attend(backbone, inputs._replace(embeddings=x / 2), None)  # fails if the parent takes only its tokens' embeddings
    return {
        "it ignores our attention mask or positions": _error(backwards, expected),
        "its cache does not give the logits of a whole pass": _error(cached, expected[:, -1]),
    }


def _masked_errors(backbone: PretrainedBackbone, x: Tensor, expected: Tensor) -> dict[str, float]:
    mask = (torch.arange(x.shape[1], device=x.device) < x.shape[1] - 1)[None]
    kept, changed = (
        backbone(each, attention_mask=mask)[:, :-1] for each in (x, torch.where(mask[..., None], x, -9 * x))
    )
    return {
        "it gives other logits for embeddings than for token ids": _error(backbone(x), expected),
        "it ignores our attention mask": _error(changed, kept),
    }


def _counts_from_padding(parent: PreTrainedModel) -> int:
    """The rows at the start of a table of positions that are kept for padding, as RoBERTa's are."""
    size = getattr(parent.config, "max_position_embeddings", None)
    tables = (
        m for m in parent.modules() if isinstance(m, torch.nn.Embedding) and m is not parent.get_input_embeddings()
    )
    return next((m.padding_idx + 1 for m in tables if m.padding_idx is not None and m.num_embeddings == size), 0)


def positions_held(parent: PreTrainedModel) -> int:
    size = getattr(parent.config.get_text_config(), "max_position_embeddings", None)
    return (size if size and size > 0 else 2048) - _counts_from_padding(parent)


@torch.no_grad()
def probe(backbone: PretrainedBackbone, name: str) -> int:
    """Fills in how the parent is driven, and returns the size of its vocabulary."""
    parent = backbone.parent
    about = backbone.about
    embed = backbone.parent.get_input_embeddings()
    plain = [
        token for token in range(min(embed.num_embeddings, 999)) if token != getattr(parent.config, "pad_token_id", -1)
    ]
    ids = torch.tensor([(plain * LENGTH)[-min(LENGTH, positions_held(parent)) :]], device=parent.device)
    try:
        expected = parent(input_ids=ids, return_dict=True).logits
        about.logit_scale = None  # so that the backbone returns the parent's own logits
        x = backbone.with_per_layer_inputs(embed(ids), ids).to(expected.device)
        errors = (_causal_errors if about.kind == "causal" else _masked_errors)(backbone, x, expected)
        about.logit_scale = _logit_scale(backbone, ids)
    except (RuntimeError, ValueError, TypeError, AttributeError, IndexError, KeyError) as error:
        raise refusal(name, f"it does not take our attention mask, embeddings or cache ({error!s:.200})") from error
    coarse = expected.dtype != torch.float32 or parent.dtype != torch.float32 or hasattr(parent, "hf_quantizer")
    for reason, error_size in errors.items():
        if not error_size < (0.2 if coarse else 1e-3 if ids.device.type == "cpu" else 1e-2):
            raise refusal(name, reason)
    if expected.shape[-1] != embed.num_embeddings:
        raise refusal(name, f"it reads {embed.num_embeddings:,} tokens and predicts {expected.shape[-1]:,}")
    return expected.shape[-1]
