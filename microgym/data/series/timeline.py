"""One run of 5-minute steps that all of a scenario's series share."""

from dataclasses import dataclass
from datetime import date, timedelta, tzinfo
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series import rts
from microgym.data.series.sources import STEP


@dataclass(frozen=True)
class Timeline:
    """A day is the 24 hours after local midnight, also when the clocks change in it."""

    steps: pd.DatetimeIndex
    dates: list[date]
    day_start: Ints  # (days,) index into steps

    @classmethod
    def between(cls, first: date, last: date, zone: tzinfo, more_hours: int = 0) -> Self:
        """The steps of all days from `first` to `last`."""
        dates = [first + timedelta(days) for days in range((last - first).days + 1)]
        midnights = pd.DatetimeIndex(dates).tz_localize(
            zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward"
        )
        day_start = ((midnights - midnights[0]) // STEP).to_numpy()
        n_hours = -(-(day_start[-1] + STEPS_PER_DAY) // STEPS_PER_HOUR) + more_hours
        steps = pd.date_range(midnights[0], periods=n_hours * STEPS_PER_HOUR, freq=STEP)
        return cls(steps, dates, day_start)

    @classmethod
    def over(cls, series: pd.Series | None, zone: tzinfo, more_hours: int = 0) -> Self:
        """The dates of `series`; with none, the year of the shipped scenarios."""
        if series is None:
            return cls.between(date(rts.YEAR, 1, 1), date(rts.YEAR, 12, 31), zone, more_hours)
        return cls.between(series.index[0].date(), series.index[-1].date(), zone, more_hours)

    @property
    def step_of_day(self) -> Ints:
        """Each step's place in its day, by the clock."""
        return place_in_day(self.steps)

    def months(self) -> Ints:
        """The first step of each calendar month, from that of its first day to beyond its end."""
        first, last = (pd.Period(self.dates[end], "M") for end in (0, -1))
        firsts = pd.period_range(first, last + 2).to_timestamp()
        firsts = firsts.tz_localize(self.steps.tz, np.ones(len(firsts), bool), "shift_forward")
        return np.asarray((firsts - self.steps[0]) // STEP)

    def days_of(self, values: NDArray[Any]) -> NDArray[Any]:
        """Cut (steps, ...) into (days, steps of a day, ...)."""
        return np.asarray(values[self.day_start[:, None] + np.arange(STEPS_PER_DAY)])

    def by_date(self, series: pd.Series) -> Floats:
        """A series' value in each step, or NaN where it has none."""
        return np.asarray(series.reindex(self.steps), np.float64)

    def by_day_of_year(self, series: pd.Series) -> Floats:
        """Fill dates that `series` lacks from the same day of its first year that has it."""
        values = self.by_date(series).copy()
        own = self.over(series, self.steps.tz)
        donors: dict[tuple[int, int], Floats] = {}
        for day, steps in zip(own.dates, own.days_of(own.by_date(series)), strict=True):
            if not np.isnan(steps).any():
                donors.setdefault((day.month, day.day), steps)
        if (2, 28) in donors:
            donors.setdefault((2, 29), donors[2, 28])
        ends = [*self.day_start[1:], len(values)]
        for day, start, end in zip(self.dates, self.day_start, ends, strict=True):
            donor = donors.get((day.month, day.day))
            is_outside = not own.dates[0] < day < own.dates[-1]  # a gap within stays a gap
            if donor is not None and is_outside and np.isnan(values[start:end]).any():
                values[start:end] = donor[np.minimum(np.arange(end - start), STEPS_PER_DAY - 1)]
        return values


def place_in_day(steps: pd.DatetimeIndex) -> Ints:
    """The number of each step within its day, by the clock."""
    return np.asarray((steps.hour * 60 + steps.minute) // STEP_MINUTES, np.int64)
