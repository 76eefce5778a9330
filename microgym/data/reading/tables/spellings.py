"""How dates and times are written. The patterns match shapes, in which every digit is 0."""

import re
import unicodedata
from dataclasses import dataclass, field
from functools import lru_cache

from microgym.data.reading.tables.cells import shape_of

# Beginnings of names in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt|maer", "apr|avr|abr", "may|mai|mag|mei"),
    *("jun|juin|giu", "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov"),
    "dec|dez|dic",
)
_WEEKDAY = (
    r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|mo|di|mi|do|fr|sa|so"
    r"|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch)\b\.?,?\s*"
)
# Hours from UTC. Names with several meanings, like CST and IST, are left to `timezone`.
_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2}
_OFFSETS |= {"mez": 1, "mesz": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5}
_OFFSETS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11, "jst": 9}
_OFFSETS |= {"nzst": 12, "nzdt": 13}

_NAME, _GAP, _NTH = r"(?P<name>[^\W\d_]{3,10})", r"[-/.,\s]*", r"(?:st|nd|rd|th|er)?"
_LAST_YEAR = rf"(?:{_GAP}(?:de\s)?(?<!0)(?P<year>0000|00)(?![0:]))?"
_DATES = (
    r"(?P<year>0000)[-/.年년\s]\s?(?P<month>00?)[-/.月월\s]\s?(?P<day>00?)(?!0)[日일.]?",
    r"(?P<first>00?)(?P<mark>[-/.])\s?(?P<second>00?)(?P=mark)\s?(?P<year>0000|00)(?![0:])\.?",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
    rf"(?P<year>0000){_GAP}{_NAME}{_GAP}(?P<day>00?)(?!0)",
    rf"(?P<day>00?){_NTH}{_GAP}(?:de\s)?{_NAME}\.?{_LAST_YEAR}",
    rf"{_NAME}{_GAP}(?P<day>00?)(?![0:]){_NTH}{_LAST_YEAR}",
    r"--(?P<month>00?)-(?P<day>00?)",
    r"--(?P<name>[^\W\d_]{3,10})-(?P<day>00?)",
    r"(?P<first>00?)(?P<mark>\.)(?P<second>00?)\.(?!0)",
    r"(?P<first>00?)(?P<mark>/|-(?=00?\s+00?:))(?P<second>00?)(?![0/])",
)
_HALF = r"\s*(?:(?P<half>[ap])\.?\s?m\b\.?|uhr\b|h\b)"
_CLOCKS = (
    r"(?P<hour>00?)[:.hu时時](?P<minute>00)分?"
    rf"(?:[:.](?P<seconds>00)(?:[.,](?P<fraction>0{{1,3}})0*)?)?(?!0)(?:{_HALF})?",
    rf"(?P<hour>00?){_HALF}",
    r"(?P<hour>00?)(?=\s*[-\u2013]\s*00?$)",
)
_DIGITS_CLOCK = r"(?P<hour>00)(?:(?P<minute>00)(?P<seconds>00)?)?(?!0)"
_ZONE = (
    r"(?:\s*\(?(?P<zone>z|[a-z]{3,4})\b\)?)?"
    r"(?:(?:\s?(?P<sign>[-+\u2212]))(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?(?![0:./-])\)?)?"
    r"(?:\s*(?:\[[\w/]+\]|\([a-z ]+\)))?"
)
_OCLOCK = r"(?:kl(?:o|okk[ae]n?|ockan)?\.?|ore|godz\.?|om|[àa](?:\slas?)?)"
_UNTIL = r"\s*(?:[-\u2013\u2014/~]|to\b|bis\b|tot\b)\s*(?=\w)[^\n]*0[^\n]*"


@dataclass
class Spelling:
    """Where a shape holds each number, and what its words say."""

    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)
    month: int | None = None  # if named
    is_interval: bool = False  # then the rest is about its start

    @property
    def has_date(self) -> bool:
        """Whether it holds a day."""
        return "day" in self.spans or "first" in self.spans

    @property
    def has_clock(self) -> bool:
        """Whether it holds a time of day."""
        return "hour" in self.spans

    @property
    def named_offset_hours(self) -> int | None:
        """The hours from UTC of a zone's name, if it has one with one meaning."""
        return _OFFSETS.get(self.words.get("zone", ""))


@lru_cache(maxsize=4096)
def spelling_of(shape: str) -> Spelling | None:
    """How a shape writes a date, time of day, stamp or interval, or None if it is none."""
    if not 0 < len(shape) < 100 or "0" not in shape:
        return None
    weekday = re.match(_WEEKDAY, shape, re.IGNORECASE)
    clocks = [*_CLOCKS, _DIGITS_CLOCK]
    orders = [
        (day, rf"(?:\s?(?:t|at|um|[-,:_]))?\s*{at}{_ZONE}") for day in _DATES for at in clocks
    ]
    # After a word for o'clock, "00-01" is a range of hours and no offset.
    orders += [(day, rf",?\s*{_OCLOCK}\s*{at}") for day in _DATES for at in clocks]
    orders += [(day, "") for day in _DATES]
    orders += [(clock, rf",?\s+{day}") for clock in _CLOCKS[:2] for day in _DATES]
    orders += [(clock, _ZONE if clock != _CLOCKS[2] else "") for clock in _CLOCKS]
    orders += [(rf"{_OCLOCK}\s*", clock) for clock in clocks]
    for is_interval in (False, True):
        for first, second in orders:
            one = _compiled(first).match(shape, weekday.end() if weekday else 0)
            ending = _UNTIL if is_interval else ""
            two = one and _compiled(second + ending).fullmatch(shape, one.end())
            if one and two and (spelling := _spelling([one, two], is_interval)):
                return spelling
    return None


@lru_cache(maxsize=256)
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE)


def _spelling(matches: list[re.Match[str]], is_interval: bool) -> Spelling | None:
    spelling = Spelling(is_interval=is_interval)
    for match in matches:
        for name, text in match.groupdict().items():
            if text and text[0] == "0":
                spelling.spans[name] = match.span(name)
            elif text:
                spelling.words[name] = text.lower()
    if month := spelling.words.get("name"):
        letters = unicodedata.normalize("NFKD", month).encode("ascii", "ignore").decode()
        months = [at for at, starts in enumerate(_MONTHS, 1) if re.match(starts, letters)]
        if not months:
            return None
        spelling.month = months[0]
    zone = spelling.words.get("zone")
    is_zone = zone is None or zone in _OFFSETS or zone.endswith(("st", "dt"))
    return spelling if is_zone else None


def holds_date(text: str) -> bool:
    """Whether a cell holds a date.

    Digits alone count only where they could be a year, a month and a day.
    """
    if text.isdigit():
        return bool(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d(\d\d){0,3}", text))
    spelling = spelling_of(shape_of(text))
    return bool(spelling and spelling.has_date) and not re.fullmatch(r"\d+[.,]\d+|\d+/\d+", text)
