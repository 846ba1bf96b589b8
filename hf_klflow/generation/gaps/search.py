"""Beam search over the fills of one gap. Where the settings draw tokens, it follows one drawn path instead."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from hf_klflow.generation.gaps.readers import Path
from hf_klflow.generation.gaps.seams import Seams
from hf_klflow.network.batch import upload
from hf_klflow.text.python_syntax import fits_indent

BEAMS = 4
# Scores are log probabilities, and these are in nats. A bonus for length made fills loop, and restored no more.
BLANK_LINE_PENALTY = 8.0  # for a blank fill where the gap has a line to itself, and so asks for one
SYNTAX_PENALTY = 14.0  # for a fill after which the code does not parse
HOPELESS = 7.0  # a path this far behind the best one is dropped, unless more fills are wanted


class Fill(NamedTuple):
    text: str
    score: float

    @classmethod
    def of_nothing(cls) -> "Fill":
        """For a gap to which the search found no fill. The score is one that JSON can hold."""
        return cls("", -1e9)


@dataclass
class Search:
    """`log_probs` gives each path's next token [n, vocab], with the `end_token` that ends a fill among them."""

    seams: Seams
    log_probs: Callable[[Sequence[Path]], Tensor]
    end_token: int | None
    budget: int  # the most tokens in a fill
    longest: int  # and in a path, which has the cut word too
    wanted: int = 1
    draw: Callable[[Tensor, Path], int] | None = None
    stops: Callable[[Path], bool] | None = None
    parses: Callable[[str], bool] | None = None
    found: dict[str, float] = field(default_factory=dict)

    def best(self) -> list[Fill]:
        """At least one. If no path has led to a fill, the gap stays empty."""
        fills = sorted(map(Fill._make, self.found.items()), key=lambda fill: -fill.score)
        return fills[: self.wanted] or [Fill.of_nothing()]

    def _finish(self, path: Path, log_prob: float) -> None:
        text = self.seams.fill(path.text)
        if "\ufffd" in text or len(self.seams.codec.encode_fill(self.seams.before, text)) > self.budget:
            if self.draw and len(path.tokens) > path.old and not self.seams.end:  # it has no rival, so it is cut short
                tokens = path.tokens[:-1]
                self._finish(path._replace(tokens=tokens, text=self.seams.codec.decode_inner(tokens)), log_prob)
            return
        score = path.score + log_prob - BLANK_LINE_PENALTY * (self.seams.is_whole_line and not text.strip())
        score -= SYNTAX_PENALTY * bool(self.parses and not self.parses(text))
        self.found[text] = max(score, self.found.get(text, -math.inf))

    def _extended(self, path: Path, token: int, log_prob: float) -> Path:
        tokens = (*path.tokens, token)
        text = self.seams.codec.decode_inner(tokens)
        is_old = path.old == len(path.tokens) and self.seams.start.startswith(text.rstrip("\ufffd"))
        score = path.score + log_prob
        return Path(tokens, path.width, score, text, path.old + is_old, (*path.confidence, math.exp(log_prob)))

    def _choices(self, path: Path, log_probs: Tensor, among: list[int] | None) -> list[tuple[int, float]]:
        """The best next tokens and their log probabilities, or one that is drawn."""
        if among is not None:
            index = upload(among, log_probs.device)
            log_probs = log_probs.new_full(log_probs.shape, -math.inf).index_copy_(0, index, log_probs[index])
        if self.draw is not None and log_probs.max() > -math.inf:
            token = self.draw(log_probs, path)
            return [(token, log_probs[token].item())]
        values, tokens = log_probs.topk(min(len(log_probs), 1 + max(BEAMS, self.wanted)))
        return [pair for pair in zip(tokens.tolist(), values.tolist(), strict=True) if pair[1] > -math.inf]

    def _expand(self, path: Path, log_probs: Tensor) -> tuple[list[Path], list[Path]]:
        """The paths that go on from `path`: its likeliest, and the best one that writes the cut word's end."""
        seams = self.seams
        is_full = len(path.tokens) >= self.longest
        if self.end_token is not None and not seams.is_complete(path.text):
            log_probs[self.end_token] = -math.inf
        elif self.end_token is not None and (self.draw is None or is_full):
            self._finish(path, max(log_probs[self.end_token].item(), -1e4))
            log_probs[self.end_token] = -math.inf
        if is_full:
            return [], []
        allowed = seams.allowed_after(path.tokens, path.text)
        is_last = len(path.tokens) + 1 == (path.width or self.longest)
        closing = []
        if seams.end and (is_last or self.draw is None):
            among = seams.last_tokens if allowed is None else list(set(allowed).intersection(seams.last_tokens))
            longer = (self._extended(path, *pair) for pair in self._choices(path, log_probs, among))
            closing = [each for each in longer if seams.is_complete(each.text)]
        if seams.end and is_last:
            return closing, []
        paths = []
        for token, log_prob in self._choices(path, log_probs, allowed):
            if token == self.end_token:
                self._finish(path, log_prob)
            else:
                paths.append(self._extended(path, token, log_prob))
        return paths, [] if path.width else closing[:1]

    def _goes_on(self, path: Path) -> bool:
        """Finishes a path that has its width, or that the caller stops."""
        is_stopped = bool(self.stops and len(path.tokens) > path.old and self.stops(path))
        has_width = len(path.tokens) == path.width
        if is_stopped or (has_width and self.seams.is_complete(path.text)):
            self._finish(path, 0.0)
        return not (is_stopped or has_width)

    def _well_indented(self, paths: list[Path]) -> list[Path]:
        """The others would take the places in the beam, and then not parse."""
        if not (self.parses and self.seams.is_whole_line):
            return paths
        return [path for path in paths if fits_indent(self.parses, self.seams.fill(path.text))] or paths

    def _survivors(self, paths: list[Path], closing: list[Path]) -> list[Path]:
        paths = self._well_indented(list(filter(self._goes_on, paths)))
        paths = sorted(paths, key=lambda path: -path.score)[: max(BEAMS, self.wanted)]
        floor = -math.inf if self.wanted > 1 or not paths else paths[0].score - HOPELESS
        if len(self.found) >= self.wanted:
            floor = max(floor, self.best()[-1].score)
        paths = [path for path in paths if path.score > floor]
        closing = [path for path in closing if path not in paths and (not self.found or path.score > floor)]
        return paths + sorted(closing, key=lambda path: -path.score)[:1]

    def run(self, paths: list[Path]) -> Iterator[Path]:
        """Yields the leading path after each network call."""
        while paths:
            expanded = [self._expand(*pair) for pair in zip(paths, self.log_probs(paths), strict=True)]
            leader = paths[0]
            likeliest = [path for own, _ in expanded for path in own]
            paths = self._survivors(likeliest, [path for _, closing in expanded for path in closing])
            yield paths[0] if paths else leader
