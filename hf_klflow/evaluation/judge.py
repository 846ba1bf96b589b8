"""Model-labelled grades from 1 to 10 for grammar, creativity, consistency and plot, the four that the paper reports.

The paper does not print its questions, so these are ours. A judge gives the probability of "yes" to a question on each
aspect, or it writes its grades. Either kind is checked on shuffled copies of the texts.
"""

import functools
import logging
import re
from collections.abc import Callable, Sequence

from hf_klflow.common.checks import check_integer
from hf_klflow.common.processes import Share, map_here
from hf_klflow.evaluation.figures import Device, Figures, Scorer, check_texts, mean, progress
from hf_klflow.evaluation.shuffling import shuffle_sentences, shuffle_words
from hf_klflow.evaluation.writing_judges import Chat, endpoint_chat, local_chat
from hf_klflow.evaluation.yes_no import YesNoModel

logger = logging.getLogger(__name__)

Grades = dict[str, float]
Judge = Callable[[str, Sequence[str]], Grades | str]  # grades a text on these aspects, or gives its unusable reply

YES_NO_QUESTIONS = {
    "grammar": "Is this story written in fluent English?",
    "creativity": "Is this story creative?",
    "consistency": "Is this story coherent?",
    "plot": "Does this story make sense?",
}
ASPECTS = tuple(YES_NO_QUESTIONS)
# Each way to damage a text, and the grades that it should lower.
SHUFFLES = {"words": (shuffle_words, ASPECTS), "sentences": (shuffle_sentences, ("consistency", "plot"))}
FEWEST_CHECKED, MOST_CHECKED = 5, 20  # texts
LEAST_DROP = 0.1  # of a grade; a smaller one is of no use, however steady it is
REPLY_TOKENS = 128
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


def _by_reply(ask: Chat, text: str, aspects: Sequence[str]) -> Grades | str:
    """One reply holds every aspect."""
    reply = ask(QUESTION.format(text=text))
    return parse_grades(reply) or reply


def _by_probability(ask: YesNoModel, text: str, aspects: Sequence[str]) -> Grades | str:
    grades = {}
    for aspect in aspects:
        answer = ask(f"{text}\n\n{YES_NO_QUESTIONS[aspect]} Answer yes or no.")
        if isinstance(answer, str):
            return answer
        grades[aspect] = 1 + 9 * answer
    return grades


def writes_replies(endpoint: str | None, max_reply_tokens: int | None) -> bool:
    return endpoint is not None or max_reply_tokens is not None


def make_judge(
    judge: Scorer, endpoint: str | None = None, max_reply_tokens: int | None = None, device: Device = None
) -> Judge:
    """It grades by probabilities, unless it is at an endpoint or is given `max_reply_tokens` to write in."""
    if not writes_replies(endpoint, max_reply_tokens):
        return functools.partial(_by_probability, YesNoModel(judge, device))
    limit = REPLY_TOKENS if max_reply_tokens is None else max_reply_tokens
    check_integer("max_reply_tokens", limit, 1)
    ask = local_chat(judge, limit, device) if endpoint is None else endpoint_chat(endpoint, str(judge), limit)
    return functools.partial(_by_reply, ask)


def _ask(judge: Judge, texts: list[str], aspects: Sequence[str], share: Share) -> list[Grades | str]:
    return share(lambda part: (judge(text, aspects) for text in progress(part, "Judging")), texts)


def _check(judge: Judge, graded: list[tuple[str, Grades]], share: Share) -> Figures:
    """How far each grade drops when a text is shuffled, and the aspects that do not drop clearly."""
    figures: Figures = {}
    unreliable: set[str] = set()
    for unit, (shuffle, aspects) in SHUFFLES.items():
        copies = [(copy, grades) for text, grades in graded if (copy := shuffle(text)) != text][:MOST_CHECKED]
        if len(copies) < FEWEST_CHECKED:
            logger.warning(
                f"The judge was not checked on shuffled {unit}. That needs {FEWEST_CHECKED} graded texts with several "
                f"{unit}, and there are {len(copies)}."
            )
            continue
        answers = _ask(judge, [copy for copy, _ in copies], aspects, share)
        pairs = [(before, after) for (_, before), after in zip(copies, answers, strict=True) if isinstance(after, dict)]
        failed = []
        for aspect in aspects:
            drops = mean(f"{aspect}_drop_{unit}", [before[aspect] - after[aspect] for before, after in pairs])
            figures |= drops
            drop, error = drops.values()
            if drop is None or error is None or drop < max(2 * error, LEAST_DROP):
                failed.append(aspect)
        if failed:
            logger.warning(
                f"The judge cannot clearly tell {len(copies)} texts from copies with shuffled {unit}, in: "
                f"{', '.join(failed)}. Do not rely on those grades. Use more real texts, or a larger judge."
            )
        unreliable.update(failed)
    return {**figures, "unreliable": [aspect for aspect in ASPECTS if aspect in unreliable] if figures else None}


def grade_texts(texts: Sequence[str], judge: Judge, share: Share = map_here, *, check: bool = True) -> Figures:
    """The mean of each grade. An empty text gets the lowest grades, and the judge is not asked.

    A reply without grades is counted, and never guessed. With `check`, the judge also grades shuffled copies.
    """
    check_texts("predictions", texts)
    written = [text for text in texts if text.strip()]
    answers = _ask(judge, written, ASPECTS, share)
    empty = len(texts) - len(written)
    graded = [(text, answer) for text, answer in zip(written, answers, strict=True) if isinstance(answer, dict)]
    unparsed = [answer for answer in answers if isinstance(answer, str)]
    if unparsed:
        logger.warning(
            f"{len(unparsed)} replies of the judge gave no grades, such as {unparsed[0]!r:.200}. A judge that reasons "
            "first needs room for that: set max_reply_tokens (--max-reply-tokens), or raise it."
        )
    result: Figures = {}
    for aspect in ASPECTS:
        result |= mean(aspect, [grades[aspect] for _, grades in graded] + [1.0] * empty)
    result |= {"samples": len(texts), "empty": empty, "unparsed": len(unparsed)}
    result["first_unparsed_reply"] = unparsed[0] if unparsed else None
    return result | (_check(judge, graded, share) if check else {})
