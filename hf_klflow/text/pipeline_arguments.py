"""The arguments of transformers' text-generation pipeline in our terms. Each is honoured, or says why not."""

from collections.abc import Mapping

from transformers import PreTrainedTokenizerBase

Options = dict[str, object]

_PREPROCESS = (
    "description",
    "top_fills",
    "truncation",
    "prefix",
    "add_special_tokens",
    "continue_final_message",
    "chat_template_kwargs",
    "tools",
    "documents",
)
_POSTPROCESS = ("return_full_text", "return_tensors", "skip_special_tokens", "clean_up_tokenization_spaces")
_TRANSLATED = ("return_text", "return_type", "handle_long_generation", "stop_sequence", "tokenizer_encode_kwargs")
_ENCODING = ("add_special_tokens", "truncation", "padding", "tools", "documents", "continue_final_message")
_RETURN_TYPES: dict[object, Options] = {
    "TENSORS": {"return_tensors": True},
    "NEW_TEXT": {"return_tensors": False, "return_full_text": False},
    "FULL_TEXT": {"return_tensors": False, "return_full_text": True},
}


def _mapping(name: str, value: object) -> Options:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must be a dict, such as {{'enable_thinking': False}}, but is {value!r:.40}.")
    return dict(value)


def add_template_arguments(given: Options, arguments: Options) -> None:
    if arguments or "chat_template_kwargs" in given:
        earlier = _mapping("chat_template_kwargs", given.get("chat_template_kwargs") or {})
        given["chat_template_kwargs"] = earlier | arguments


def _translate_encoding(given: Options) -> None:
    """What text-generation hands to the tokenizer, and for a chat to its template."""
    encoding = _mapping("tokenizer_encode_kwargs", given.pop("tokenizer_encode_kwargs", {}))
    if "max_length" in encoding:
        raise ValueError(
            "max_length in tokenizer_encode_kwargs cannot apply: truncation=True cuts a prompt to what the model holds."
        )
    given |= {name: encoding.pop(name) for name in _ENCODING if name in encoding}
    add_template_arguments(given, encoding)
    given.pop("padding", None)  # batches are padded anyway, and no result depends on how
    if "truncation" in given:
        given["truncation"] = given["truncation"] not in (False, "do_not_truncate")
    if (handling := given.pop("handle_long_generation", None)) == "hole":
        given["truncation"] = True  # the room for new tokens is made as they are written
    elif handling is not None:
        raise ValueError(f"handle_long_generation is {handling!r:.40}. It can be 'hole' or None.")
    if not isinstance(given.get("prefix", ""), str):
        raise TypeError(f"prefix must be a string, but is {given['prefix']!r:.40}.")
    if given.get("continue_final_message", True) not in (True, False, "content"):
        raise ValueError(
            f"continue_final_message={given['continue_final_message']!r:.40} cannot apply: only a message's content "
            "can be continued. To continue reasoning, open the content with <think>."
        )


def _translate_results(given: Options) -> None:
    if "return_type" in given:
        kind = given.pop("return_type")
        if (name := getattr(kind, "name", None)) not in _RETURN_TYPES:
            raise ValueError(f"return_type is {kind!r:.40}, which is no ReturnType. Use return_full_text instead.")
        given |= _RETURN_TYPES[name]
    if "return_text" in given and bool(given.pop("return_text")) == bool(given.get("return_tensors")):
        raise ValueError("A result holds either text or token ids. Leave out return_text, and set return_tensors.")


def sort_arguments(arguments: Options, tokenizer: PreTrainedTokenizerBase) -> tuple[Options, Options, Options]:
    """Those for preprocessing, for generation, and for postprocessing. As in text-generation, `None` is the default."""
    known = (*_PREPROCESS, *_POSTPROCESS, *_TRANSLATED, "tokenizer")
    given = {name: value for name, value in arguments.items() if value is not None or name not in known}
    _translate_encoding(given)
    _translate_results(given)
    if "stop_sequence" in given:
        given["stop_strings"] = given.pop("stop_sequence")
    other = given.pop("tokenizer", tokenizer)  # text-generation needs it for stop_strings
    if other is not tokenizer and not (
        isinstance(other, PreTrainedTokenizerBase) and other.get_vocab() == tokenizer.get_vocab()
    ):
        raise ValueError("A call cannot change the tokenizer. Give it to pipeline(...), or leave it out.")
    preprocess = {name: given.pop(name) for name in ("gap_marker", *_PREPROCESS) if name in given}
    postprocess = {name: given.pop(name) for name in _POSTPROCESS if name in given}
    return preprocess, given, postprocess
