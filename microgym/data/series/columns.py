"""One series on a scenario's timeline, and how it is forecast."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series import day_ahead
from microgym.data.series.history_forecast import from_history
from microgym.data.series.market import market_prices, mean_market_day
from microgym.data.series.sources import Source
from microgym.data.series.timeline import Timeline
from microgym.data.system.schema import Series


@dataclass(frozen=True)
class Column:
    """One series on the timeline, with how it is forecast."""

    role: str
    actual: Floats
    centre: Floats
    generated: bool = False  # the centre is the actuals' hourly mean, and needs an error
    capacity_kw: float | None = None
    finer_than_hourly: bool = False
    from_earlier: partial[Floats] | None = None  # what makes the centre, if the past does
    is_from_history: bool = False

    @property
    def is_known(self) -> bool:
        """Whether its forecast is exact by definition."""
        return self.centre is self.actual


def place(
    series: Series, source: Source | None, role: str, timeline: Timeline, by_day_of_year: bool
) -> Column:
    """Put a series on the timeline. A limit is known ahead, and carbon is forecast like a price."""
    is_price, factor = role in ("price", "carbon"), series.factor
    if series.periods is not None:
        actual = factor * series.values_at(timeline.steps)
        return Column(role, actual, actual)
    if series.hourly is not None:
        actual = factor * np.array(series.hourly)[timeline.step_of_day // STEPS_PER_HOUR]
        return Column(role, actual, actual)
    if source is None:
        actual = factor * market_prices(series.market_seed or 0, timeline.step_of_day)
        usual = factor * mean_market_day()[timeline.step_of_day]
        return Column(role, actual, actual if series.known else usual)
    on_timeline = timeline.by_day_of_year if by_day_of_year else timeline.by_date
    actual = factor * on_timeline(source.actual)
    if series.known or role == "limit" or np.isnan(actual).all():
        return Column(role, actual, actual, capacity_kw=source.capacity_kw)
    if series.forecast == "history":
        made = partial(from_history, steps=timeline.steps, role="price" if is_price else role)
        return Column(role, actual, made(actual), False, source.capacity_kw, False, made, True)
    generated = source.forecast is None
    if generated and (is_price or series.forecast == "persistence"):
        is_persistent = series.forecast == "persistence"
        method = day_ahead.from_earlier_days if is_persistent else day_ahead.from_earlier_prices
        earlier = partial(method, groups=day_ahead.hour_groups(timeline.steps, role))
        # Never smoothed: that would reach into an hour that is forecast from one not yet seen.
        return Column(role, actual, earlier(actual), False, source.capacity_kw, False, earlier)
    centre = day_ahead.hourly_mean(actual) if generated else factor * on_timeline(source.forecast)
    return Column(role, actual, centre, generated, source.capacity_kw, source.finer_than_hourly)


def forecast_table(columns: list[Column], typical: Floats) -> Records:
    """Each one's `day_ahead.FORECAST`, fitted on `typical` (days, steps of a day, series)."""
    forecasts = np.zeros(len(columns), day_ahead.FORECAST)
    for index, (column, forecast) in enumerate(zip(columns, forecasts, strict=True)):
        forecast["ceiling"] = np.inf
        if column.role == "price":
            forecast["floor"] = -np.inf
            continue
        forecast["smooth"] = column.finer_than_hourly and day_ahead.is_hourly(column.centre)
        days_kw = typical[..., index]
        if column.role == "renewable":
            # A real meter shows a little on some nights. Other forecasts' numbers are released.
            judged_kw = days_kw.mean(axis=0)[None] if column.is_from_history else days_kw
            forecast["solar"] = day_ahead.is_solar(judged_kw)
            forecast["ceiling"] = column.capacity_kw or np.inf
        if column.generated:
            capacity_kw = column.capacity_kw or float(days_kw.max())
            day_ahead.set_generated_error(forecast, column.role, days_kw, capacity_kw)
    return forecasts


def hide_held_out(
    columns: list[Column], centre: Floats, timeline: Timeline, whole: Ints, ranks: Ints
) -> None:
    """Else a test week's values would reach training, through the next week's forecast."""
    steps = timeline.days_of(np.arange(len(timeline.steps)))[whole]
    for index, each in enumerate(columns):
        # Only `history` hides test days from validation days too; the others' numbers are released.
        for rank in range(1 + each.is_from_history) if each.from_earlier else ():
            seen, allowed = np.full(len(centre), np.nan), steps[ranks <= rank].ravel()
            seen[allowed] = each.actual[allowed]
            if each.from_earlier and each.from_earlier.func is not day_ahead.from_earlier_prices:
                seen[: allowed[0]] = each.actual[: allowed[0]]
            own = steps[ranks == rank].ravel()
            centre[own, index] = each.from_earlier(seen)[own]  # type: ignore[misc]
