"""From the tokens that a model wrote to what the pipeline returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeGuard

from transformers.utils.chat_template_utils import Chat

from hf_klflow.generation.gaps.searched import SearchedGaps
from hf_klflow.generation.items import Item
from hf_klflow.generation.sequence_state import SequenceState
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.gap_markers import with_fills
from hf_klflow.text.reasoning import CONTENT, REASONING, ReasoningSplitter

Record = dict[str, object]


def _was_searched(output: SequenceState) -> TypeGuard[SearchedGaps]:
    """The output may come from a saved model's own copy of our classes."""
    return hasattr(output, "alternatives")


def _with_end(output: SequenceState) -> list[int]:
    return output.generated[0] + ([] if output.end_token is None else [output.end_token])


def drafting_report(output: SequenceState) -> Record:
    return {"tokens_per_call": round(output.token_count / output.drafted_calls, 3)} if output.drafted_calls else {}


def new_text(codec: TextCodec, item: Item, tokens: list[int], skip_special_tokens: bool | None = None) -> str:
    """The text of the tokens that continue or answer a prompt. A reply still has the marks of its reasoning."""
    form = item.get("form")
    if skip_special_tokens is not False:
        marked = form == "reply" or (form == "raw" and not skip_special_tokens)
        tokens = codec.without_controls(tokens, reasoning=marked, data=not skip_special_tokens)
    if "texts" in item and item["texts"][0]:
        return codec.decode_fills(item["texts"], [tokens], special=True)[0]
    if "texts" in item:
        return codec.respaced(codec.decode(tokens, special=True))
    if item["request"].begun:
        return codec.respaced(codec.decode_inner(tokens, special=True), item["begun"])
    text = codec.decode_answer(tokens, special=True)
    return codec.without_opening(text) if form == "reply" else text


def reasoning_splitter(codec: TextCodec, item: Item) -> ReasoningSplitter | None:
    """For a reply of a model that marks its reasoning."""
    if item.get("form") != "reply" or (response := codec.template.response_template) is None:
        return None
    return ReasoningSplitter(response, codec.decode(item["request"].pieces[0], special=True))


@dataclass
class RecordMaker:
    codec: TextCodec
    skip_special_tokens: bool | None
    tidy: Callable[[str], str]

    def fills(self, item: Item, output: SequenceState) -> list[str]:
        if _was_searched(output):
            return [best.text for best, *_ in output.alternatives]
        skip = self.skip_special_tokens
        shown = [
            fill if skip is False else self.codec.without_controls(fill, data=not skip) for fill in output.generated
        ]
        return self.codec.decode_fills(item["texts"], shown, special=True)

    def filled(self, item: Item, output: SequenceState) -> Record:
        """The context is never decoded, so it comes back byte for byte."""
        fills = list(map(self.tidy, self.fills(item, output)))
        record: Record = {"generated_text": with_fills(item["texts"], fills), "fills": fills}
        if _was_searched(output) and output.request.top_fills:
            record["alternatives"] = [
                [{"fill": self.tidy(text), "score": score} for text, score in best] for best in output.alternatives
            ]
        return record

    def _fields(self, item: Item, output: SequenceState) -> dict[str, str]:
        """The new text, and apart from it the reasoning, if there is any."""
        skip = self.skip_special_tokens
        text = new_text(self.codec, item, _with_end(output) if skip is False else output.generated[0], skip)
        if skip is False or (splitter := reasoning_splitter(self.codec, item)) is None:
            return {CONTENT: text}
        fields = splitter.split(text, finished=True)
        if output.end_token is not None and fields[REASONING] == text.strip():  # it ignored the prompt's <think>
            return {CONTENT: fields[REASONING]}
        return fields if fields[REASONING] else {CONTENT: fields[CONTENT]}

    def record(self, item: Item, output: SequenceState, full: bool) -> Record:
        given = item["given"]
        fields = {name: self.tidy(text) for name, text in self._fields(item, output).items()}
        if full and isinstance(given, Chat):
            if "begun" in item:
                *earlier, last = given.messages
                return {"generated_text": [*earlier, {**last, CONTENT: item["begun"] + fields[CONTENT]}]}
            if "tools" in item and getattr(self.codec.tokenizer, "response_template", None):
                prompt = item["request"].pieces[0]
                fields = self.codec.tokenizer.parse_response(_with_end(output), prefix=prompt, tools=item["tools"])
            return {"generated_text": [*given.messages, {"role": "assistant", CONTENT: "", **fields}]}
        text = fields.pop(CONTENT)
        if full:
            glued = "texts" not in item and given[-1:].strip() and text[:1].strip()  # an answer is no part of a prompt
            text = given + "\n" * bool(glued) + text
        return {"generated_text": text, **fields}
