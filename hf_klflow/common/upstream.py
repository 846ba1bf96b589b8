"""Every use of a private part of transformers, and every patch of it, of peft or of Accelerate, each with its reason.

`tests/common/test_upstream.py` watches them. No patch changes what happens to another kind of model.

The underscored names that transformers documents for subclasses are not private in this sense: `_init_weights`,
`_no_split_modules`, `_supports_sdpa`, and a pipeline's `_sanitize_parameters`, `_forward` and `_load_tokenizer`.
"""

import functools
import inspect
import logging
import os
from collections.abc import Callable, Mapping
from types import FrameType, MethodType, ModuleType
from typing import Any, TypeVar, cast

from huggingface_hub.errors import EntryNotFoundError
from torch import Tensor
from transformers import (
    AutoConfig,
    GenerationConfig,
    GenerationMixin,
    Pipeline,
    PreTrainedConfig,
    PreTrainedModel,
    pipelines,
)
from transformers.models.auto import auto_factory
from transformers.utils import cached_file, chat_template_utils, hub

Function = TypeVar("Function", bound=Callable[..., object])


def optional_file(source: str | os.PathLike[str], name: str, **options: object) -> str | None:
    """A repository's file, if it has one. The public errors for a missing file and a missing repository are alike."""
    return cached_file(source, name, _raise_exceptions_for_missing_entries=False, **options)


def named_adapter(adapter_kwargs: Mapping[str, str] | None) -> str | None:
    """The Auto classes hand `from_pretrained` an adapter's base model, and name the adapter only under this key."""
    return (adapter_kwargs or {}).get("_adapter_model_path")


def attention_of(config: PreTrainedConfig) -> str | None:
    """The attention kernel, which decides the form of a mask. It can be set in public, but not read."""
    return config._attn_implementation


def version_of(tensor: Tensor) -> int:
    """PyTorch's count of a tensor's changes, which can be raised in public, but not read."""
    return 0 if tensor.is_inference() else tensor._version


def adopt_loading_rules(model: PreTrainedModel, inner: PreTrainedModel, path: str) -> None:
    """`post_init` collects tied weights and the like from a model's children, and `inner` lies deeper, at `path`."""
    model.all_tied_weights_keys |= {f"{path}.{a}": f"{path}.{b}" for a, b in inner.all_tied_weights_keys.items()}
    model._keys_to_ignore_on_save |= {f"{path}.{key}" for key in inner._keys_to_ignore_on_save}
    for name in (
        "_no_split_modules",
        "_skip_keys_device_placement",
        "_keep_in_fp32_modules",
        "_keep_in_fp32_modules_strict",
        "_keys_to_ignore_on_load_missing",
        "_keys_to_ignore_on_load_unexpected",
    ):
        setattr(model, name, set(getattr(inner, name)))


def forget_renamings(model: PreTrainedModel) -> None:
    """transformers keeps the renamings of the last file that it loaded, and would save a model with an adapter's."""
    model._weight_conversions = None


def forget_adapters(model: PreTrainedModel) -> None:
    """peft can take out an adapter that transformers has loaded, which would then still try to save it."""
    model._hf_peft_config_loaded = False


def forget_registration(pipeline: type) -> None:
    """With this attribute, saving a pipeline would write the default model's absolute path into config.json."""
    delattr(pipeline, "_registered_impl")


def _wrap(owner: object, name: str, wrapper: Callable[..., object]) -> None:
    """Calls of a function, method or class method now go to `wrapper(original, *args, **kwargs)`."""
    found = inspect.getattr_static(owner, name)
    original = found.__func__ if isinstance(found, classmethod) else found

    @functools.wraps(original)
    def wrapped(*args: object, **kwargs: object) -> object:
        return wrapper(original, *args, **kwargs)

    setattr(owner, name, classmethod(wrapped) if isinstance(found, classmethod) else wrapped)


