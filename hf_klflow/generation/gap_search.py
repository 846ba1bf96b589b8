"""Chooses the length of a fill for a masked parent, which has no filler to end one with.

Every width is written, in one batch. A fill's own probability would favour the shortest, so a width is judged by how
well the text then hangs together: how probable the tokens on both sides of each seam are, each given all the others.
"""

import copy
from collections.abc import Callable, Iterator, Sequence

from hf_klflow.generation.outputs import Output, Request
from hf_klflow.network.batch import Batch
from hf_klflow.network.converted import bind
from hf_klflow.network.parts import Parts
from hf_klflow.text.canvas import TEXT, Canvas

NATS_PER_TOKEN = 0.3  # without this price, fills run to the widest width; with it, they are as long as real ones
LATER_GAP_TOKENS = 2  # blanks that stand for a gap whose turn has not come


def _surprise(parts: Parts, texts: Sequence[tuple[list[int], int]]) -> list[float]:
    """The NLL of the token at one place of each text, given all its others."""
    canvases = [
        Canvas().give(tokens[:place], TEXT).open(tokens[place : place + 1], TEXT).give(tokens[place + 1 :], TEXT)
        for tokens, place in texts
    ]
    return bind(parts, Batch.of([c.as_lanes() for c in canvases], parts.device)).lane_losses().sum(-1).tolist()


def best_fill(parts: Parts, left: list[int], fills: list[list[int]], right: list[int]) -> list[int]:
    assert parts.parent is not None
    texts: list[tuple[list[int], int]] = []
    groups = []
    for fill in fills:
        tokens, first, last = left + fill + right, len(left), len(left) + len(fill) - 1
        places = [p for p in (first - 1, first, last, last + 1) if 0 <= p < len(tokens)]
        places = [place for place in places if tokens[place] != parts.parent.mask_token_id] or [first]
        groups.append(slice(len(texts), len(texts) + len(places)))
        texts += [(tokens, place) for place in places]
    nats = _surprise(parts, texts)
    return min(zip(fills, groups, strict=True), key=lambda pair: sum(nats[pair[1]]) + NATS_PER_TOKEN * len(pair[0]))[0]


def search_gaps(parts: Parts, output: Output, write: Callable[[list[Output]], None]) -> Iterator[list[list[int]]]:
    """Fills the gaps from left to right, and yields the fills so far after each."""
    assert parts.parent is not None and parts.parent.mask_token_id is not None
    request, pieces, close = output.request, list(output.context), parts.parent.close_token_id
    if close is not None and pieces[-1][-1:] != [close]:
        pieces[-1] = [*pieces[-1], close]
    later, fills = [parts.parent.mask_token_id] * min(LATER_GAP_TOKENS, output.budget), []
    left = pieces[0][:1] + request.description + pieces[0][1:]
    for gap, piece in enumerate(pieces[1:]):
        right = piece + [token for rest in pieces[gap + 2 :] for token in later + rest]
        trials = [copy.copy(output) for _ in range(output.budget)]
        for width, trial in enumerate(trials, 1):
            trial.request = Request([left, right], request.index, spaced=request.spaced[gap:])
            trial.context, trial.budget, trial.seed, trial.parts = [left, right], width, output.seed + gap, [[]]
        write(trials)
        fills.append(best_fill(parts, left, [trial.parts[0] for trial in trials], right))
        left = left + fills[-1] + piece
        yield fills
