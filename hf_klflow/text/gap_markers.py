"""What marks a gap in a user's text, and the text with its gaps filled."""

import itertools
import re
import warnings
from collections.abc import Iterable

GAP_MARKER = "<mask>"
_OTHER_MODELS_MARKERS = re.compile(r"\[mask\]|<\|?(mask|fill_me|extra_id_0)\|?>", re.IGNORECASE)


def usual_marker(text: str, parents_marker: str | None) -> str:
    """Ours, or else the parent's own, which users of fill-mask know. Warns of any other that the text holds."""
    marker = parents_marker if parents_marker and parents_marker in text and GAP_MARKER not in text else GAP_MARKER
    if other := _OTHER_MODELS_MARKERS.search(text.replace(marker, " ")):
        warnings.warn(
            f"{other[0]} is read as text: {marker} marks a gap. To fill it, pass gap_marker={other[0]!r} "
            "(--gap-marker).",
            stacklevel=2,
        )
    return marker


def with_fills(pieces: Iterable[str], fills: Iterable[str]) -> str:
    """`pieces` are the texts around the gaps."""
    return "".join(piece + fill for piece, fill in itertools.zip_longest(pieces, fills, fillvalue=""))
