"""Bring a series from its source to 5-minute steps."""

from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_MINUTES, STEPS_PER_HOUR
from microgym.data.downloads import opened
from microgym.data.errors import InputError
from microgym.data.reading.tables.units import NO_UNIT, check_unit
from microgym.data.series import rts
from microgym.data.series.synthetic import synthetic_year
from microgym.data.system.frames import Frame
from microgym.data.system.schema import Series

if TYPE_CHECKING:
    from microgym.data.reading.reader import Reading

STEP = pd.Timedelta(minutes=STEP_MINUTES)
_CLEAN_SHARE = 0.1  # of the median intensity
_STANDBY_SHARE = 0.02  # of the peak: what an inverter may draw at night


@dataclass(frozen=True)
class Source:
    """A series with dates of its own. Both columns are NaN where there is no data."""

    actual: pd.Series
    forecast: pd.Series | None
    capacity_kw: float | None
    finer_than_hourly: bool = True
    per_unit: bool = False
    notes: list[str] = field(default_factory=list)
    reading: "Reading | None" = None

    @property
    def is_typical_year(self) -> bool:
        """Whether its dates are of no year in particular."""
        return self.reading is not None and self.reading.is_typical_year


def read_source(
    series: Series, role: str, folder: Path, zone: tzinfo, currency: str
) -> Source | None:
    """Read and check a series. Tariffs and generated prices fit any dates, and give None."""
    if series.download is not None:
        found = opened(series.download)
        file = found.as_posix() if isinstance(found, Path) else Frame(found)
        series = series.model_copy(update={"file": file})
    if role == "limit" and (series.forecast or series.forecast_column or series.error):
        raise InputError("a limit is known ahead; remove its forecast or error")
    if role == "carbon" and series.error:
        raise InputError("error: carbon intensities have no stated errors; remove it")
    if role == "peak charge" and not series.periods:
        raise InputError("a series for peak_cost must be one of periods")
    if role != "price" and series.published:
        raise InputError(f"published: only a price has it, and this is a {role} series")
    if role not in ("price", "peak charge") and series.factor != 1:
        raise InputError(f"factor: only a price has it, and this is a {role} series")
    if series.file is not None:
        return _from_file(series, role, folder, zone, currency)
    if series.rts is not None:
        return _from_rts(series.rts, role, zone)
    if made_up := series.synthetic:
        if role != made_up.role:
            raise InputError(f"synthetic: {made_up.kind!r} cannot be a {role} series")
        actual, is_share = _by_clock(synthetic_year(made_up), zone), role == "renewable"
        return Source(actual, None, 1.0 if is_share else None, role != "price", is_share)
    if series.market_seed is not None and role != "price":
        raise InputError(f"market_seed: it generates prices, and this is a {role} series")
    if series.hourly is not None and role != "price" and min(series.hourly) < 0:
        raise InputError(f"hourly: a {role} cannot be negative")
    if series.periods and role != "price" and min(each.value for each in series.periods) < 0:
        raise InputError(f"periods: a {role} cannot be negative")
    return None


def _from_rts(name: str, role: str, zone: tzinfo) -> Source:
    data = rts.read_rts(name)
    if role != ("load" if data.capacity_kw is None else "renewable"):
        raise InputError(f"rts: {name!r} cannot be a {role} series")
    hourly_kw = data.day_ahead_kw
    forecast = None if hourly_kw is None else _by_clock(hourly_kw.repeat(STEPS_PER_HOUR), zone)
    return Source(_by_clock(data.actual_kw, zone), forecast, data.capacity_kw)


def _by_clock(values: Floats, zone: tzinfo) -> pd.Series:
    """A year that knows no clock changes. Each step takes the value for its clock time."""
    start, end = (pd.Timestamp(year, 1, 1, tz=zone) for year in (rts.YEAR, rts.YEAR + 1))
    steps = pd.date_range(start, end, freq=STEP, inclusive="left")
    rows = ((steps.tz_localize(None) - start.tz_localize(None)) // STEP).to_numpy()
    return pd.Series(values[rows], steps)


def _from_file(series: Series, role: str, folder: Path, zone: tzinfo, currency: str) -> Source:
    from microgym.data.reading.reader import read_column  # shipped scenarios start without it

    notes: list[str] = []

    def on_steps(reading: "Reading", prefix: str = "") -> pd.Series:
        check_unit(reading.unit, role, currency)
        notes.extend(prefix + note for note in reading.notes)
        values = reading.values if role == "price" else _without_negatives(reading, role, notes)
        values = _without_false_zeros(values, notes) if role == "carbon" else values
        return _resample(values.tz_convert(zone), reading.interval)

    unnamed = NO_UNIT if role == "cop" else None
    reading = read_column(series, series.column or "", folder, zone, unnamed)
    actual, forecast = on_steps(reading), None
    if series.forecast_column is not None:
        ahead = read_column(series, series.forecast_column, folder, zone, reading.unit)
        forecast = on_steps(ahead, "in its forecast, ")
    per_unit = reading.unit.is_per_unit
    capacity_kw = 1.0 if per_unit else series.capacity_kw
    finer_than_hourly = reading.interval < pd.Timedelta(hours=1)
    return Source(actual, forecast, capacity_kw, finer_than_hourly, per_unit, notes, reading)


def _without_negatives(reading: "Reading", role: str, notes: list[str]) -> pd.Series:
    values, unit = reading.values, " kW" * (role not in ("carbon", "cop"))
    if values.min() < -_STANDBY_SHARE * values.max():
        raise InputError(
            f"{reading.lowest_at}: {values.name!r} is {values.min():g}{unit} "
            f"at {values.idxmin()}, "
            f"and a {role} cannot be negative; give consumption and generation as separate, "
            "positive series"
        )
    if count := int((values < 0).sum()):
        notes.append(f"{count} slightly negative values of {values.name!r} were taken as zero")
    return values.clip(lower=0.0)


def _without_false_zeros(values: pd.Series, notes: list[str]) -> pd.Series:
    """Publishers write zero for a lost intensity. A true one has others near it."""
    is_false = (values == 0) & (values[values > 0].min() > _CLEAN_SHARE * values.median() > 0)
    if is_false.any():
        notes.append(
            f"{is_false.sum():,} zeros, the first at {is_false.idxmax()}, lie far from all other "
            "intensities, and were replaced by the value before"
        )
    return values.mask(is_false, values.mask(is_false).ffill())


def _resample(values: pd.Series, interval: pd.Timedelta) -> pd.Series:
    """Means over 5-minute steps, which keep the energy at any resolution."""
    utc = values.index.tz_convert("UTC")
    steps = pd.date_range(utc[0].ceil(STEP), (utc[-1] + interval).floor(STEP) - STEP, freq=STEP)
    if steps.empty:
        raise InputError("its data covers less than 5 minutes; give at least one whole day")
    # Cut both into their common pieces, so that a value never mixes with rounding from afar.
    interval_s, step_s = int(interval.total_seconds()), int(STEP.total_seconds())
    lead_s = int((steps[0] - utc[0]).total_seconds())
    piece_s = int(np.gcd.reduce([interval_s, step_s, lead_s]))
    piece_starts_s = lead_s + np.arange(0, len(steps) * step_s, piece_s)
    pieces = values.to_numpy()[piece_starts_s // interval_s].reshape(len(steps), -1)
    return pd.Series(pieces.mean(axis=1), steps.tz_convert(values.index.tz))
