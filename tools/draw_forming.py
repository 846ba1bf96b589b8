"""Draws the README's picture from a run of each bundled model: python tools/draw_forming.py docs/images/forming.png"""

import math
import re
import sys

from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from transformers import pipeline

from hf_klflow.cli.models import locate
from hf_klflow.demo.frames import Span, colour, frames

PROMPT, SEED = "One day, a little fox found a shiny key.", 0
COLUMNS, MARGIN, LINE = 104, 10, 38  # characters, characters, pixels
FONT = ImageFont.truetype(findfont("DejaVu Sans Mono"), 26)
CELL = FONT.getlength(" ")


def lines_of(spans: list[Span]) -> list[list[tuple[str, float]]]:
    """Characters with their confidence, in lines that break between words."""
    cells = [(" " if letter.isspace() else letter, span.confidence) for span in spans for letter in span.text]
    text = "".join(letter for letter, _ in cells)
    return [
        cells[line.start() : line.end()] for line in re.finditer(rf"\S.{{0,{COLUMNS - 1}}}( |$)|.{{{COLUMNS}}}", text)
    ]


def rows_of(title: str, model: str, steps: tuple[int, ...], **settings: object) -> list[tuple[str, list]]:
    previews = list(frames(pipeline("kl-flow-generation", model=locate(model)), PROMPT, seed=SEED, **settings))
    rows: list[tuple[str, list]] = [(title, [])]
    for frame in (previews[step - 1] for step in steps):
        lines = [line for part in (frame.lanes or [frame.spans]) for line in lines_of(part)]
        rows += [(f"step {frame.step:2}" * (index == 0), line) for index, line in enumerate(lines)] + [("", [])]
    return rows


rows = rows_of(f'Lanes, after "{PROMPT}": several stretches of text grow side by side', "bundled-lanes", (5, 20))
rows += rows_of(
    "The paper's hybrid sampler: all tokens emerge together", "bundled", (4, 32), sampler="hybrid", max_new_tokens=36
)
image = Image.new("RGB", (round((MARGIN + COLUMNS + 2) * CELL), len(rows) * LINE), "white")
pen = ImageDraw.Draw(image)
for index, (label, line) in enumerate(rows):
    y = (index + 0.5) * LINE
    pen.text((CELL, y + 3), label, "gray" if line else "black", FONT)
    for column, (letter, confidence) in enumerate(line, MARGIN):
        if not math.isnan(confidence):
            pen.rectangle((column * CELL, y, (column + 1) * CELL, y + LINE - 3), colour(confidence))
        pen.text((column * CELL, y + 3), letter, "black", FONT)
image.quantize(128).save(sys.argv[1], optimize=True)
