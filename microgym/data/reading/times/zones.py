"""Turn times on a clock into instants."""

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.clock import parse_timezone
from microgym.data.errors import InputError
from microgym.data.reading.tables.headers import stated_above
from microgym.data.reading.tables.table import Table
from microgym.data.reading.times.clock_times import ClockTimes
from microgym.data.reading.times.stamps import DAY, HOUR, NONE

_WITH_SUMMER_TIME = {
    "CET CEST": "Europe/Brussels",
    "MEZ MESZ": "Europe/Berlin",
    "EET EEST": "Europe/Athens",
    "WET WEST": "Europe/Lisbon",
    "GMT BST": "Europe/London",
    "EST EDT": "America/New_York",
    "CST CDT": "America/Chicago",
    "MST MDT": "America/Denver",
    "PST PDT": "America/Los_Angeles",
}
_NAMES = re.compile(r"\b([CEW]ES?T|MES?Z|BST|[ECMP][SDP]T|A[ECW][SD]T|NZ[SD]T|[IJK]ST)\b")
_ZONE_KEY = re.compile(r"(time_?zone|tz|(utc|gmt)_?offset|zeitzone|fuseauhoraire)(\(.*\))?")
_NEAR_DAYS = 14  # to either side of a clock change
_NAT = np.iinfo(np.int64).min


def zone_in(title: str) -> tzinfo | None:
    """The zone that a header names beyond doubt."""
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", title):
        with suppress(InputError):
            return parse_timezone(name)
    words = " ".join(re.findall("[A-Z]+", title.upper()))
    for pair, name in _WITH_SUMMER_TIME.items():
        if pair in words:
            return parse_timezone(name)
    if fixed := re.search(
        r"(?:utc|gmt)\s*([+-]\d\d?(?::?\d\d)?)", title.replace("\u2212", "-"), re.IGNORECASE
    ):
        return parse_timezone(fixed[1])
    return UTC if re.search("UTC|GMT", words) else None


def zone_above(table: Table) -> str:
    """The zone that the lines above a header state, with a bare number as hours from UTC."""
    text = stated_above(table, _ZONE_KEY).replace("\u2212", "-")
    if re.fullmatch(r"[+-]?\d\d?([.,]\d+)?", text):
        minutes = round(60 * float(text.replace(",", ".")))
        return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    return f"UTC{text}" if re.fullmatch(r"[+-]\d\d?:?\d\d", text) else text


def check_header_agrees(title: str, zone: tzinfo, name: str) -> None:
    """A name like CET is used both with and without summer time, so it cannot set the zone."""
    named = _NAMES.search(words := title.upper().replace("_", " "))
    own = {datetime(2024, month, 1, tzinfo=zone).tzname() for month in (1, 7)}
    is_other = named and named[1].replace("MEZ", "CET").replace("PT", "ST") not in own
    if is_other or (re.search("EASTERN|CENTRAL|MOUNTAIN|PACIFIC", words) and not differ(zone, UTC)):
        raise InputError(
            f"{name}: {title!r} may not be in {zone}; set timezone to a name like "
            "'Europe/Berlin' if its clock has summer time, or else to an offset like 'UTC+1'"
        )


def standard_time(zone: tzinfo) -> tzinfo:
    """A zone's fixed offset without summer time."""
    offsets = [datetime(2019, month, 1, tzinfo=zone).utcoffset() for month in (1, 7)]
    return timezone(min(offset or timedelta() for offset in offsets))


def differ(one: tzinfo, other: tzinfo) -> bool:
    """Whether two zones have different offsets in winter or in summer."""
    days = [datetime(2024, month, 1) for month in (1, 7)]
    return any(one.utcoffset(day) != other.utcoffset(day) for day in days)


