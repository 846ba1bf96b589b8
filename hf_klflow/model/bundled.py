"""The models inside the package, and the name by which an adapter refers to one on any machine."""

import os
import re
from pathlib import Path

ASSETS = Path(__file__).parents[1] / "assets"
BUNDLED = {
    "bundled": str(ASSETS / "stories"),
    "bundled-lanes": str(ASSETS / "lanes"),
    "bundled-flow": str(ASSETS / "flow"),
    "bundled-infill": str(ASSETS / "infill"),
    "bundled-chat": str(ASSETS / "chat"),
}
DRAFTER = "bundled-drafter"
BUNDLED_DRAFTER = str(ASSETS / "drafter")
DEFAULT = "bundled-lanes"  # for the pipeline and every command, when no model is named
_IN_THE_PACKAGE = re.compile(r"(?:^|[/\\])hf_klflow[/\\]assets[/\\](\w+)[/\\]?$")


def refuse_short_name(source: str) -> None:
    """The commands take these names. In Python they would be looked for on the Hub."""
    if (source in BUNDLED or source == DRAFTER) and not os.path.isdir(source):
        constant = source.upper().replace("-", "_") + "_MODEL" * (source != DRAFTER)
        raise FileNotFoundError(f"{source!r} is a name for the klflow command. In Python, pass hf_klflow.{constant}.")


def portable_name(source: str) -> str | None:
    """For a bundled model, a name such as "hf_klflow/assets/stories", which no repository on the Hub can have."""
    found = _IN_THE_PACKAGE.search(source)
    return found and f"hf_klflow/assets/{found[1]}"


def relocated(source: str) -> str:
    """Where a bundled model is now, given its portable name or the place of an earlier installation."""
    name = portable_name(source)
    if name is None or (os.path.isabs(source) and os.path.isdir(source)):
        return source
    if not (path := ASSETS / Path(name).name).is_dir():
        raise FileNotFoundError(
            f"This needs the bundled model {name}, which is not here. Install or upgrade hf_klflow."
        )
    return str(path)
