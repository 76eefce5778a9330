"""A series that follows the calendar, as tariffs do."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY
from microgym.data.errors import suggest
from microgym.data.system.fields import Clock, Number, Table, key, steps_after_midnight

_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_HOLIDAY = len(_NAMES)  # a kind of day of its own, which also counts as a Sunday
_KINDS = {name: [at] for at, name in enumerate(_NAMES)} | {"sunday": [6, _HOLIDAY]}
_KINDS |= {"weekdays": [0, 1, 2, 3, 4], "weekends": [5, 6, _HOLIDAY], "holidays": [_HOLIDAY]}
_YEAR = pd.date_range("2024-01-01", "2024-12-31")  # it has every month and day


def _check_days(given: Any) -> tuple[str, ...]:
    names = []
    for word in given if isinstance(given, list | tuple) and given else [given]:
        own = str(word).lower()
        known = [
            name for name in _KINDS if own in (name, name[:-1] if name not in _NAMES else name[:3])
        ]
        if not known:
            raise ValueError(f"{word!r} is no kind of day; {suggest(own, _KINDS)}")
        names += known
    return tuple(names)


def _check_season(given: object) -> object:
    try:
        first, last = given if isinstance(given, list | tuple) else ()
        for each in (first, last):
            _day_of_year(each)
    except ValueError:
        raise ValueError(
            'must be a first and a last "month-day", like ["05-16", "09-15"]'
        ) from None
    return given


def _day_of_year(month_day: str) -> int:
    """Its place in `_YEAR`."""
    return (date.fromisoformat(f"2024-{month_day}") - date(2024, 1, 1)).days


_Month = Annotated[int, Field(strict=True, ge=1, le=12)]


class Period(Table):
    """A value, and the times when it holds. A key that is left out matches all times."""

    model_config = ConfigDict(serialize_by_alias=True)

    months: Annotated[tuple[_Month, ...], Field(min_length=1)] | None = key(
        "Its months, from 1 to 12", default=None
    )
    dates: Annotated[tuple[str, str], BeforeValidator(_check_season)] | None = key(
        'Its first and last day in every year, like ["05-16", "09-15"]; it may span New Year',
        default=None,
    )
    days: Annotated[tuple[str, ...], BeforeValidator(_check_days)] | None = key(
        '"weekdays", "weekends", "holidays", a day like "mon", or a list of these', default=None
    )
    start: Clock = key("When it starts, on the local clock", default="00:00", alias="from")
    to: Clock = key("When it has ended; before `from`, it spans midnight", default="24:00")
    value: Number = key("The series' value then", "kW, per kWh, or per kW")

    @model_validator(mode="after")
    def _has_length(self) -> "Period":
        if self.start in (self.to, "24:00"):
            raise ValueError("from and to leave no time between them; omit both for a whole day")
        return self


def _seasons(periods: Sequence[Period]) -> Ints:
    """The days of `_YEAR` on which a month or a period's dates start, or follow their end."""
    edges = [_day_of_year(p.dates[end]) + end for p in periods if p.dates for end in (0, 1)]
    return np.union1d(np.flatnonzero(_YEAR.day == 1), np.array(edges, int) % len(_YEAR))


def _table(periods: Sequence[Period], seasons: Ints) -> Floats:
    """(seasons, kinds of day, steps of a day): the first match's value, or NaN."""
    table = np.full((len(seasons), _HOLIDAY + 1, STEPS_PER_DAY), np.nan)
    steps = np.arange(STEPS_PER_DAY)
    for period in reversed(periods):
        first, last = map(steps_after_midnight, (period.start, period.to))
        is_within = (steps - first) % STEPS_PER_DAY < ((last - first) % STEPS_PER_DAY or len(steps))
        kinds = np.concatenate([_KINDS[name] for name in period.days or _KINDS])
        first, last = map(_day_of_year, period.dates or ("01-01", "12-31"))
        is_in_season = (seasons - first) % len(_YEAR) <= (last - first) % len(_YEAR)
        is_in_season &= np.isin(_YEAR.month[seasons], period.months or range(1, 13))
        table[np.ix_(is_in_season, kinds, steps[is_within])] = period.value
    return table


def _season_of(days: pd.DatetimeIndex, seasons: Ints) -> Ints:
    firsts = _YEAR[seasons]
    places = np.searchsorted(32 * firsts.month + firsts.day, 32 * days.month + days.day, "right")
    return np.asarray(places - 1)


def check_periods(periods: Sequence[Period], holidays: Sequence[date]) -> None:
    """Raise a ValueError that names a time that no period covers, or a period without effect."""
    if not holidays and any("holidays" in (period.days or ()) for period in periods):
        raise ValueError('a period has days = "holidays"; list them, as holidays = [2024-12-25]')
    is_open = np.isnan(_table([], seasons := _seasons(periods)))
    for number, period in enumerate(periods, 1):
        is_matched = ~np.isnan(_table([period], seasons))
        if not is_matched.any():
            raise ValueError(f"period number {number} has dates in none of its months; keep one")
        if not (is_open & is_matched).any() and not is_matched.all():
            raise ValueError(
                f"period number {number} never applies, because earlier ones cover all its times "
                "and the first match wins; put it before them"
            )
        is_open &= ~is_matched
    with_holidays = _season_of(pd.DatetimeIndex(holidays), seasons)
    is_open[:, _HOLIDAY] &= np.isin(range(len(seasons)), with_holidays)[:, None]
    for season, kind, step in np.argwhere(is_open)[:1]:
        day, (hour, minute) = (*_NAMES, "holiday")[kind], divmod(step * STEP_MINUTES, 60)
        first = _YEAR[seasons[season]]
        when = f"in month {first.month}" if first.day == 1 else f"from {first:%m-%d}"
        raise ValueError(
            f"no period covers {hour:02}:{minute:02} on a {day.title()} {when}; end "
            "the list with one for all other times, like { value = 0.12 }"
        )


def values_at(
    periods: Sequence[Period], holidays: Sequence[date], steps: pd.DatetimeIndex
) -> Floats:
    """The value in each of these steps, by their own local date and time."""
    clock, seasons = steps.tz_localize(None), _seasons(periods)
    is_holiday = clock.normalize().isin(pd.to_datetime(list(holidays)))
    step = (60 * clock.hour + clock.minute) // STEP_MINUTES
    kind = np.where(is_holiday, _HOLIDAY, clock.day_of_week)
    return np.asarray(_table(periods, seasons)[_season_of(clock, seasons), kind, step])
