"""The training tasks. Each turns a row of tokens into a canvas, choosing at random what is given and what is hidden."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from random import Random
from typing import Any

from hf_klflow.text.canvas import TEXT, Canvas
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout
from hf_klflow.text.lines import hide_lines, split_lines
from hf_klflow.training.batches.decoding_mix import DecodingMix
from hf_klflow.training.batches.holes import cut_holes

TOKENS_FOR_A_HOLE = 22  # on average. Only holes are scored, but each one is missing from the context of the others.
HIDDEN_LINES = (0.1, 0.9)


@dataclass
class TaskMix:
    codec: TextCodec
    layout: Layout
    weights: dict[str, float]
    decoding_mix: DecodingMix
    converted: bool = False

    def __call__(self, row: Mapping[str, Any], rng: Random) -> Canvas:
        task = rng.choices(list(self.weights), list(self.weights.values()))[0]
        prompt = row["prompt"]
        tokens = row["tokens"]
        written = row["written"]
        lanes = self.decoding_mix.draw(rng)
        end = self.layout.end_token_id or 0
        if task == "continue" and (
            lanes or self.decoding_mix.causal
            # All lanes of a block must come from one document.
        ):
            text, starts, ends = self._document(tokens, rng)
            given = not starts and len(text) > 1  # the middle of a long text must not be learnt as an opening
            return self.decoding_mix.text(text[:given], text[given:] + [end] * ends, lanes, rng)
        if task == "continue":  # a masked parent has never seen a text without its first token
            return self._continue(self.layout.started(tokens) if self.converted else tokens, rng)
        dropped = self.layout.prompt_dropout and rng.random() < self.layout.prompt_dropout
        if task == "answer" and lanes:
            target = [*tokens[written:], end]
            return self.decoding_mix.answer([] if dropped else prompt, tokens[:written], target, lanes, rng)
        if task == "answer":
            canvas = self.layout.answer(prompt, tokens[:written], tokens[written:])
        else:
            description = self.layout.described(prompt[-(self.layout.length // 2) :], self.codec.encode("\n"))
            document = self._document(tokens, rng)
            lines = self._lines(description, *document, rng) if task == "lines" else None
            holes = self._cursor(description, document[0], rng) if task == "cursor" else None
            canvas = lines or holes or self._spans(description, *document[:2], rng)
        if dropped:
            canvas = canvas.without_prompt(self.layout.start_token_id, self.layout.close_token_id)
        if self.layout.cached_gaps:
            return canvas.without_filler(end).as_lanes()
        return self.decoding_mix.gaps(canvas, rng) if lanes else self.decoding_mix.maybe_masked(canvas, rng)

    def _continue(self, window: list[int], rng: Random) -> Canvas:
        if rng.random() < 0.1:  # short canvases, as a small max_new_tokens makes
            window = window[: rng.randint(2, len(window))]
        given = int(0.9 * len(window) * rng.random() ** 2) if rng.random() < 0.5 else 0
        given = max(given, window[0] == self.layout.start_token_id)
        return Canvas().give(window[:given], TEXT).open(window[given:], TEXT)

    def _document(self, window: list[int], rng: Random) -> tuple[list[int], bool, bool]:
        """One document's tokens in a window, and whether its start and its end are among them."""
        marks = (self.layout.start_token_id, self.layout.end_token_id)
        runs = [(is_mark, list(run)) for is_mark, run in itertools.groupby(window, lambda token: token in marks)]
        texts = [index for index, (is_mark, _) in enumerate(runs) if not is_mark]
        if not texts:
            return [], True, True
        index = rng.choices(texts, [len(runs[index][1]) for index in texts])[0]
        whole = len(window) < self.layout.length - self.converted and len(runs) == 1  # an answer, which has no marks
        return runs[index][1], index > 0 or whole, index < len(runs) - 1 or whole

    def _room(self, description: list[int]) -> tuple[int, int]:
        """The positions left for context and slots, and the widest slot."""
        room = self.layout.length - len(description) - 1 - len(self.layout.closing)
        return room, max(1, min(self.layout.gap_tokens or room, room // 2))

    def _spans(self, description: list[int], tokens: list[int], starts: bool, rng: Random) -> Canvas:
        room, widest = self._room(description)
        width = widest if rng.random() < 0.5 else rng.randint(1, widest)
        # The width is drawn first and the spans to fit it, so the model learns to finish within the room it has.
        sizes: list[int] = []
        most = max(6, room // 16)  # only gaps are scored, so a long canvas with few of them would teach little
        for _ in range(rng.randint(1, min(most, max(1, 2 * room // (3 * width))))):
            size = 0 if rng.random() < 0.04 else int((width + 1) ** rng.random() ** 1.5)
            sizes.append(min(size, (len(tokens) - sum(sizes) + 1) // 2))
        context = min(len(tokens) - sum(sizes), room - len(sizes) * width)
        if rng.random() < 0.25:  # a sentence or two, as people type
            context = rng.randint(min(context, 4), min(context, 40))
        first = 0 if rng.random() < 0.5 else rng.randint(0, len(tokens) - sum(sizes) - context)
        # A gap may be the first thing on the canvas only at the real start of a document.
        lowest = min(context, 0 if starts and not first else 1)
        cuts = sorted(
            rng.choice((lowest, context)) if rng.random() < 0.1 else rng.randint(lowest, context) for _ in sizes
        )
        rest = iter(tokens[first:])
        pieces = []
        fills = []
        for before, cut, size in zip([0, *cuts], [*cuts, context], [*sizes, 0], strict=True):
            pieces.append(list(itertools.islice(rest, cut - before)))
            fills.append(list(itertools.islice(rest, size)))
        return self.layout.gaps(description, [self.layout.started(pieces[0]), *pieces[1:]], width, fills)

    def _cursor(self, description: list[int], tokens: list[int], rng: Random) -> Canvas | None:
        """Holes of every kind, cut at any character. `None` when not even one fits the canvas."""
        codec = self.codec
        layout = self.layout
        room, widest = self._room(description)
        count = 1 + int(rng.uniform(0.5, 1.5) * len(tokens) / TOKENS_FOR_A_HOLE)
        while tokens:
            text = codec.decode(tokens)
            texts, hidden = cut_holes(text, count, lambda hole: len(codec.encode(hole)) <= widest, rng)
            texts, words = codec.without_cut_words(texts, keep_ends=layout.cached_gaps)
            pieces = [layout.started(codec.encode(texts[0])), *codec.encode_joined(texts[1:])]
            fills = codec.encode_joined([start + fill + end for (start, end), fill in zip(words, hidden, strict=True)])
            width = max(widest, *map(len, fills))
            slots = sum(len(fill) + 1 if layout.cached_gaps else width for fill in fills)
            if (excess := sum(map(len, pieces)) - 1 + slots - room) <= 0:
                return layout.gaps(description, pieces, width, fills)
            tokens = tokens[: len(tokens) - min(excess, 1 + len(tokens) // 4)]
            count = min(count, 1 + len(tokens) // TOKENS_FOR_A_HOLE)
        return None

    def _lines(self, description: list[int], tokens: list[int], starts: bool, ends: bool, rng: Random) -> Canvas | None:
        """`None` when no whole line fits a gap."""
        room, widest = self._room(description)
        lines = split_lines(self.codec.decode(tokens))
        lines = lines[(not starts) : len(lines) - (not ends)]  # a window may have cut its first and last line
        sizes = [len(ids) for ids in self.codec.encode_inner([line for line, _ in lines])]
        short = [index for index, size in enumerate(sizes) if size <= widest]
        if not short:
            return None
        hidden = set(rng.sample(short, min(len(short), max(1, round(rng.uniform(*HIDDEN_LINES) * len(lines))))))
        width = widest if rng.random() < 0.5 else rng.randint(max(1, *(sizes[index] for index in hidden)), widest)
        keep_indent = rng.random() < 0.3

        # Slots are wider than their lines, so the canvas may hold only a run of them: grow one around a hidden line.
        costs = [(width if index in hidden else size) + 1 for index, size in enumerate(sizes)]
        first = anchor = rng.choice(sorted(hidden))
        last = first + 1
        while sides := [
            side
            for side in (first - 1, last)
            if 0 <= side < len(lines) and sum(costs[first:last]) + costs[side] <= room
        ]:
            side = rng.choice(sides)
            first = min(first, side)
            last = max(last, side + 1)
        while first <= anchor < last:  # the costs are estimates: tokens can merge across a line's edge
            texts = hide_lines(lines[first:last], {index - first for index in hidden}, keep_indent)
            pieces, fills = self.codec.encode_gaps(*texts)
            needed = max(width, *map(len, fills))
            if needed <= widest and sum(map(len, pieces)) + needed * len(fills) <= room:
                return self.layout.gaps(description, [self.layout.started(pieces[0]), *pieces[1:]], needed, fills)
            first, last = (first, last - 1) if last - 1 > anchor else (first + 1, last)
        return None