def instants(
    times: ClockTimes,
    zone: tzinfo,
    marks_ends: bool,
    table: Table,
    values: Floats,
    notes: list[str],
) -> tuple[Ints, Flags]:
    """Milliseconds since 1970 in UTC, and which rows are real.

    Some meters write zeros for the hour that clocks skip. Those rows are left out.
    """
    is_local = times.offset == NONE
    result = times.shown - np.where(is_local, 0, times.offset)
    if is_local.any():
        shown, parts = times.shown[is_local], table.part_of_row()[is_local]
        local = _localised(shown, parts, zone)
        if marks_ends and _n_faults(local):
            # The end of the last interval before a change may be on the old clock.
            other = _localised(shown - 1, parts, zone)
            if _n_faults(other) < _n_faults(local):
                local = np.where(other == _NAT, _NAT, other + 1)
        result[is_local] = _with_old_clock(shown, local, zone) if _n_faults(local) else local
    is_real = result != _NAT
    if not is_real.all():
        row = int(np.argmin(is_real))
        skipped = pd.Timestamp(times.shown[row], unit="ms")
        skip = f"{table.locate(row)}: clocks in {zone} skip {skipped}"
        cure = "if the file ignores daylight saving, set the series' timezone to its fixed offset"
        if values[~is_real].any() or _ignores_change(times.shown, values, is_real):
            raise InputError(
                f"{skip}; {cure}, such as 'UTC+1'. If this row is only a placeholder, empty its "
                "value"
            )
        notes.append(f"{skip}, so the zeros of that hour are left out; {cure}")
    return (result + times.elapsed)[is_real], is_real


def _ignores_change(shown: Ints, values: Floats, is_real: Flags) -> bool:
    """Zeros at night tell nothing, but on a clock with summer time the sun then peaks later."""
    beside = is_real & np.convolve(~is_real, [1, 0, 1])[1:-1].astype(bool)
    if values[beside].all():
        return False
    days, peaks = shown // DAY - shown[np.argmin(is_real)] // DAY, []
    for is_near in ((days < 0) & (days >= -_NEAR_DAYS), (days >= 0) & (days < _NEAR_DAYS)):
        if len(np.unique(days[is_near & (values > 0)])) < 2:
            return False
        peaks.append(np.average(shown[is_near] % DAY, weights=values[is_near].clip(0)))
    return bool(peaks[1] - peaks[0] < HOUR / 2)


def _with_old_clock(shown: Ints, local: Ints, zone: tzinfo) -> Ints:
    """The instant when clocks go back may be written on the old clock, just before they do."""
    order = slice(None, None, -1 if np.sign(np.diff(shown)).sum() < 0 else 1)
    shown, mended = shown[order], local[order].copy()
    before = pd.DatetimeIndex((shown - 1).astype("M8[ms]"))
    early = before.tz_localize(zone, ambiguous=np.ones(len(shown), bool), nonexistent="NaT").asi8
    goes_back = np.append((np.diff(shown) < 0) & (np.diff(shown) > -HOUR), False)
    is_old = goes_back & (early != _NAT) & (mended - early == HOUR + 1)
    is_old &= pd.Series(mended).duplicated(keep="last").to_numpy()
    mended[is_old] -= HOUR
    return mended[order]


def _n_faults(local: Ints) -> int:
    return int((local == _NAT).sum() + len(local) - len(pd.unique(local)))


def _localised(shown: Ints, parts: Ints, zone: tzinfo) -> Ints:
    stamps = pd.DatetimeIndex(shown.astype("M8[ms]"))
    early, late = (
        stamps.tz_localize(zone, ambiguous=np.full(len(shown), flag), nonexistent="NaT").asi8
        for flag in (True, False)
    )
    result: Ints = np.minimum(early, late)
    twice = np.flatnonzero(early != late)
    for part in np.unique(parts[twice]):
        is_newest_first = np.sign(np.diff(shown[parts == part])).sum() < 0
        rows = twice[parts[twice] == part][:: -1 if is_newest_first else 1]
        for day in np.unique(shown[rows] // DAY):
            own = rows[shown[rows] // DAY == day]
            second = own[_is_second_pass(shown[own])]
            result[second] = np.maximum(early[second], late[second])
    return result


def _is_second_pass(shown: Ints) -> Flags:
    """Where clocks go back, a file's order tells the two hours apart."""
    goes_back = np.append(False, np.diff(shown) <= 0)
    if goes_back.sum() == 1:
        return np.asarray(goes_back.cumsum() > 0)
    return np.asarray(pd.Series(shown).groupby(shown).cumcount() % 2 == 1)
