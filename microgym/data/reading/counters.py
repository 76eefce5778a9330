"""Cumulative meter readings: tell them from energy per interval, and turn them into power."""

import re

import numpy as np

from microgym.data.arrays import Flags, Floats
from microgym.data.errors import InputError
from microgym.data.reading.spacing import SHORT_GAP, Even, Locate, Spacing, from_amounts, minutes
from microgym.data.reading.tables.units import Unit
from microgym.data.reading.times.time_columns import words_of

_REGISTER = re.compile(r"[ck]umul|counter|register|stand\b|lifetime")
_TOTAL = re.compile(r"reading|index|total|today")


def is_counter(values: Floats, unit: Unit, title: str, name: str) -> bool:
    """Whether energies are cumulative meter readings. It raises where that is in doubt."""
    if unit.kind != "energy" or unit.is_cumulative is not None:
        return bool(unit.is_cumulative)
    changes = np.diff(values)
    n_rises, n_falls = (changes > 0).sum(), (changes < 0).sum()
    words, largest = words_of(title), np.abs(changes).max()
    if n_rises > 5 * n_falls:  # energy per interval falls about as often as it rises
        if _REGISTER.search(words) or _TOTAL.search(words) or n_rises >= max(10, 50 * n_falls):
            return True
        if n_rises < 10 and values[0] < 10 * largest:
            return False
    elif _REGISTER.search(words) and values.min() > 20 * largest:  # idle, or a net meter
        return True
    elif not 0 < 1000 * largest < values.min():
        return False
    raise InputError(
        f"{name}: {title!r} may be a meter's register; set unit = "
        f'"{unit.text} cumulative" or unit = "{unit.text} per interval"'
    )


def from_counter(spacing: Spacing, readings_kwh: Floats, locate: Locate, notes: list[str]) -> Even:
    """A stamp is the instant of its reading. Energy is spread evenly between two readings."""
    rows = np.flatnonzero(~_is_dropout(readings_kwh))
    readings_kwh = readings_kwh[rows]
    spacing = Spacing(spacing.at[rows], spacing.interval, spacing.is_even)
    rises_kwh, gaps = np.diff(readings_kwh), np.diff(spacing.at)
    is_fall = rises_kwh < -1e-9 * np.abs(readings_kwh[:-1])
    if (is_wrong := is_fall & (readings_kwh[1:] > readings_kwh[:-1] / 2)).any():
        raise InputError(
            f"{locate(rows[is_wrong.argmax() + 1])}: the register runs backwards; correct the "
            "reading, or give imports and exports as separate series"
        )
    is_gap = gaps > 1.5 * spacing.interval
    usual_kwh = rises_kwh[~is_gap].max(initial=0.0)
    # After a reset it counts from zero. A new meter may start anywhere.
    rises_kwh = np.where(is_fall, readings_kwh[1:], rises_kwh.clip(0))
    # Many loggers write nothing while the register stands still.
    is_long = gaps > SHORT_GAP + spacing.interval
    is_lost = (is_fall | is_long) & (rises_kwh > usual_kwh)
    # A reading of zero at the reset hides what came since the one before.
    is_lost |= is_fall & (rises_kwh == 0) & (np.append(0, rises_kwh[:-1]) > 0)
    if is_fall.any():
        notes.append(
            f"the register starts again {is_fall.sum()} times, first at "
            f"{locate(rows[is_fall.argmax() + 1])}"
        )
    if (is_spread := is_gap & ~is_lost).any():
        notes.append(
            f"{rises_kwh[is_spread].sum():,.6g} kWh were spread evenly over {is_spread.sum()} gaps "
            f"between readings, the longest of {minutes(gaps[is_spread].max())}"
        )
    if (is_unplaced := is_lost & ~is_fall).any():
        notes.append(f"{rises_kwh[is_unplaced].sum():,.6g} kWh fell in long gaps, and are left out")
    return from_amounts(spacing, rises_kwh, is_lost, locate)


def _is_dropout(readings_kwh: Floats) -> Flags:
    """A logger that cannot reach its meter may write zero, and then carry on where it was."""
    rows = np.flatnonzero(readings_kwh)
    is_dropout = np.zeros(len(readings_kwh), bool)
    if len(rows) > 2:
        rises_kwh = np.diff(readings_kwh[rows])
        is_high = readings_kwh[rows] > 10 * np.quantile(rises_kwh.clip(0), 0.99)
        carries_on = np.concatenate([is_high[:1], is_high[:-1] & (rises_kwh >= 0), [False]])
        is_dropout = (readings_kwh == 0) & carries_on[np.searchsorted(rows, range(len(is_dropout)))]
    return is_dropout
