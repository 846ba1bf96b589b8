"""Gaps that are filled one after another, each by a search on the text near it."""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from hf_klflow.flow.drawing import draw_tokens
from hf_klflow.flow.noise import derive_seed, fork, host_uniform
from hf_klflow.generation.block_state import Preview
from hf_klflow.generation.call_options import CallOptions
from hf_klflow.generation.call_settings import CallSettings
from hf_klflow.generation.gaps.readers import CachedReader, Path, Reader, SlotReader, WidthReader
from hf_klflow.generation.gaps.seams import Seams
from hf_klflow.generation.gaps.search import Fill, Search
from hf_klflow.generation.gaps.state import GapRequest, GapText
from hf_klflow.generation.gaps.window import Window, read_window
from hf_klflow.generation.processors import process_logits, truncations
from hf_klflow.network.batch import upload
from hf_klflow.network.parts import ModelParts
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.cut_words import CutWord, word_at_end, word_at_start
from hf_klflow.text.python_syntax import syntax_check

REACH = 6000  # characters on each side of a gap. Nothing further away bears on its fill.


def needs_search(request: GapRequest, parts: ModelParts, follows_flow: bool) -> bool:
    """Slots give one fill, and cannot cut a word. An untrained parent runs on in one that follows no space."""
    if request.top_fills or (parts.layout.cached_gaps and not follows_flow):
        return True
    texts = request.texts if parts.masked and request.texts else []
    cuts_word = any(map(word_at_end, texts[:-1])) or any(map(word_at_start, texts[1:]))
    return cuts_word or (not parts.layout.gap_tokens and any(text[-1:].strip() for text in texts[:-1]))


