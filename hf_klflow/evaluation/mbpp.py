"""MBPP problems with some of their lines hidden, by the rule that training uses.

Which lines are hidden follows from the seed and the problem's id alone, so every model meets the same gaps, and a
larger share hides the same lines and more.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from random import Random
from typing import Any

from hf_klflow.common.checks import check_number
from hf_klflow.evaluation.generating import Input, generate
from hf_klflow.flow.noise import derive_seed
from hf_klflow.pipeline import KLFlowPipeline
from hf_klflow.text.codec import TextCodec
from hf_klflow.text.layout import Layout
from hf_klflow.text.lines import hide_lines, split_lines

_GAP = "\0"  # no Python source can hold it


@dataclass(frozen=True)
class Problem:
    """`pieces` is the context before, between and after the hidden `lines`."""

    description: str
    pieces: list[str]
    lines: list[str]
    tests: str

    def filled(self, fills: Sequence[str]) -> str:
        return "".join(itertools.chain(*zip(self.pieces, [*fills, ""], strict=True)))

    def filled_with_pass(self) -> str:
        """Each `pass` gets the true line's indentation, without which next to nothing would compile."""
        return self.filled([line[: len(line) - len(line.lstrip(" \t"))] + "pass" for line in self.lines])


def make_problem(row: Mapping[str, Any], share: float, seed: int) -> Problem:
    """From a row of MBPP, full or sanitized. At least one line is hidden."""
    check_number("The share of hidden lines", share, 0, 1)
    description = row.get("text", row.get("prompt"))
    code = row.get("code")
    tests = row.get("test_list")
    if not (isinstance(description, str) and isinstance(code, str) and isinstance(tests, list) and code and tests):
        raise ValueError(
            f"A problem needs MBPP's 'text', 'code' and a list 'test_list', none empty. This has: {', '.join(row)}."
        )
    lines = split_lines(code)
    order = Random(derive_seed(seed, str(row.get("task_id", code)))).sample(range(len(lines)), len(lines))
    pieces, hidden = hide_lines(lines, set(order[: max(1, round(share * len(lines)))]))
    setup = [*(row.get("test_imports") or []), row.get("test_setup_code") or ""]
    return Problem(description, pieces, hidden, "\n".join([*setup, *tests]))


def fill_problems(
    pipe: KLFlowPipeline, problems: Sequence[Problem], seed: int, *, batch_size: int = 8, **settings: Any
) -> tuple[list[Sequence[str | None]], dict[str, int]]:
    """The model's programs for each problem, all `None` where the problem does not fit the canvas.

    Also the number of those ("too_long"), and of others whose gaps are too narrow for a true line ("narrow_gaps").
    """
    layout = Layout.of(pipe.model.config)
    codec = TextCodec(pipe.tokenizer)
    resolved = pipe.resolve_settings(**settings)
    inputs = {}
    narrow = 0
    for index, problem in enumerate(problems):
        pieces, lines = codec.encode_gaps(problem.pieces, problem.lines)
        given = len(codec.encode(problem.description)) + sum(map(len, [layout.started(pieces[0]), *pieces[1:]]))
        if (width := layout.gap_width(given, len(lines), resolved.max_gap_tokens)) >= 1:
            inputs[index] = Input(_GAP.join(problem.pieces), problem.description, _GAP)
            narrow += max(map(len, lines)) > width
    programs = generate(pipe, list(inputs.values()), seed, batch_size=batch_size, **settings)
    written = dict(zip(inputs, programs, strict=True))
    failed = [None] * resolved.num_return_sequences
    counts = {"too_long": len(problems) - len(inputs), "narrow_gaps": narrow}
    return [written.get(index, failed) for index in range(len(problems))], counts
