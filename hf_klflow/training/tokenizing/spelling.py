"""Counts the characters that a tokenizer cannot spell. A model would learn an unknown token or broken bytes for them.

The count travels in the notes of the rows, so that it is cached with them, and comes back from loader processes.
"""

import json
from collections import Counter
from dataclasses import dataclass, field

from hf_klflow.text.codec import TextCodec
from hf_klflow.training.tokenizing.encoding import cut_text

_NOTE = "unspelt: "
_SHOWN = 5


def _lost(text: str, tokens: list[int], codec: TextCodec) -> Counter[str]:
    """What does not come back from the tokens. Lower case and the like are the tokenizer's intent, and no loss."""
    if (decoded := codec.decode(tokens)) == text:
        return Counter()
    if normalizer := getattr(getattr(codec.tokenizer, "backend_tokenizer", None), "normalizer", None):
        text = normalizer.normalize_str(text)
        decoded = normalizer.normalize_str(decoded)
    lost = Counter(text) - Counter(decoded)
    return Counter({character: count for character, count in lost.items() if character.strip().strip("▁")})


def _is_spelt(character: str, codec: TextCodec) -> bool:
    probe = f"{character} a{character}"  # alone, and within a word
    try:
        return not _lost(probe, codec.encode(probe), codec)
    except Exception:  # the tokenizers library raises a bare one where a vocabulary of words has no unknown token
        return False


@dataclass
class Speller:
    """Only a text with a doubtful character is tokenized and decoded, so most data costs next to nothing."""

    sound: set[str] = field(default_factory=set)
    doubtful: set[str] = field(default_factory=set)
    lost: Counter[str] = field(default_factory=Counter)

    def read(self, text: str, codec: TextCodec) -> None:
        for piece in cut_text(text):
            if not (characters := set(piece) - self.sound):
                continue
            new = [character for character in characters - self.doubtful if not "\ud800" <= character <= "\udfff"]
            for character in new:
                (self.sound if _is_spelt(character, codec) else self.doubtful).add(character)
            if characters & self.doubtful:
                self.lost += _lost(piece, codec.encode(piece), codec)

    def take_note(self) -> str:
        """A further line for a row's note, if anything was lost since the last one."""
        lost = self.lost
        self.lost = Counter()
        return f"\n{_NOTE}{json.dumps(lost)}" if lost else ""


def read_note(line: str) -> dict[str, int]:
    return json.loads(line.removeprefix(_NOTE)) if line.startswith(_NOTE) else {}


def describe_losses(lost: Counter[str]) -> str:
    examples = ", ".join(f"{character!r} ({count:,})" for character, count in lost.most_common(_SHOWN))
    return (
        f"{lost.total():,} character{'s' * (lost.total() != 1)} that the tokenizer cannot spell will be learnt as "
        f"unknown tokens, as broken bytes or not at all. Most often: {examples}"
    )
