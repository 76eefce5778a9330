"""A series that follows the calendar, as tariffs do."""

from collections.abc import Sequence
from datetime import date
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from microgym.data.arrays import Floats
from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY
from microgym.data.errors import suggest
from microgym.data.system.fields import Clock, Number, Table, key, steps_after_midnight

_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_HOLIDAY = len(_NAMES)  # a kind of day of its own, which also counts as a Sunday
_KINDS = {name: [at] for at, name in enumerate(_NAMES)} | {"sunday": [6, _HOLIDAY]}
_KINDS |= {"weekdays": [0, 1, 2, 3, 4], "weekends": [5, 6, _HOLIDAY], "holidays": [_HOLIDAY]}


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


_Month = Annotated[int, Field(strict=True, ge=1, le=12)]


class Period(Table):
    """A value, and the times when it holds. A key that is left out matches all times."""

    model_config = ConfigDict(serialize_by_alias=True)

    months: Annotated[tuple[_Month, ...], Field(min_length=1)] | None = key(
        "Its months, from 1 to 12", default=None
    )
    days: Annotated[tuple[str, ...], BeforeValidator(_check_days)] | None = key(
        '"weekdays", "weekends", "holidays", a day like "mon", or a list of these', default=None
    )
    start: Clock = key("When it starts, on the local clock", default="00:00", alias="from")
    to: Clock = key("When it has ended; before `from`, it spans midnight", default="24:00")
    value: Number = key("The series' value then", "kW, or per kWh")

    @model_validator(mode="after")
    def _has_length(self) -> "Period":
        if self.start in (self.to, "24:00"):
            raise ValueError("from and to leave no time between them; omit both for a whole day")
        return self


def _table(periods: Sequence[Period]) -> Floats:
    """(months, kinds of day, steps of a day): the first match's value, or NaN."""
    table, steps = np.full((12, _HOLIDAY + 1, STEPS_PER_DAY), np.nan), np.arange(STEPS_PER_DAY)
    for period in reversed(periods):
        first, last = map(steps_after_midnight, (period.start, period.to))
        is_within = (steps - first) % STEPS_PER_DAY < ((last - first) % STEPS_PER_DAY or len(steps))
        kinds = np.concatenate([_KINDS[name] for name in period.days or _KINDS])
        months = np.array(period.months or range(1, 13)) - 1
        table[np.ix_(months, kinds, steps[is_within])] = period.value
    return table


def check_periods(periods: Sequence[Period], holidays: Sequence[date]) -> None:
    """Raise a ValueError that names a time that no period covers, or a period without effect."""
    if not holidays and any("holidays" in (period.days or ()) for period in periods):
        raise ValueError('a period has days = "holidays"; list them, as holidays = [2024-12-25]')
    is_open = np.isnan(_table([]))
    for number, period in enumerate(periods, 1):
        is_matched = ~np.isnan(_table([period]))
        if not (is_open & is_matched).any() and not is_matched.all():
            raise ValueError(
                f"period number {number} never applies, because earlier ones cover all its times "
                "and the first match wins; put it before them"
            )
        is_open &= ~is_matched
    is_open[:, _HOLIDAY] &= np.isin(range(1, 13), [day.month for day in holidays])[:, None]
    for month, kind, step in np.argwhere(is_open)[:1]:
        day, (hour, minute) = (*_NAMES, "holiday")[kind], divmod(step * STEP_MINUTES, 60)
        raise ValueError(
            f"no period covers {hour:02}:{minute:02} on a {day.title()} in month {month + 1}; end "
            "the list with one for all other times, like { value = 0.12 }"
        )


def values_at(
    periods: Sequence[Period], holidays: Sequence[date], steps: pd.DatetimeIndex
) -> Floats:
    """The value in each of these steps, by their own local date and time."""
    clock = steps.tz_localize(None)
    is_holiday = clock.normalize().isin(pd.to_datetime(list(holidays)))
    step = (60 * clock.hour + clock.minute) // STEP_MINUTES
    kind = np.where(is_holiday, _HOLIDAY, clock.day_of_week)
    return np.asarray(_table(periods)[clock.month - 1, kind, step])
