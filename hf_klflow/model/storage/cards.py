"""Who owns a folder's README.md, and the card that a bundled model hands down to its copies."""

import hashlib
import logging
import re
from pathlib import Path

from torch import nn

from hf_klflow.model.storage.files import Source

logger = logging.getLogger(__name__)

CARD = "README.md"
SPARE_CARD = "README.generated.md"
FROM_TRAINER = "generated_from_trainer"
_FROM_BUNDLED = "ships with hf_klflow"
_BLANK = "[More Information Needed]"  # in the templates of transformers and peft
_SEAL = re.compile(r"\n<!-- Written by hf_klflow, which replaces it only while it is unchanged: \w+ -->\n")


def _read(card: Path) -> str:
    return card.read_text(encoding="utf-8", errors="replace") if card.is_file() else ""


def _sealed(text: str) -> str:
    """`text` with a checksum of itself, by which a card that nobody has edited is known."""
    text = _SEAL.sub("", text)
    digest = hashlib.sha256(text.encode()).hexdigest()[:12]
    return f"{text}\n<!-- Written by hf_klflow, which replaces it only while it is unchanged: {digest} -->\n"


def place_card(new: Path, folder: Path) -> None:
    """Decides what becomes of the card in `new`, whose files are about to move into `folder`."""
    if not (ours := _read(new / CARD)):
        return
    (new / CARD).write_text(_sealed(ours), encoding="utf-8")
    there = _read(folder / CARD)
    is_users = there and there != _sealed(there)
    says_less = _BLANK in ours if is_users else FROM_TRAINER in there and FROM_TRAINER not in ours
    if says_less:
        (new / CARD).unlink()
    elif is_users:
        (new / CARD).rename(new / SPARE_CARD)
        logger.warning(f"{folder / CARD} is left as it is. The model's card is {SPARE_CARD}, beside it.")


def inherit_card(model: nn.Module, source: Source | None) -> None:
    """If `source` is a bundled model or a copy of one, the model takes its card along, for the licence and credits."""
    if source and _FROM_BUNDLED in (text := _read(Path(source, CARD))):
        vars(model)["bundled_card"] = _SEAL.sub("", text)


def hand_down_card(model: object, folder: Source) -> None:
    """Writes the inherited card, unless `folder` has one that says something."""
    text = getattr(model, "bundled_card", None)
    if text and _BLANK in (_read(Path(folder, CARD)) or _BLANK):
        Path(folder, CARD).write_text(text, encoding="utf-8")
