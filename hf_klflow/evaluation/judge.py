"""Model-labelled grades from 1 to 10 for grammar, creativity, consistency and plot, the four that the paper reports.

The paper does not print its question, so this one is ours. A reply counts only if it gives all four grades; the
others are counted, never guessed.
"""

import re
from collections.abc import Sequence

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import Share, map_here
from hf_klflow.evaluation.chat import Chat, endpoint_chat, local_chat
from hf_klflow.evaluation.common import Device, Figures, Scorer, check_texts, mean, progress

ASPECTS = ("grammar", "creativity", "consistency", "plot")
QUESTION = """\
A student wrote the story between the lines of stars. It may stop in mid-sentence for lack of room: ignore that.

***
{text}
***

Grade its grammar, its creativity, its consistency and whether its plot makes sense, each from 1 (worst) to 10 (best).
Reply in exactly this form:
Grammar: ?/10
Creativity: ?/10
Consistency: ?/10
Plot: ?/10"""
_NUMBER = r"(\d+(?:\.\d+)?)"
_GRADE = rf"""[\s*_"']*[:=-][\s*_"']*{_NUMBER}[*_]*(?:[ ]*(?:/|out of)[ ]*{_NUMBER})?"""


def parse_grades(reply: str) -> dict[str, float] | None:
    """The last grade given for each aspect. `None` if one is missing or on another scale."""
    grades = {}
    for aspect in ASPECTS:
        found = re.findall(aspect + _GRADE, reply, re.IGNORECASE)
        if not found or not 1 <= float(found[-1][0]) <= 10 or float(found[-1][1] or 10) != 10:
            return None
        grades[aspect] = float(found[-1][0])
    return grades


def make_judge(judge: Scorer, endpoint: str | None = None, max_reply_tokens: int = 128, device: Device = None) -> Chat:
    check_integer("max_reply_tokens", max_reply_tokens, 1)
    if endpoint is None:
        return local_chat(judge, max_reply_tokens, device)
    return endpoint_chat(endpoint, str(judge), max_reply_tokens)


def grade_texts(texts: Sequence[str], ask: Chat, share: Share = map_here) -> Figures:
    """The mean of each grade. An empty text gets the lowest grades, and the judge is not asked."""
    check_texts("predictions", texts)
    questions = [QUESTION.format(text=text) for text in texts if text.strip()]
    replies = share(lambda part: map(ask, progress(part, "Judging")), questions)
    parsed, empty = [parse_grades(reply) for reply in replies], len(texts) - len(replies)
    unparsed = [reply for reply, grades in zip(replies, parsed, strict=True) if grades is None]
    result: Figures = {}
    for aspect in ASPECTS:
        result |= mean(aspect, [grades[aspect] for grades in parsed if grades] + [1.0] * empty)
    counts = {"samples": len(texts), "empty": empty, "unparsed": len(unparsed)}
    return {**result, **counts, "first_unparsed_reply": unparsed[0] if unparsed else None}