def keep_adapters_names(is_ours: Callable[..., bool], config_of: Callable[..., object]) -> None:
    """The Auto classes and `pipeline` swap an adapter's name for its base model's, and only then choose a class.

    So an adapter on a converted GPT-2 would give a bare GPT-2. Ours are hidden from that swap, and `AutoConfig`, which
    then finds no config.json, asks `config_of`. Both functions take the name and the caller's options.
    """

    def find(original: Callable[..., str | None], model_id: str, *args: object, **kwargs: object) -> str | None:
        found = original(model_id, *args, **kwargs)
        return None if found and is_ours(model_id, kwargs) else found

    def load(
        original: Callable[..., object], cls: type, pretrained_model_name_or_path: str, **kwargs: object
    ) -> object:
        try:
            return original(cls, pretrained_model_name_or_path, **kwargs)
        except (ValueError, OSError) as error:
            # Where the Hub could not be reached or refused, asking again would only take as long again.
            if (error.__cause__ and not isinstance(error.__cause__, EntryNotFoundError)) or not is_ours(
                pretrained_model_name_or_path, kwargs
            ):
                raise
        return config_of(pretrained_model_name_or_path, kwargs)

    for module in (auto_factory, pipelines):
        _wrap(module, "find_adapter_config_file", find)
    _wrap(AutoConfig, "from_pretrained", load)


def redirect_tokenizers(model_type: str, locate: Callable[..., tuple[str, dict[str, object]]]) -> None:
    """`pipeline` looks for a tokenizer under one name only, and an adapter may have its own or use its base's."""

    def resolve(original: Callable[..., object], **kwargs: Any) -> object:
        if getattr(kwargs["config"], "model_type", None) == model_type and kwargs["tokenizer"] is None:
            name = kwargs["model_name"]
            options = {**kwargs["model_kwargs"], **kwargs["hub_kwargs"]}
            if name is not None and (found := locate(name, options))[0] != name:
                kwargs["model_name"] = found[0]
                kwargs["hub_kwargs"] = {**kwargs["hub_kwargs"], "revision": found[1].get("revision")}
        return original(**kwargs)

    _wrap(pipelines, "_resolve_tokenizer", resolve)


def share_text_generation(model_type: str, ours: type[Pipeline]) -> None:
    """A task has one pipeline class, whatever the model. This one makes ours for our models, and else the usual one."""
    task = pipelines.PIPELINE_REGISTRY.supported_tasks["text-generation"]
    usual: Any = pipelines._resolve_impl(task["impl"])

    class TextGenerationPipeline(usual):
        def __new__(cls, model: PreTrainedModel | None = None, *args: object, **kwargs: object) -> Any:
            if cls is not TextGenerationPipeline or model is None:  # a user's subclass keeps its own methods
                return super().__new__(cls)
            return (ours if model.config.model_type == model_type else usual)(model, *args, **kwargs)

    task["impl"] = TextGenerationPipeline


def accept_default_model(path: str) -> None:
    """`pipeline` warns that a default model may change on the Hub. One inside a package does not."""
    warning = f"No model was supplied, defaulted to {path} "
    logging.getLogger(pipelines.__name__).addFilter(lambda record: not str(record.msg).startswith(warning))


def check_names(check: Callable[[str], None]) -> None:
    """Every loader of transformers asks for its files here. `check` may refuse a name before it goes to the Hub."""

    def fetch(original: Callable[..., object], path_or_repo_id: object, *args: object, **kwargs: object) -> object:
        check(str(path_or_repo_id))
        return original(path_or_repo_id, *args, **kwargs)

    _wrap(hub, "cached_files", fetch)


def before_upload(prepare: Callable[[object, str], None]) -> None:
    """`push_to_hub` saves to a folder, and writes a blank card over the one there. `prepare` then gets the folder."""

    def upload(original: Callable[..., object], owner: object, folder: str, *args: object, **kwargs: object) -> object:
        prepare(owner, folder)
        return original(owner, folder, *args, **kwargs)

    _wrap(hub.PushToHubMixin, "_upload_modified_files", upload)


