"""Which split a name stands for.

A split's word may stand anywhere in a file's name, but most are also ordinary words. So the rest of the folder has to
bear it out: "faq_test.csv" is a test split beside "faq.csv", and "blood_test_faq.csv" beside "diet_faq.csv" is not.
"""

import re
from collections.abc import Iterable
from pathlib import PurePath

# The words of `datasets`, and a few more. Held-out splits come first, so that "train_test" is never trained on.
_SPLIT_WORDS = {
    "test": "test|testing|eval|evaluation|newstest|devtest",
    "validation": "validation|valid|val|dev|heldout|holdout",
    "train": "train|training",
}
_WORDS = {kind: re.compile(f"({words})(set|data)?") for kind, words in _SPLIT_WORDS.items()}
_NEVER_ORDINARY = re.compile("val|heldout|holdout|newstest|devtest|.+(set|data)")
_FILLERS = frozenset(("data", "dataset", "set", "split", "part", "shard", "of", "all", "full", "final", "v"))


def split_kind(name: str) -> str | None:
    """Whether a name such as "wiki.valid.txt" or "train_sft" says "train", "validation" or "test"."""
    words = _words(name)
    return next((kind for kind, pattern in _WORDS.items() if any(map(pattern.fullmatch, words))), None)


def assign_splits(names: Iterable[PurePath]) -> dict[PurePath, str | None]:
    """The split of each of a folder's files, given their relative paths without suffixes. None if it has none."""
    names = list(names)
    kinds_by_topic: dict[tuple[str, ...], set[str | None]] = {}
    for part in {part for name in names for part in name.parts}:
        kinds_by_topic.setdefault(_topic(part), set()).add(split_kind(part))

    def firm(part: str) -> bool:
        plain = any(split_kind(word) and _NEVER_ORDINARY.fullmatch(word) for word in _words(part))
        return plain or not _topic(part) or len(kinds_by_topic[_topic(part)]) > 1

    def first_kind(parts: Iterable[str]) -> str | None:
        return next(filter(None, map(split_kind, parts)), None)

    sure = {name: first_kind(filter(firm, reversed(name.parts))) for name in names}
    loose = {name: sure[name] or first_kind(reversed(name.parts)) for name in names}
    kinds = set(loose.values())
    borne_out = "train" in kinds and (any(sure.values()) or (None not in kinds and len(kinds) > 1))
    return loose if borne_out else sure


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower())


def _topic(name: str) -> tuple[str, ...]:
    """The words that say what a file is about."""
    return tuple(word for word in _words(name) if word not in _FILLERS and not split_kind(word))
