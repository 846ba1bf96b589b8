"""Takes out the spaces that tokens have and writing lacks. WordPiece puts one around every mark."""

import re

_CONTEXT = 400  # characters, within which quotation marks are paired
_CHINESE_AND_JAPANESE = "\u3001-\u30ff\u3400-\u9fff\uf900-\ufaff\uff01-\uff9f\U00020000-\U0002ffff"
UNSPACED = f"[{_CHINESE_AND_JAPANESE}\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]"  # and Thai, Lao, Burmese and Khmer
_TOKEN_SPACE = re.compile(rf"(?<={UNSPACED}) +|(?<=\w) +(?={UNSPACED})")
_SHORT_FORM = r"(?:s|m|t|d|re|ve|ll|clock)\b"
# A space goes if the text before it ends as the first pattern says, and the text after it starts as the second does.
_RULES = [
    (re.compile(rf"(?:{before})\Z", re.IGNORECASE), re.compile(after, re.IGNORECASE))
    for before, after in (
        (r"\A|\s", ""),
        (UNSPACED, ""),
        ("", UNSPACED),
        ("", r"[.,;:!?%)\]}…”»°]"),
        (r"[(\[{“‘«¿¡]", ""),
        (r"[$£€¥₹#]", r"\d"),
        (r"\d,", r"\d{3}(?!\d)"),  # 75,000
        (r"(?<!\d{3})\d\.|\d:", r"\d"),  # 3.5 and 10:30, but not after a year that ends a sentence
        (r"\w", r"[-–—/_@’]"),
        (r"\w[-–—/_@]", r"\w"),
        (r"\w", rf"' ?{_SHORT_FORM}"),
        (r"\w['’]", _SHORT_FORM),
        (r"\b[a-z]\.", r"[a-z]\."),  # U.S.
    )
]
_REACH = 8  # characters before a space that a rule can read
_OPEN_QUOTATION = {mark: re.compile(rf"(?<![^\s(\[]){mark}(?:[^{mark}]|(?<=\w){mark}\w)*\Z") for mark in "\"'"}


def _needs_no_space(before: str, after: str) -> bool:
    if any(second.match(after) and first.search(before[-_REACH:]) for first, second in _RULES):
        return True
    for mark, pattern in _OPEN_QUOTATION.items():
        if (before.endswith(mark) or after.startswith(mark)) and (quotation := pattern.search(before)):
            return quotation[0] == mark or after.startswith(mark)
    return False


def close_up(text: str, before: str = "", after: str = "") -> str:
    """`text` without its needless spaces, a leading one included. `before` and `after` stand around it."""
    first, *words = text.split(" ")
    parts = [first]
    written = before[-_CONTEXT:] + first
    for index, word in enumerate(words):
        following = " ".join(words[index : index + 2]) + (after[:_REACH] if index + 2 >= len(words) else " ")
        parts.append(word if _needs_no_space(written, following) else f" {word}")
        written = written[-_CONTEXT:] + parts[-1]
    return "".join(parts)


def without_token_spaces(text: str, before: str, after: str) -> str:
    """SentencePiece begins many words with a space, also in scripts that have none."""
    left = before[-1:].strip()
    right = after[:1].strip()
    joined = _TOKEN_SPACE.sub("", left + text + right)
    if not before and re.match(rf" +{UNSPACED}", joined):
        joined = joined.lstrip(" ")
    return joined[len(left) : len(joined) - len(right)]