def extend_peft(owner: type, is_ours: Callable[..., bool], **wrappers: Callable[..., object]) -> None:
    """Each wrapper replaces the method of its name, and is called with peft's own function and its arguments.

    That happens only if `is_ours` accepts the instance or, for a class method, the model.
    """

    def call(
        wrapper: Callable[..., object],
        original: Callable[..., object],
        self: object,
        /,
        *args: object,
        **kwargs: object,
    ) -> object:
        if not isinstance(self, type):
            return wrapper(original, self, *args, **kwargs) if is_ours(self) else original(self, *args, **kwargs)
        bound = functools.partial(original, self)
        model = args[0] if args else kwargs.get("model")
        return wrapper(bound, *args, **kwargs) if is_ours(model) else bound(*args, **kwargs)

    for name, wrapper in wrappers.items():
        _wrap(owner, name, functools.partial(call, wrapper))


def shard_embeddings_with_root(module: ModuleType, is_ours: Callable[[PreTrainedModel], bool]) -> None:
    """Under FSDP2, Accelerate shards the embeddings, the head, and modules such as `BertEmbeddings` each by themselves.

    That parts weights which they share, such as BERT's two names for the head's bias. For our models it is kept from
    finding them, so they all stay in the outermost group, where FSDP2 keeps shared weights together.
    """

    def prepare(original: Callable[..., object], accelerator: Any, model: PreTrainedModel) -> object:
        if not is_ours(model):
            return original(accelerator, model)
        plugin = accelerator.state.fsdp_plugin
        getters = ("get_input_embeddings", "get_output_embeddings")
        ends = {getattr(model, name)() for name in getters}
        holders = {type(each).__name__ for each in model.modules() if not ends.isdisjoint(each.modules())}
        if blocks := plugin.transformer_cls_names_to_wrap:
            plugin.transformer_cls_names_to_wrap = [name for name in blocks if name not in holders]
        vars(model).update(dict.fromkeys(getters, lambda: None))
        try:
            return original(accelerator, model)
        finally:
            for name in getters:
                del vars(model)[name]

    _wrap(module, "fsdp2_prepare_model", prepare)


def template_variables(template: str) -> frozenset[str]:
    """The names that a chat template reads. Only transformers' own Jinja environment can parse every template."""
    return chat_template_utils._get_template_variables(template)


def keeps_usual_cache(model: PreTrainedModel) -> bool:
    """False for models that make a cache of their own kind, such as a recurrent state."""
    return model._supports_default_dynamic_cache()


def is_users_cache(cache: object) -> bool:
    """Whether the cache that `generate` hands to its decoding loop is one that its caller gave it."""
    return getattr(cache, "_is_user_defined", False)


def padding_token(config: GenerationConfig) -> int:
    """What `generate` has chosen to follow the end of a row."""
    return int(config._pad_token_tensor)


def _locals_of(function: Callable[..., object]) -> Mapping[str, Any]:
    """The variables of the innermost call of `function` that is running in this thread, if there is one."""
    code = inspect.unwrap(function).__code__
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code is not code:
        frame = frame.f_back
    return {} if frame is None else frame.f_locals


def arguments_of_generate() -> dict[str, Any]:
    """`generate` keeps these from a function that is its `custom_generate`, though it gives the streamer the prompt."""
    found = _locals_of(GenerationMixin.generate)
    return {name: found.get(name) for name in ("streamer", "assistant_model", "synced_gpus")}


class _GetsTokenizer:
    def __init__(self, method: Callable[..., object]) -> None:
        self.method = method
        self.__doc__ = method.__doc__

    def __get__(self, instance: object, owner: type) -> Callable[..., object]:
        return self.method if instance is None else _GetsTokenizer(MethodType(self.method, instance))

    def __call__(self, *args: object, **kwargs: object) -> object:
        return self.method(*args, **kwargs)

    @property
    def __signature__(self) -> inspect.Signature:
        found = _locals_of(GenerationMixin._extract_generation_mode_kwargs)
        if "tokenizer" in found.get("generation_mode_kwargs", ()):
            found["kwargs"]["tokenizer"] = found["generation_mode_kwargs"]["tokenizer"]
        return inspect.signature(self.method)


def gets_tokenizer(method: Function) -> Function:
    """With a function as its `custom_generate`, `generate` loses its `tokenizer`, and then refuses `stop_strings`.

    It reads that function's signature just then, which is when this puts the tokenizer back among the arguments.
    """
    return cast(Function, _GetsTokenizer(method))
