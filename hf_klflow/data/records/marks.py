"""The marks with which data says that a row or a turn is not to be learnt.

Each training library has its own names for them, and a table spells their values as text.
"""

import re
from collections.abc import Mapping

from hf_klflow.data.records.columns import fold

WEIGHTS = ("weight", "loss_weight", "sample_weight", "loss_scale")
VERDICTS = ("label", "kto_tag", "correct", "is_correct", "is_safe", "desirable")
SWITCHES = ("train", "training", "loss", "loss_mask")  # of a turn: false means that it is not learnt
MASKS = ("mask", "masked")  # of a turn: true means that it is not learnt
_TURN_KEYS = frozenset((*WEIGHTS, *VERDICTS, *SWITCHES, *MASKS))
_BAD = ("false", "bad", "incorrect", "rejected", "undesirable")
_OFF = re.compile(r"false|0([.,]0*)?(e[-+]?\d+)?")


def is_off(value: object) -> bool:
    """True for false and for 0."""
    return bool(_OFF.fullmatch(_spelling(value)))


def marks_row(name: str, value: object) -> bool:
    """Whether this cell says that its row is bad. A verdict of 0 does not, since it may be the number of a class."""
    name = fold(name)
    return (name in WEIGHTS and is_off(value)) or (name in VERDICTS and _spelling(value) in _BAD)


def is_marked_turn(turn: Mapping[str, object]) -> bool:
    """Whether a message, or a part of one, says that it is not to be learnt."""
    return any(
        marks_row(key, value)
        or (fold(key) in SWITCHES and is_off(value))
        or (fold(key) in MASKS and _spelling(value) == "true")
        for key, value in turn.items()
        if fold(key) in _TURN_KEYS
    )


def _spelling(value: object) -> str:
    return fold(str(value)) if isinstance(value, str | int | float) else ""
