"""The library's warnings and errors, as the page shows them."""

import contextlib
import logging
import re
import warnings
from collections.abc import Iterator

from transformers.utils.logging import warning_once

_NAMES_A_SETTING = re.compile(r"(?<!\w)--\w|\w=\S")


def for_the_page(message: object) -> str:
    """Without the advice to pass an argument or a flag, which a visitor cannot follow."""
    cause, *advice = re.split(r"(?<=\.) (?=[A-Z])", " ".join(str(message).split()))
    shortened = (re.sub(r", or [^,]*\w=.*", ".", sentence) for sentence in advice)
    return " ".join([cause, *(sentence for sentence in shortened if not _NAMES_A_SETTING.search(sentence))])


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def add(self, message: object, category: type = UserWarning, *_: object) -> None:
        """Other categories come from the threads of the page's own libraries."""
        if category is UserWarning and (text := for_the_page(message)) not in self.messages:
            self.messages.append(text)

    def emit(self, record: logging.LogRecord) -> None:
        self.add(record.getMessage())


@contextlib.contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """A list that grows with each warning. Python's filters are global, so only one run at a time may use this."""
    collector = _Collector()
    logger = logging.getLogger("transformers.hf_klflow")
    warning_once.cache_clear()  # another visitor may have seen it
    logger.addHandler(collector)
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = collector.add  # type: ignore[assignment]
            yield collector.messages
    finally:
        logger.removeHandler(collector)
