"""Previews on a terminal.

transformers' `TextDiffusionStreamer` returns to a saved screen position, which is lost when the screen scrolls.
This view moves up by the lines that it wrote, and never writes more than the screen holds.
"""

import re
import shutil
import sys
import time
import unicodedata

from hf_klflow.demo.frames import Frame

FRAME_SECONDS = 0.03  # a small model would otherwise finish before the eye has seen anything


def printable(text: str) -> str:
    """Generated text must not steer the terminal, so control characters other than tabs and line ends are replaced."""
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]|\r(?!\n)", "\ufffd", text)


def wrap(text: str, columns: int) -> list[str]:
    """The lines that `text` takes on a screen, where East Asian characters and emoji are two cells wide."""
    lines = []
    for paragraph in printable(text).replace("\r", "").expandtabs().split("\n"):
        line = ""
        used = 0
        for character in paragraph:
            width = 2 if unicodedata.east_asian_width(character) in "WF" else 1
            if used + width > columns:
                lines.append(line)
                line = ""
                used = 0
            line = line + character
            used = used + width
        lines.append(line)
    return lines


def frame_lines(frame: Frame, columns: int) -> list[str]:
    """The text so far, and then each lane on a line of its own, so that they grow side by side."""
    lines = wrap("".join(span.text for span in frame.spans), columns)
    for number, lane in enumerate(frame.lanes, 1):
        text = " ".join("".join(span.text for span in lane).split())
        lines += [
            f"{number if index == 0 else '':>2} │ {line}" for index, line in enumerate(wrap(text, max(2, columns - 5)))
        ]
    return lines


class TerminalPreview:
    """Redraws the whole text at each step, and leaves the screen as it found it."""

    def __init__(self) -> None:
        self.height = 0
        self.drawn_at = 0.0

    def _draw(self, lines: list[str]) -> None:
        up = f"\x1b[{self.height}A" if self.height else ""
        sys.stdout.write(f"\r{up}\x1b[J\x1b[33m" + "".join(f"{line}\n" for line in lines) + "\x1b[0m")
        sys.stdout.flush()
        self.height = len(lines)
        self.drawn_at = time.monotonic()

    def show(self, frame: Frame) -> None:
        columns, rows = shutil.get_terminal_size()
        time.sleep(max(0.0, self.drawn_at + FRAME_SECONDS - time.monotonic()))
        self._draw(frame_lines(frame, max(2, columns - 1))[-max(1, rows - 1) :])

    def clear(self) -> None:
        self._draw([])
