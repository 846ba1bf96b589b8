"""OpenAI's requests: which fields are taken, and the generation settings that they stand for."""

import json
from typing import Annotated, Self, TypeVar

from openai.types.chat.completion_create_params import CompletionCreateParamsBase as OpenAIChatFields
from openai.types.completion_create_params import CompletionCreateParamsBase as OpenAICompletionFields
from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationError, field_validator, model_validator

from hf_klflow.generation.call_settings import MAX_NEW_TOKENS

_OPENAI_FIELDS = {*OpenAIChatFields.__annotations__, *OpenAICompletionFields.__annotations__}
_BOOKKEEPING = {  # none changes an answer
    *("user", "safety_identifier", "metadata", "store", "service_tier", "parallel_tool_calls"),
    *("prompt_cache_key", "prompt_cache_options", "prompt_cache_retention"),
}
# Fields that are not supported, at the values that ask for nothing. Null, false and an empty value do so too.
_NEUTRAL: dict[str, list[JsonValue]] = {
    "best_of": [1],
    "top_logprobs": [0],
    "tool_choice": ["none", "auto"],
    "function_call": ["none", "auto"],
    "response_format": [{"type": "text"}],
    "modalities": [["text"]],
}

Length = Annotated[int, Field(ge=1, le=MAX_NEW_TOKENS)]
Penalty = Annotated[float, Field(ge=-2, le=2)]
Bias = Annotated[float, Field(ge=-100, le=100)]


class Refusal(ValueError):
    """A request that cannot be answered, with the field that is at fault."""

    def __init__(self, message: str, param: str | None = None, status: int = 400, code: str | None = None) -> None:
        super().__init__(message)
        self.param = param
        self.status = status
        self.code = code


class Fields(BaseModel):
    """A request's body."""


Form = TypeVar("Form", bound=Fields)


def validated(form: type[Form], fields: dict[str, object]) -> Form:
    """Null stands for a field that is left out."""
    try:
        return form.model_validate({name: value for name, value in fields.items() if value is not None})
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        reason = first["msg"].removeprefix("Value error, ")
        value = "" if first["type"] == "missing" else f"={first['input']!r:.40}"
        raise Refusal(f"{place}{value}: {reason}.", place) from None


class StreamOptions(BaseModel):
    include_usage: bool | None = None


class Body(Fields):
    """What a completion and a chat have in common."""

    model: str | None = None
    n: Annotated[int, Field(ge=1, le=128)] = 1
    max_tokens: Length | None = None
    max_completion_tokens: Length | None = None
    temperature: Annotated[float, Field(ge=0)] | None = None
    top_p: Annotated[float, Field(ge=0, le=1)] | None = None
    top_k: Annotated[int, Field(ge=-1)] | None = None  # these three are not OpenAI's, but other local servers take them
    min_p: Annotated[float, Field(ge=0, le=1)] | None = None
    repetition_penalty: Annotated[float, Field(gt=0)] | None = None
    seed: int | None = None
    stop: list[Annotated[str, Field(min_length=1)]] = []
    frequency_penalty: Penalty = 0
    presence_penalty: Penalty = 0
    logit_bias: dict[int, Bias] = {}
    stream: bool = False
    stream_options: StreamOptions = StreamOptions()
    generation_config: dict[str, JsonValue] = {}

    @classmethod
    def of(cls, fields: dict[str, object]) -> Self:
        given = {name: value for name, value in fields.items() if value is not None}
        for name in sorted(given.keys() - cls.model_fields.keys() - _BOOKKEEPING):
            if name not in _OPENAI_FIELDS:
                raise Refusal(f"Unknown field {name!r:.40}. Other settings go in generation_config.", name)
            if given[name] is not False and given[name] not in ("", [], {}, *_NEUTRAL.get(name, ())):
                raise Refusal(f"This server does not support {name}={given[name]!r:.40}.", name)
        return validated(cls, given)

    @field_validator("stop", mode="before")
    @classmethod
    def _listed(cls, stop: object) -> object:
        return [stop] if isinstance(stop, str) else stop

    @field_validator("generation_config", mode="before")
    @classmethod
    def _parsed(cls, settings: object) -> object:
        """`transformers serve` takes it as a string of JSON."""
        return json.loads(settings) if isinstance(settings, str) else settings

    @model_validator(mode="after")
    def _seed_may_be_among_the_settings(self) -> Self:
        seed = self.generation_config.get("seed")
        if isinstance(seed, int):
            del self.generation_config["seed"]
            self.seed = seed if self.seed is None else self.seed
        return self

    def settings(self) -> dict[str, object]:
        """Arguments for the pipeline. What the request leaves out stays the model's."""
        own = {
            "max_new_tokens": self.max_completion_tokens or self.max_tokens,
            "temperature": 0 if self.top_p == 0 else self.temperature,  # either leaves only the most likely token
            "top_p": self.top_p or None,
            "top_k": None if self.top_k is None else max(0, self.top_k),
            "min_p": self.min_p,
            "repetition_penalty": self.repetition_penalty,
            "stop_strings": self.stop or None,
        }
        return {name: value for name, value in [*self.generation_config.items(), *own.items()] if value is not None}


class CompletionBody(Body):
    prompt: list[str | list[int]] = [""]
    suffix: str | None = None
    _is_gap: bool = False

    def as_gap(self) -> Self:
        """It asks for a fill even if no text follows."""
        self._is_gap = True
        return self

    @property
    def asks_for_fill(self) -> bool:
        return self._is_gap or bool(self.suffix)

    @field_validator("prompt", mode="plain")
    @classmethod
    def _as_batch(cls, prompt: object) -> list[str | list[int]]:
        def is_prompt(entry: object) -> bool:
            return isinstance(entry, str) or (isinstance(entry, list) and {*map(type, entry)} == {int})

        batch = [prompt] if is_prompt(prompt) else prompt
        if not (isinstance(batch, list) and batch and all(map(is_prompt, batch))):
            raise ValueError("Input should be a string, a list of token ids, or a list of one or more of these")
        return batch


class Message(BaseModel):
    model_config = ConfigDict(extra="allow")  # a template may read more, such as `name` or `reasoning_content`

    role: str
    content: JsonValue = None


class ChatBody(Body):
    messages: Annotated[list[Message], Field(min_length=1)]
    chat_template_kwargs: dict[str, JsonValue] = {}
    reasoning_effort: str | None = None

    @model_validator(mode="after")
    def _effort_goes_to_the_template(self) -> Self:
        if self.reasoning_effort is not None:
            self.chat_template_kwargs["reasoning_effort"] = self.reasoning_effort
        return self


AnyBody = ChatBody | CompletionBody
