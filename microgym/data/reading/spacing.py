"""Put values on evenly spaced intervals. Times are in milliseconds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from microgym.data import limits
from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.errors import InputError
from microgym.data.reading.times.stamps import DAY, HOUR, MINUTE, SECOND

Locate = Callable[[int], str]  # a row's index to "file, line n"

SHORT_GAP = HOUR
_USUAL = np.array([1, 2, 5, 10, 15, 30]) * SECOND
_USUAL = np.concatenate(
    [_USUAL, 60 * _USUAL, [20 * MINUTE], np.array([1, 2, 3, 4, 6, 12, 24]) * HOUR]
)
_JITTER = 0.1  # of an interval
_FEW = 0.2  # of the stamps: with more off the grid, the file is a log of changes
_STEADY_ROWS = 20  # so many equal spacings in a row are a resolution, and not gaps


@dataclass(frozen=True)
class Spacing:
    """The stamps of a series, and the interval between them."""

    at: Ints  # the stamps, moved onto the grid if they were close to it
    interval: int
    is_even: bool  # every stamp is on the grid


@dataclass(frozen=True)
class Even:
    """Values at even intervals, from the instant `first`."""

    first: int
    interval: int
    values: Floats


def minutes(duration: int) -> str:
    """A duration in words."""
    return f"{duration / MINUTE:g} minutes"


def find_spacing(at: Ints, marks_ends: bool, locate: Locate, notes: list[str]) -> Spacing:
    """Find the interval of stamps that are sorted and have no repeats."""
    gaps = np.diff(at)
    if at[-1] - at[0] > limits.YEARS * 366 * DAY:
        raise _too_long(gaps, locate, f"{limits.YEARS} years")
    is_usual = _is_steady(gaps) | (gaps == pd.Series(gaps).mode().iloc[0])
    interval = int(gaps[is_usual].min())
    if is_usual.mean() >= 0.3 and interval % SECOND == 0 and not (gaps % interval).any():
        short = -at[0] % interval  # an end may be written as 00:14 or 00:14:59
        spacing = Spacing(at + short * (marks_ends and short in (SECOND, MINUTE)), interval, True)
    else:
        spacing = _nearly_even(at, notes)
    if spacing.interval > 12 * HOUR and spacing.is_even:
        raise InputError(
            f"{locate(0)}: rows are {spacing.interval / HOUR:g} hours apart; give intervals of "
            "at most 12 hours, or set time_column if another column holds the time of day"
        )
    if (at[-1] - at[0]) // spacing.interval > limits.ROWS:
        raise _too_long(gaps, locate, f"{limits.ROWS:,} intervals of {minutes(spacing.interval)}")
    return spacing


def _too_long(gaps: Ints, locate: Locate, limit: str) -> InputError:
    row = int(gaps.argmax())
    return InputError(
        f"the series spans more than the limit of {limit}; shorten it, or check the dates at "
        f"{locate(row)} and {locate(row + 1)}, which are {gaps[row] / DAY:,.0f} days apart"
    )


def _is_steady(gaps: Ints) -> Flags:
    run = np.cumsum(np.diff(gaps, prepend=0) != 0)
    return np.asarray((np.bincount(run)[run] >= _STEADY_ROWS) & (gaps <= 12 * HOUR))


def _nearly_even(at: Ints, notes: list[str]) -> Spacing:
    interval = int(_USUAL[np.abs(np.log(_USUAL / np.median(np.diff(at)))).argmin()])
    # The grid may be off UTC's by a part of an interval, as India's hours are.
    turns = np.exp(2j * np.pi * (at % interval) / interval).mean()
    phase = round(np.angle(turns) / (2 * np.pi) * 4) * interval // 4
    moved = (at - phase + interval // 2) // interval * interval + phase
    farthest = np.abs(moved - at).max()
    if farthest > _JITTER * interval or not np.diff(moved).all():
        return Spacing(at, min(max(interval, MINUTE), HOUR), False)
    if farthest > SECOND:
        notes.append(
            f"stamps were moved by up to {farthest / SECOND:.0f} s, to be {minutes(interval)} apart"
        )
    return Spacing(moved, interval, True)


def regular_rows(spacing: Spacing, locate: Locate, notes: list[str]) -> Flags:
    """All rows but a few extra ones between two regular neighbours, as a restart leaves them."""
    at, interval = spacing.at, spacing.interval
    is_regular = at % interval == pd.Series(at % interval).mode().iloc[0]
    before = np.maximum.accumulate(np.where(is_regular, at, at[0] - 2 * interval))
    is_extra = ~is_regular & np.isin(before + interval, at) & (at < before + interval)
    if not 0 < is_extra.mean() < _FEW or (is_extra == is_regular).any():
        return np.ones(len(at), bool)
    notes.append(
        f"{is_extra.sum():,} readings between two regular ones are left out, the first at "
        f"{locate(int(is_extra.argmax()))}"
    )
    return np.asarray(is_regular)


def on_even_stamps(
    spacing: Spacing, values: Floats, is_energy: bool, marks_ends: bool, notes: list[str]
) -> Even:
    """Put each value on its interval.

    Energy becomes power, and where the resolution changes, the coarser values are held.
    """
    if marks_ends:  # the same, with time running backwards
        mirrored = Spacing(-spacing.at[::-1], spacing.interval, True)
        even = on_even_stamps(mirrored, values[::-1], is_energy, False, notes)
        return Even(
            -even.first - len(even.values) * even.interval, even.interval, even.values[::-1]
        )
    at, interval, gaps = spacing.at, spacing.interval, np.diff(spacing.at)
    known = pd.Series(
        np.append(np.where(_is_steady(gaps) | (gaps == interval), gaps, np.nan), np.nan)
    )
    lengths = known.ffill().bfill().fillna(interval).to_numpy(np.int64, copy=True)
    lengths[:-1] = np.minimum(lengths[:-1], gaps)
    if lengths.max() > interval:
        notes.append(
            f"the resolution changes between {minutes(interval)} and {minutes(lengths.max())}; the "
            "coarser values are held over their intervals"
        )
    counts = lengths // interval
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    places = np.repeat((at - at[0]) // interval, counts) + within
    result = np.full(places[-1] + 1, np.nan)
    result[places] = np.repeat(values * (HOUR / lengths) if is_energy else values, counts)
    return Even(int(at[0]), interval, result)


def from_log(spacing: Spacing, values: Floats, kind: str, locate: Locate, notes: list[str]) -> Even:
    """Means of a log with a row for each change: a value lasts until the next."""
    at, interval, gaps = spacing.at, spacing.interval, np.diff(spacing.at)
    phases = pd.Series(at % interval)
    is_off = (phases != phases.mode().iloc[0]).to_numpy()
    if is_tariff := kind == "price" and np.median(gaps) > 2 * HOUR:
        interval = max(int(np.gcd.reduce([HOUR, *at])), MINUTE)
        spacing = Spacing(at, interval, False)
    elif kind == "energy" or is_off.mean() < _FEW:
        raise InputError(
            f"{locate(int(is_off.argmax()))}: this stamp breaks the file's spacing of "
            f"{minutes(interval)}; correct it, or resample the file to one resolution"
        )
    notes.append(
        f"stamps are uneven, so each value is held until the next and averaged over "
        f"{minutes(interval)}"
    )
    is_lost = (gaps > SHORT_GAP + interval) & (values[:-1] != 0) & (not is_tariff)
    return from_amounts(spacing, values[:-1] * gaps / HOUR, is_lost, locate)


def from_amounts(spacing: Spacing, amounts: Floats, is_lost: Flags, locate: Locate) -> Even:
    """Rates per hour, from the amounts between one stamp and the next."""
    at, interval = spacing.at, spacing.interval
    first = int(at[0] if spacing.is_even else -(-at[0] // interval) * interval)
    edges = np.arange(first, at[-1] + 1, interval)
    if len(edges) < 2:
        raise InputError(f"{locate(0)}: the rows cover less than {minutes(interval)}")

    def per_interval(each: Floats | Flags) -> Floats:
        totals: Floats = np.interp(edges, at, np.append(0.0, np.cumsum(each)))
        return np.diff(totals)

    rates = per_interval(np.where(is_lost, 0.0, amounts)) * (HOUR / interval)
    return Even(first, interval, np.where(per_interval(is_lost) > 0, np.nan, rates))
