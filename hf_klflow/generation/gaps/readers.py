"""How each kind of model predicts the next token of a fill that is written from left to right."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from hf_klflow.generation.gaps.widths import CONTEXT_TOKENS, masks_between, widths_to_try
from hf_klflow.generation.gaps.window import Window
from hf_klflow.network.batch import Batch, upload
from hf_klflow.network.parents.converted import bind
from hf_klflow.network.parents.gap_lanes import CachedGap
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.canvas import Canvas

SPARE_BLANKS = 8  # after the known tokens, in a gap that closes up


class Path(NamedTuple):
    """The beginning of a fill, with the word that the gap cuts."""

    tokens: tuple[int, ...] = ()
    width: int | None = None  # the length that it will have, for a model that cannot end a fill by itself
    score: float = 0.0
    text: str = ""
    old: int = 0  # the tokens that only write the start of the cut word again
    confidence: tuple[float, ...] = ()


class Reader(ABC):
    """For one gap, whose paths have at most `longest` tokens."""

    context_tokens: ClassVar[int]  # what it reads around the gap
    sees_word_end: ClassVar[bool] = False  # whether the end of the cut word stays in the context

    def __init__(self, parts: ModelParts, window: Window, longest: int) -> None:
        self.parts = parts
        self.window = window
        self.longest = longest

    @classmethod
    def first_paths(cls, longest: int) -> list[Path]:
        return [Path()]

    @abstractmethod
    def hidden(self, paths: Sequence[Path]) -> Tensor:
        """What the head reads for each path's next token [len(paths), width]. It takes one network call."""


class CachedReader(Reader):
    """For a model with `cached_gaps`. Each path is one token longer than some path of the call before."""

    context_tokens = 384
    sees_word_end = True

    def __init__(self, parts: ModelParts, window: Window, longest: int) -> None:
        super().__init__(parts, window, longest)
        canvas = parts.layout.gaps(window.description, [parts.layout.started(window.before), window.after], 1)
        self.gap = CachedGap(parts.backbone, canvas.tokens, canvas.slots[0].start, parts.device)

    def hidden(self, paths: Sequence[Path]) -> Tensor:
        return self.gap.hidden([path.tokens for path in paths])


class SlotReader(Reader):
    """For a model that ends a fill with filler. Each path is a canvas, on which the rest of the slot is blank."""

    context_tokens = 192

    def canvas(self, path: Path) -> Canvas:
        layout = self.parts.layout
        width = len(path.tokens) + SPARE_BLANKS if layout.drops_filler else self.longest
        pieces = [layout.started(self.window.before), self.window.after]
        return layout.gaps(self.window.description, pieces, max(min(width, self.longest), len(path.tokens) + 1))

    def hidden(self, paths: Sequence[Path]) -> Tensor:
        device = self.parts.device
        canvases = [self.canvas(path) for path in paths]
        tokens: list[int] = []
        known: list[bool] = []
        wanted = []
        for path, canvas in zip(paths, canvases, strict=True):
            wanted.append(len(tokens) + len(path.tokens))
            blanks = canvas.count - len(path.tokens)
            tokens += [*path.tokens, *[0] * blanks]
            known += [True] * len(path.tokens) + [False] * blanks
        denoiser = bind(self.parts, Batch.of(canvases, device))
        return denoiser.masked_hidden(upload(tokens, device), upload(known, device, torch.bool))[upload(wanted, device)]


class WidthReader(SlotReader):
    """For a masked parent that knows only its masks. Fills of each length compete."""

    context_tokens = CONTEXT_TOKENS

    @classmethod
    def first_paths(cls, longest: int) -> list[Path]:
        return [Path(width=width) for width in widths_to_try(longest)]

    def canvas(self, path: Path) -> Canvas:
        return masks_between(self.parts, self.window, path.width or 1)
