"""Fills a gap with a causal model, which reads only the text before it. This is the baseline of the gap benchmarks.

It gets the tricks that ours has. The cut word is written again, the fill ends where the model starts to write the text
after the gap, and of several such places it takes the first after which the code parses.
"""

import re
from collections.abc import Iterator

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_klflow.generation.gaps.seams import Seams
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.python_syntax import syntax_check

MOST_TOKENS = 64


def _places(written: str, wanted: str) -> Iterator[int]:
    return (found.start() for found in re.finditer(f"(?={re.escape(wanted)})", written))


def ends(written: str, after: str) -> list[int]:
    """Where the fill may end, the best first: the more of `after` the model went on to write, the better."""
    line, _, rest = after.partition("\n")
    next_line = rest.lstrip("\n").partition("\n")[0]
    first_line = written.partition("\n")[0]
    if not line:
        return [*_places(written, after[: after.find(next_line) + len(next_line)] or "\n"), len(first_line)]
    beginnings = [line[: found.end()] for found in re.finditer(r"\w+|\S", line)]
    places = [place for beginning in reversed(beginnings) for place in _places(first_line, beginning)]
    word_ends = [found.end() for found in re.finditer(r"\w+|\S", first_line)]
    return [*places, *word_ends, 0]


class LeftToRight:
    def __init__(self, name: str, context_tokens: int) -> None:
        self.model = AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32)
        self.codec = TextCodec(AutoTokenizer.from_pretrained(name))
        self.context_tokens = context_tokens

    def write(self, before: str, after: str, lines: int) -> str:
        """Greedy text after `before`, up to the end of so many lines, or until it has written what follows."""
        codec = self.codec
        word = codec.cut_word(before, "")
        if before[-1:] == "\n":  # its tokens join a line break to the indent after it
            word = word._replace(start=before[len(before.rstrip("\n")) :])
        seams = Seams(codec, before, after, word)
        prompt = codec.encode(before.removesuffix(word.start)[-16 * self.context_tokens :])[-self.context_tokens :]
        prompt = prompt or [codec.tokenizer.bos_token_id]

        def text_of(ids: Tensor) -> str:
            return codec.decode_inner(ids[len(prompt) :].tolist())

        def constrain(ids: Tensor, scores: Tensor) -> Tensor:
            if not (tokens := seams.allowed_after(ids[0, len(prompt) :].tolist(), text_of(ids[0]))):
                return scores
            return torch.full_like(scores, -torch.inf).index_copy_(1, torch.tensor(tokens), scores[:, tokens])

        def is_done(ids: Tensor, scores: Tensor | None) -> Tensor:
            text = text_of(ids[0])[len(seams.start) :]
            return torch.tensor([text.count("\n") >= lines or (len(after) > 40 and after[:40] in text)])

        ids = torch.tensor([prompt])
        options = {"logits_processor": [constrain], "stopping_criteria": [is_done], "max_new_tokens": MOST_TOKENS}
        output = self.model.generate(ids, attention_mask=torch.ones_like(ids), do_sample=False, **options)
        return text_of(output[0])[len(seams.start) :]

    def __call__(self, before: str, after: str) -> str:
        starts_line = not before.rpartition("\n")[2].strip()
        written = self.write(before, after, lines=5 if starts_line and after[:1] == "\n" else 1)
        fills = [written[:end] for end in ends(written, after)]
        parses = syntax_check(before[-4000:], after[:4000], gap_follows=False)
        return next(filter(parses, fills), fills[0]) if parses else fills[0]