class SearchedGaps(GapText):
    """`alternatives` has the best fills of each gap that is filled."""

    codec: TextCodec

    def __init__(
        self, request: GapRequest, seed: int, parts: ModelParts, settings: CallSettings, call_options: CallOptions
    ) -> None:
        super().__init__(request, seed, parts, settings, call_options)
        if call_options.codec is None:
            raise ValueError("This model needs its tokenizer to fill gaps. Pass tokenizer=..., or use the pipeline.")
        if request.top_fills and not parts.flow.posterior:
            raise ValueError("top_fills needs denoiser='posterior', and this model has the direct denoiser.")
        if request.top_fills and settings.num_return_sequences > 1:
            raise ValueError("top_fills and num_return_sequences both ask for several fills. Pass one of them.")
        self.parts = parts
        self.call_options = call_options
        self.set_budget(self.width_in_a_window())
        first, *later = request.pieces if request.texts is None else [[]]
        self.texts = request.texts or [self.codec.decode(first), *map(self.codec.decode_inner, later)]
        self.alternatives: list[list[Fill]] = []
        self.reader_class: type[Reader] = WidthReader if self.tries_widths else SlotReader
        if self.layout.cached_gaps:
            self.reader_class = CachedReader
        self.preview: Callable[[], Preview] = lambda: self.preview_with([])

    def _banned(self) -> list[int]:
        """What no fill holds. The first of the `end_tokens` stands for all of them."""
        size = len(self.parts.log_unigram)
        special = self.parts.parent.special_token_ids if self.parts.parent else []
        banned = {*special, *self.codec.marks, *self.end_tokens, *range(len(self.codec.tokenizer), size)}
        if self.reader_class is WidthReader or self.layout.single_line_gaps:
            banned.update(self.codec.line_break_tokens)
        banned.discard(self._end_token)
        return [*(token for token in banned if token < size), *(self.settings.suppress_tokens or ())]

    @property
    def _end_token(self) -> int | None:
        ends = [self.layout.end_token_id, *self.end_tokens]
        return None if self.reader_class is WidthReader else next((end for end in ends if end is not None), None)

    def _log_probs(self, window: Window, longest: int) -> Callable[[Sequence[Path]], Tensor]:
        settings = self.settings
        parts = self.parts
        reader = self.reader_class(parts, window, longest)
        unguided = window._replace(description=[]) if window.description else Window([], [], [])
        twin = None if settings.guidance_scale == 1 else self.reader_class(parts, unguided, longest)
        banned = upload(self._banned(), parts.device)
        processors = self.call_options.processors(settings)

        def log_probs(paths: Sequence[Path]) -> Tensor:
            hidden = reader.hidden(paths)
            if twin is not None:
                hidden = torch.lerp(twin.hidden(paths), hidden, settings.guidance_scale)
            histories = [[*window.before, *path.tokens] for path in paths]
            logits = process_logits(parts.blank_head(hidden), histories, settings.repetition_penalty, processors)
            logits[:, banned] = -math.inf
            for row, path in enumerate(paths if settings.begin_suppress_tokens else ()):
                if len(path.tokens) == path.old:
                    logits[row, settings.begin_suppress_tokens] = -math.inf
            return logits.log_softmax(-1).nan_to_num(-math.inf, neginf=-math.inf).cpu()

        return log_probs

    def _draw(self, log_probs: Tensor, path: Path) -> int:
        settings = self.settings
        key = fork(derive_seed(self.seed, self.progress, path.width or 0), len(path.tokens))
        quantile = log_probs.new_tensor([host_uniform(key)])
        warpers = truncations(settings, log_probs.device)
        logits = log_probs[None] / settings.temperature
        return int(draw_tokens(logits, quantile, settings.top_k or 0, settings.top_p or 1, warpers))

    def _search(self, before: str, later: list[str]) -> Iterator[Path]:
        """Fills the next gap. `later` is the text after it, in pieces between further gaps."""
        codec = self.codec
        pieces, words = codec.without_cut_words([before, *later], self.reader_class.sees_word_end)
        if self.request.texts is None:  # the caller has chosen the tokens
            pieces, words = [before, *later], [CutWord()]
        seams = Seams(codec, before, later[0], words[0])
        description = self.request.description
        spare = self.layout.length - len(description) - 2
        longest = min(self.budget + len(codec.encode_joined(["".join(words[0])])[0]), spare - 1)
        room = min(self.reader_class.context_tokens, spare - 1 - longest)
        mask = self.parts.parent.mask_token_id if self.parts.parent else None
        window = read_window(codec, description, pieces[0], pieces[1:], room, mask)
        stop = self.stop

        def stops(path: Path) -> bool:
            return bool(stop and stop(window.before, codec.encode_fill(before, seams.fill(path.text))))

        draws = self.settings.top_k != 1 and not self.request.top_fills
        search = Search(seams, self._log_probs(window, longest), self._end_token, self.budget, longest)
        search.wanted = self.request.top_fills or 1
        search.draw = self._draw if draws else None
        search.stops = stops if stop else None
        search.parses = None if draws else syntax_check(before, later[0], gap_follows=len(later) > 1)
        for path in search.run(self.reader_class.first_paths(longest)):
            self.preview = lambda path=path: self._preview(seams, path)  # type: ignore[misc]
            yield path
            if self.done or self.call_options.out_of_time(self.settings):
                break
        self.alternatives.append(search.best())

    def _preview(self, seams: Seams, path: Path) -> Preview:
        tokens = self.codec.encode_fill(seams.before, seams.fill(path.text)) if len(path.tokens) > path.old else []
        confidence = [*path.confidence[path.old :], *[1.0] * len(tokens)]
        return self.preview_with([(tokens, confidence[: len(tokens)])])

    def _later(self) -> list[str]:
        """The pieces after the next gap that are within reach."""
        pieces = []
        left = REACH
        for piece in self.texts[self.progress + 1 :]:
            pieces.append(piece[:left])
            if (left := left - len(piece) - 1) <= 0:
                break
        return pieces

    def write(self) -> Iterator[None]:
        """Yields after each network call. A gap for which no time is left stays empty."""
        before = self.texts[0][-REACH:]
        while not self.done:
            if self.call_options.out_of_time(self.settings):
                self.alternatives.append([Fill.of_nothing()])
            else:
                yield from (None for _ in self._search(before, self._later()))
            was_cancelled = self.done
            fill = self.alternatives[-1][0].text
            self.add_fill(self.codec.encode_fill(before, fill))
            self.done |= was_cancelled
            before = (before + fill + self.texts[self.progress][-REACH:])[-REACH:]
