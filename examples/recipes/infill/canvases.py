"""Training canvases for `bundled-infill`, as its samplers meet them.

`confident` starts from wide, blank slots. Filler that it makes final leaves the canvas, so later calls see narrower
slots in which some of the text is known. The paper's samplers keep the whole width.
"""

import re
from dataclasses import dataclass
from random import Random

from sources import Function

from hf_klflow.text.canvas import GAP, PROMPT, TEXT, Canvas
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout
from hf_klflow.text.lines import hide_lines, split_lines

FLOW_SHARE = 0.07  # of the examples, which are the longest
FIRST_CALL_SHARE = 0.16
# Most of a wide slot is filler. Positions past the first few are scored by chance, which saves the head's work.
ALWAYS_SCORED, LATER_SCORED = 12, 0.35
Gaps = tuple[str, list[str], list[str]]  # a description, the text around the gaps, and their fills


def restyled(code: str, rng: Random) -> str:
    """The same code with another indent and line ending, and perhaps none after the last line."""
    lines = [line for line, _ in split_lines(code)]
    indents = [line[: len(line) - len(line.lstrip())] for line in lines]
    unit = min((indent for indent in indents if indent), key=len, default="")
    if unit and all(indent == unit * (len(indent) // len(unit)) for indent in indents):
        new = rng.choice(["    "] * 5 + ["  ", "\t"])
        lines = [new * (len(indent) // len(unit)) + line.lstrip() for indent, line in zip(indents, lines, strict=True)]
    ending = rng.choice(["\n", "\n", "\r\n"])
    return ending.join(lines) + ending * (rng.random() < 0.5)


def code_gaps(function: Function, rng: Random, most: int) -> Gaps:
    """Mostly whole lines. Sometimes the indent stays, or the line's beginning too."""
    as_published = "\r" in function.code and rng.random() < 0.65
    lines = split_lines(function.code if as_published else restyled(function.code, rng))
    share = rng.choices([0.1, 0.3, 0.5, 0.9], [4, 3, 3, 1])[0]
    count = min(most, max(1, round(share * len(lines))))
    pieces, fills = hide_lines(lines, set(rng.sample(range(len(lines)), count)), keep_indent=rng.random() < 0.15)
    for index, fill in enumerate(fills if rng.random() < 0.1 else []):
        cut = rng.choice([0, *(found.end() for found in re.finditer(r"(?<=\S) (?=\S)", fill))])
        pieces[index] += fill[:cut]
        fills[index] = fill[cut:]
    return function.description * (rng.random() < 0.85), pieces, fills


def english_gaps(sentences: list[str], rng: Random, most: int) -> Gaps:
    """Gaps of whole words within a sentence, in one sentence or a few. Most are of one to three words."""
    first = rng.randrange(len(sentences))
    pieces = [""]
    fills: list[str] = []
    for sentence in sentences[first : first + rng.choice([1, 1, 1, 2, 3])]:
        words = list(re.finditer(r"\w+(?:['’-]\w+)*", sentence))
        done = 0
        place = rng.randrange(max(1, len(words)))
        while place < len(words) and len(fills) < most:
            size = rng.choices([1, 2, 3, 4, 6, 10], [36, 27, 20, 8, 6, 3])[0]
            start, stop = words[place].start(), words[min(place + size, len(words)) - 1].end()
            pieces[-1] += sentence[done:start]
            fills.append(sentence[start:stop])
            pieces.append("")
            done = stop
            place += size + rng.randint(4, 14)
        pieces[-1] += sentence[done:] + " "
    return "", [*pieces[:-1], pieces[-1].rstrip()], fills


@dataclass
class CanvasMaker:
    codec: TextCodec
    layout: Layout
    longest: int

    def __call__(self, source: Function | list[str], rng: Random) -> Canvas | None:
        """`None` if the example is too long."""
        kind = rng.random()
        wide = kind < FLOW_SHARE + FIRST_CALL_SHARE
        choose = code_gaps if isinstance(source, Function) else english_gaps
        description, pieces, fills = choose(source, rng, rng.choice([1, 1, 1, 2, 4]) if wide else 12)
        context, targets = self.codec.encode_gaps(pieces, fills)
        if not targets or max(map(len, targets)) > self.layout.gap_tokens:
            return None
        context[0] = self.layout.started(context[0])
        if wide:
            canvas = self.layout.gaps(self.codec.encode(description), context, self.layout.gap_tokens, targets)
            canvas = canvas if kind < FLOW_SHARE else self._first_call(canvas, rng)
        else:
            canvas = self._later_call(self.codec.encode(description), context, targets, rng)
        return canvas if len(canvas.tokens) <= self.longest else None

    def _first_call(self, canvas: Canvas, rng: Random) -> Canvas:
        canvas.mask(set(canvas.open_positions))
        for slot in canvas.slots:
            for position in range(slot.start + ALWAYS_SCORED, slot.stop):
                if rng.random() > LATER_SCORED:
                    canvas.leave_unscored(position, position + 1)
        return canvas

    def _later_call(
        self, description: list[int], context: list[list[int]], targets: list[list[int]], rng: Random
    ) -> Canvas:
        canvas = Canvas().give(description, PROMPT).give(context[0], TEXT)
        known = 0.0 if rng.random() < 0.4 else rng.random() * 0.85
        for target, piece in zip(targets, context[1:], strict=True):
            # The more text is known, the less filler is still undecided.
            spare = int(rng.expovariate(1 / (0.5 + 4 * (1 - known) ** 2)))
            width = max(1, min(len(target) + spare, self.layout.gap_tokens))
            canvas.open(target + [self.layout.end_token_id] * (width - len(target)), GAP).give(piece, TEXT)
        filler = self.layout.end_token_id
        blanks = {at for at in canvas.open_positions if canvas.tokens[at] == filler or rng.random() >= known}
        return canvas.give(self.layout.closing, TEXT).mask(blanks or {rng.choice(canvas.open_positions)})
