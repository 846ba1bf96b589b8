"""Which code page a text that is not UTF-8 is in.

charset-normalizer tells scripts apart well, given a sentence or two. It cannot tell one Latin code page from another,
nor a few accents from a few Chinese characters. So text that has the shape of a Western language is Windows-1252, the
detector judges the rest, and its answer is taken only if it has no close rival.
"""

import re

from charset_normalizer import CharsetMatch, from_bytes

WESTERN = "cp1252"
_EAST_ASIAN = ["gb18030", "cp950", "cp932", "euc_jp", "cp949"]
_ALPHABETS = ["cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256", "cp874"]
_MIN_CHARACTERS = 10  # different ones: a word said many times is no more evidence than once
_MAX_CHAOS = 0.1
_CHAOS_MARGIN = 0.05
_MIN_COHERENCE = 0.3
_COHERENCE_MARGIN = 0.1
_WESTERN_SHARE = 0.9

_RUN = re.compile(r"(?<![\x80-\xff])[\x80-\xff]++")
_CHARACTER = re.compile(rb"[\x80-\xff].")
_ASCII_STRETCH = re.compile(rb"(?<=[\x00-\x7f])[\x00-\x7f]{3,}")  # the first may be half of a character
_MAC_ACCENT = re.compile(rb"[A-Za-z][\x86-\x89][a-z]|[a-z][\x8a\x8e\x9f][a-z]|[A-Za-z]\x9f[a-z]")
_PUNCTUATION = "‘’‚“”„«»‹›…–—¿¡\xa0€£°•·©®™§"
# Western languages have no four accented letters in a row, no signs inside words, and five byte values go unused.
NOT_WESTERN = re.compile(
    rb"[\xc0-\xff]{4}|[A-Za-z][\xa3\xa5\xaf\xb3\xb9\xbe\xbf][a-z]|(?:[\x81-\x83][\x40-\xfc]){2}|[\x81\x8d\x8f\x90\x9d]"
)


def guess_code_page(sample: bytes) -> str | None:
    """The encoding of these whole lines, or None if it is in doubt."""
    if _western_share(sample) >= _WESTERN_SHARE:
        return None if _is_other_latin(sample) else WESTERN
    evidence = _ASCII_STRETCH.sub(b" ", sample)
    if len(set(_CHARACTER.findall(evidence))) < _MIN_CHARACTERS:
        return None
    matches = list(from_bytes(evidence, cp_isolation=_EAST_ASIAN + _ALPHABETS, preemptive_behaviour=False))
    if not matches or matches[0].chaos > _MAX_CHAOS:
        return None
    best, *rivals = matches
    # Any bytes are valid in a one-byte code page, so its letters must also be as frequent as a language has them.
    if best.encoding in _ALPHABETS and best.coherence < _MIN_COHERENCE:
        return None
    return best.encoding if all(_beats(best, rival) for rival in rivals) else None


def _beats(best: CharsetMatch, rival: CharsetMatch) -> bool:
    return rival.chaos - best.chaos >= _CHAOS_MARGIN or best.coherence - rival.coherence >= _COHERENCE_MARGIN


def _is_other_latin(sample: bytes) -> bool:
    """Czech, Turkish and Mac Roman have the shape of Western text, but give mixes of letters that no language has."""
    letters = set(sample.decode(WESTERN, "ignore"))
    turkish = "ý" in letters and not letters.isdisjoint("þð") and letters.isdisjoint("áíó")
    return turkish or letters >= set("øì") or bool(_MAC_ACCENT.search(sample))


def _western_share(sample: bytes) -> float:
    """The share of the bytes above ASCII that Windows-1252 makes into lone signs, punctuation or accents in a word."""
    western = total = 0
    for run in _RUN.finditer(sample.decode("latin-1")):
        start, end = run.span()
        core = sample[start:end].decode(WESTERN, "replace").strip(_PUNCTUATION)
        in_word = sample[max(start - 1, 0) : start].isalpha() or sample[end : end + 1].isalpha()
        accents = core.isalpha() and (core.islower() or core.isupper() or core.istitle())
        total += end - start
        if len(core) <= 1 or (len(core) <= 3 and in_word and accents):
            western += end - start
    return western / max(total, 1)
