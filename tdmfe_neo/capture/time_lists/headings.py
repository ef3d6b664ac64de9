"""What a column's name says: whether it holds times, and in which unit."""

import re
import warnings

from ...errors import InputError, TdmfeWarning
from ...support.settings import brief

_UNITS_S = {
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|millis(ec|econd)?s?": 1e-3,
    r"[uμ]s(ecs?)?|micros(ec|econd)?s?": 1e-6,
    r"ns(ecs?)?|nanos(ec|econd)?s?": 1e-9,
    r"m|mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
}
_TIME_WORDS = {"onset", "onsets", "time", "times", "timestamp", "timestamps", "t", "seconds"}
_COUNT_WORDS = {"sample", "samples", "frame", "frames", "index", "indices", "idx", "tick", "ticks"}
# A title with one of these gives the unit of something other than the times.
_OTHER_QUANTITIES = {"width", "widths", "phase", "duration", "durations", "interval", "intervals", "isi", "period"}
# A line of only these words and a unit can mean nothing but the column.
_PLAIN_WORDS = _TIME_WORDS | {"in", "unit", "units", "all", "are", "values", "stim", "stimulation", "pulse", "pulses"}
_WORDS_BEFORE_A_UNIT = _TIME_WORDS | {"in", "unit", "units"}
_WORDS_AFTER_A_UNIT = {"since", "from", "after"}
# A name and its unit, as in "stim ms". More words are a sentence, which may end in "us".
_MAX_WORDS_OF_A_NAME = 2
# These can be nothing but a unit, wherever they stand.
_SPELLED_OUT = re.compile(r"[mμun]secs?|(milli|micro|nano)sec(ond)?s?")
# These may be a unit, as in "trigger ms stamps" or Time_H, though they are not written as one.
_DOUBTFUL_UNIT = re.compile(r"(?<![\d\s])\s+ms\b|(?i:time|onset)[_ ][MH]$")
_BRACKETED = re.compile(r"[\[({]\s*(?:in )?(\w+)\.?\s*(?:[\])},;]|since|from|after|rel)")


def words_in(heading: str) -> list[str]:
    """The lower-case words of a name. timeMs has two, and M1 or 60us is one."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).casefold()
    spaced = re.sub(r"(timestamps?|times?|onsets?)", r" \1 ", spaced)
    return re.findall(r"[^\W_]+", spaced)


def names_times(heading: str) -> bool:
    return any(word.rstrip("0123456789") in _TIME_WORDS for word in words_in(heading))


def counts_samples(heading: str) -> bool:
    return not _COUNT_WORDS.isdisjoint(words_in(heading))


def unit_of_word_s(word: str) -> float | None:
    return next((unit_s for pattern, unit_s in _UNITS_S.items() if re.fullmatch(pattern, word.casefold())), None)


def _letter_is_unit(heading: str, letter: str, before: str) -> bool:
    """Whether a name's last letter is a unit. A capital M or H is a wave, a reflex or an animal."""
    has_unit_case = heading.endswith(letter) or (heading.isupper() and before in _WORDS_BEFORE_A_UNIT)
    return has_unit_case and (before in _WORDS_BEFORE_A_UNIT or " " not in heading)


def _phrase_ends_in_unit(heading: str, words: list[str]) -> bool:
    is_short_name = len(words) <= _MAX_WORDS_OF_A_NAME and heading.endswith(words[-1])
    return is_short_name or (words[-1] != "us" and names_times(heading))


def _stands_as_unit(heading: str, words: list[str], index: int) -> bool:
    """Whether a word that spells a unit stands where a name has its unit."""
    word = words[index]
    before = words[index - 1] if index else ""
    is_last = index == len(words) - 1
    is_one_name = " " not in heading
    if len(word) == 1:
        return is_last and _letter_is_unit(heading, word, before)
    if before.isdigit():
        # "60 us" is a quantity, while onset_1_ms is a numbered column.
        return is_last and is_one_name and names_times(heading)
    if before in _WORDS_BEFORE_A_UNIT or _SPELLED_OUT.fullmatch(word):
        return True
    if not is_last:
        is_inner_suffix = is_one_name and word in heading
        return is_inner_suffix or words[index + 1] in _WORDS_AFTER_A_UNIT | _TIME_WORDS
    return is_one_name or _phrase_ends_in_unit(heading, words)


def stated_unit_s(heading: str) -> float | None:
    """The unit in a name's brackets or suffix, if it has one."""
    words = words_in(heading)
    for word in _BRACKETED.findall(heading):
        if unit_s := unit_of_word_s(word):
            return unit_s
    units_s = [
        unit_s
        for index, word in enumerate(words)
        if (unit_s := unit_of_word_s(word)) and _stands_as_unit(heading, words, index)
    ]
    # The smallest counts, since "milli" may be followed by "seconds".
    return min(units_s, default=None)


def may_name_the_list(line: str) -> bool:
    """Whether a line above a single column may be its name, and not only a title."""
    if " " in line and not _OTHER_QUANTITIES.isdisjoint(words_in(line)):
        return False
    has_unit = stated_unit_s(line) is not None or bool(_DOUBTFUL_UNIT.search(line))
    return has_unit or names_times(line) or counts_samples(line)


def only_states_unit(line: str) -> bool:
    """Whether a line is such as "ms" or "times in ms"."""
    is_plain = all(word in _PLAIN_WORDS or unit_of_word_s(word) for word in words_in(line))
    return is_plain and stated_unit_s(line) is not None


def time_unit_s(heading: str) -> float:
    """The unit of a column of times, which is a second unless its name gives another."""
    unit_s = stated_unit_s(heading)
    if unit_s is None and counts_samples(heading):
        raise InputError(f"the column {brief(heading)} counts samples. Give the times in seconds, as 'onset'.")
    if unit_s is None and _DOUBTFUL_UNIT.search(heading):
        warnings.warn(
            f"The times under {brief(heading)} are read as seconds. Put any other unit in brackets, as in 'time (ms)'.",
            TdmfeWarning,
            stacklevel=2,
        )
    return unit_s or 1.0


def time_column(headings: list[str]) -> int:
    """The only column, or else the one that is named most plainly as onsets or times."""
    if len(headings) == 1:
        return 0
    words = [[word for word in words_in(heading) if not unit_of_word_s(word)] for heading in headings]
    timed = [column for column, heading in enumerate(headings) if names_times(heading)]
    columns = (
        [column for column in timed if words[column] == ["onset"]]
        or [column for column in timed if "onset" in words[column]]
        or timed
    )
    if len(columns) != 1:
        raise InputError(f"cannot tell which of the columns {brief(headings)} holds the times. Name it 'onset'.")
    return columns[0]
