"""Draws the README's picture from a run of the bundled model: python tools/draw_forming.py docs/images/forming.png"""

import math
import re
import sys

from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from transformers import pipeline

import hf_klflow
from hf_klflow.demo.frames import Span, colour, frames

PROMPT, SEED, TOKENS = "One day, a little fox", 0, 56
SHOWN = (0.05, 0.2, 0.45, 1.0)  # shares of the run
COLUMNS, MARGIN, LINE = 92, 11, 38  # characters, characters, pixels
FONT = ImageFont.truetype(findfont("DejaVu Sans Mono"), 26)
CELL = FONT.getlength(" ")


def lines_of(spans: list[Span]) -> list[list[tuple[str, float]]]:
    """Characters with their confidence, in lines that break between words."""
    cells = [(" " if letter.isspace() else letter, span.confidence) for span in spans for letter in span.text]
    text = "".join(letter for letter, _ in cells)
    return [cells[line.start() : line.end()] for line in re.finditer(rf".{{1,{COLUMNS}}}( |$)|.{{{COLUMNS}}}", text)]


pipe = pipeline("kl-flow-generation", model=hf_klflow.BUNDLED_MODEL)
*drafts, _ = frames(pipe, PROMPT, seed=SEED, max_new_tokens=TOKENS)
shown = [drafts[math.ceil(share * len(drafts)) - 1] for share in SHOWN]
height = sum(len(lines_of(frame.spans)) + 0.6 for frame in shown) + 0.6
image = Image.new("RGB", (round((MARGIN + COLUMNS + 2) * CELL), round(height * LINE)), "white")
pen, y = ImageDraw.Draw(image), 0.6 * LINE
for frame in shown:
    pen.text((CELL, y + 3), f"step {frame.step:2}", "gray", FONT)
    for line in lines_of(frame.spans):
        for column, (letter, confidence) in enumerate(line, MARGIN):
            if not math.isnan(confidence):
                pen.rectangle((column * CELL, y, (column + 1) * CELL, y + LINE - 3), colour(confidence))
            pen.text((column * CELL, y + 3), letter, "black", FONT)
        y += LINE
    y += 0.6 * LINE
image.quantize(128).save(sys.argv[1], optimize=True)
