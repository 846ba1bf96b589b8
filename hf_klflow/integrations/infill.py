"""llama.cpp's `/infill`, which editors use: its request, and its two forms of reply."""

from collections.abc import AsyncIterator
from typing import Annotated

from pydantic import Field

from hf_klflow.integrations.answers import Ending, Event
from hf_klflow.integrations.protocol import CompletionBody, Fields, Refusal, validated
from hf_klflow.integrations.replies import Json

# These tune llama.cpp's caches and time limits, or bring other files, for which our models' windows have no room.
_HINTS = {
    *("id_slot", "cache_prompt", "n_cache_reuse", "n_keep", "samplers", "t_max_prompt_ms", "t_max_predict_ms"),
    "input_extra",
}
_SAMPLING = {"top_k", "top_p", "min_p"}
_AS_IN_COMPLETIONS = {"model", "stop", "stream", "temperature", "seed", "generation_config", *_SAMPLING}


class InfillBody(Fields):
    """`prompt` is the line so far, which follows `input_prefix`."""

    input_prefix: str
    input_suffix: str
    prompt: str = ""
    n_predict: Annotated[int, Field(ge=-1)] = -1
    n_indent: Annotated[int, Field(ge=0)] = 0
    repeat_penalty: float | None = None
    response_fields: list[str] = []


def read_infill(fields: Json) -> tuple[InfillBody, CompletionBody]:
    """The request, and the completion with a suffix that it stands for."""
    if unknown := sorted(fields.keys() - InfillBody.model_fields.keys() - _AS_IN_COMPLETIONS - _HINTS):
        raise Refusal(f"Unknown field {unknown[0]!r:.40}. Other settings go in generation_config.", unknown[0])
    body = validated(InfillBody, fields)
    # Editors send top_k and top_p with every request, and still want the best fill.
    names = _AS_IN_COMPLETIONS if fields.get("temperature") else _AS_IN_COMPLETIONS - _SAMPLING
    completion = {name: fields.get(name) for name in names} | {
        "prompt": body.input_prefix + body.prompt,
        "suffix": body.input_suffix,
        "max_tokens": body.n_predict if body.n_predict > 0 else None,
        "repetition_penalty": body.repeat_penalty,
        "seed": None if fields.get("seed") == -1 else fields.get("seed"),
    }
    return body, CompletionBody.of(completion).as_gap()


def within_indent(fill: str, indent: int) -> str:
    """A fill up to the first of its later lines that is indented less."""
    first, *later = fill.split("\n")
    kept = [first]
    for line in later:
        if line.strip() and len(line) - len(line.lstrip(" \t")) < indent:
            break
        kept.append(line)
    return "\n".join(kept)


async def no_events() -> AsyncIterator[Event]:
    """For `n_predict` 0, with which an editor warms llama.cpp's cache."""
    yield Ending(0, "length", 0)


class InfillReply:
    """A fill is final only when the search for it has ended, so a stream has it in one piece."""

    def __init__(self, body: InfillBody, model: str, prompt_tokens: int, events: AsyncIterator[Event]) -> None:
        self.body = body
        self.head: Json = {"model": model, "tokens_evaluated": prompt_tokens, "stop": True}
        self.events = events

    async def _result(self) -> Json:
        result = dict(self.head)
        text = ""
        async for event in self.events:
            if isinstance(event, Ending):
                result |= {"tokens_predicted": event.tokens, "stop_type": "eos" if event.reason == "stop" else "limit"}
            else:
                text += event.text
        return {"content": within_indent(text, self.body.n_indent), **result}

    async def whole(self) -> Json:
        wanted = self.body.response_fields
        return {name: value for name, value in (await self._result()).items() if name in wanted or not wanted}

    async def chunks(self) -> AsyncIterator[Json]:
        result = await self._result()
        yield {"content": result["content"], "stop": False}
        yield {**result, "content": ""}
