"""`save_pretrained(push_to_hub=True)`. transformers would push before the files are in place, and replace README.md."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from transformers.utils import PushToHubMixin

from hf_klflow.model.storage.cards import CARD
from hf_klflow.model.storage.files import Source, copy_into
from hf_klflow.model.storage.saving import staged


@dataclass
class SavedModel(PushToHubMixin):
    """Pushes files that are saved already."""

    model: object
    paths: list[Path]

    def save_pretrained(self, folder: Source, **_: object) -> None:
        copy_into(folder, self.paths)


@contextlib.contextmanager
def staged_and_pushed(model: object, path: Source, push: object, options: dict[str, object]) -> Iterator[Path]:
    """As `staged`. With `push`, the files then go to the Hub, as the `options` of `save_pretrained` say."""
    folder = Path(os.path.abspath(os.path.expanduser(path)))
    with staged(path) as new:
        yield new
        paths = [folder / each.name for each in new.iterdir() if each.name != CARD]
    if push and paths:  # other processes than the first write nothing
        shared = {
            name: options[name] for name in ("commit_message", "private", "token", "create_pr") if name in options
        }
        tags = getattr(model, "model_tags", None)
        SavedModel(model, paths).push_to_hub(options.get("repo_id", folder.name), tags=tags, **shared)
