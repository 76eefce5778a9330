"""Day-ahead forecasts: what each series' forecast is made from, and each episode's draw."""

import math

import numpy as np
import pandas as pd

from microgym.compiled.decorators import kernel_part, record_type
from microgym.compiled.noise import next_correlated
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_HOUR

# How a series is forecast. A generated error has the standard deviation
# `error_share` * forecast + `error_kw` at that hour, and follows an AR(1) process over hours.
FORECAST = record_type(
    [
        ("error_share", "f8"),
        ("error_kw", "f8", (24,)),
        ("correlation", "f8"),
        ("floor", "f8"),
        ("ceiling", "f8"),
        ("solar", "?"),  # nothing comes when nothing is forecast
        ("smooth", "?"),  # the forecast is hourly and the actuals are finer
    ]
)

# Standard deviation and correlation at one hour. Load, as a share of itself, is that of ENTSO-E's
# forecasts for Austria and Greece. Sun and wind, as shares of capacity, are set so that the error
# left after clipping to [0, capacity] is that of RTS-GMLC: 11% and 0.61; 24% and 0.84.
_LOAD_ERROR = (0.045, 0.93)
_SOLAR_ERROR = (0.12, 0.64)
_WIND_ERROR = (0.31, 0.86)
_PRICE_DAYS = 7
_FROM_MIDDLE = (np.arange(STEPS_PER_HOUR // 2) + 0.5) / STEPS_PER_HOUR  # hours, of each later step


def hourly_mean(values: Floats) -> Floats:
    """Each step's value replaced by the mean of its hour."""
    return np.repeat(values.reshape(-1, STEPS_PER_HOUR).mean(axis=1), STEPS_PER_HOUR)


@kernel_part
def mean_of_hour(series: Floats, hour: int, column: int) -> float:
    """The mean of one column of `series` (steps, series) over one hour."""
    total = 0.0
    for step in range(hour * STEPS_PER_HOUR, (hour + 1) * STEPS_PER_HOUR):
        total += series[step, column]
    return total / STEPS_PER_HOUR


def is_hourly(values: Floats) -> bool:
    """Whether a series changes only on the hour."""
    hours = values.reshape(-1, STEPS_PER_HOUR)
    return not (np.abs(hours - hours[:, :1]) > 0).any()


def hour_groups(steps: pd.DatetimeIndex, role: str) -> Ints:
    """Each hour's time of day. People and prices follow the clock, and the weather does not."""
    starts = steps[::STEPS_PER_HOUR]
    return np.asarray(np.arange(len(starts)) % 24 if role == "renewable" else starts.hour, np.int64)


def from_earlier_days(values: Floats, groups: Ints, n_days: int = 1) -> Floats:
    """The median of the same hour on the last days that have it. The first day has no forecast.

    A policy sees 24 hours ahead, so an hour counts only if it started at least that long before.
    """
    hourly = hourly_mean(values)[::STEPS_PER_HOUR]
    forecast = np.full(len(hourly), np.nan)
    for group in range(24):
        known = np.flatnonzero((groups == group) & ~np.isnan(hourly))
        medians = np.append(np.nan, pd.Series(hourly[known]).rolling(n_days, 1).median())
        own = np.flatnonzero(groups == group)
        forecast[own] = medians[np.searchsorted(known, own - 24, "right")]
    return np.repeat(forecast, STEPS_PER_HOUR)


def from_earlier_prices(prices: Floats, groups: Ints) -> Floats:
    """The median of the same hour on the last seven days that have it, or else the first price."""
    forecast = from_earlier_days(prices, groups, _PRICE_DAYS)
    return np.where(np.isnan(forecast), prices[~np.isnan(prices)][0], forecast)


def is_solar(days_kw: Floats) -> bool:
    """Whether a plant gives nothing for at least three of the same hours on each of these days."""
    hours_kw = days_kw.reshape(len(days_kw), 24, STEPS_PER_HOUR).max(axis=(0, 2))
    return bool((hours_kw <= 0.01 * hours_kw.max()).sum() >= 3)


def set_generated_error(forecast: np.void, role: str, days_kw: Floats, capacity_kw: float) -> None:
    """Give a series with no forecast of its own the error of its kind."""
    if role != "renewable":
        forecast["error_share"], forecast["correlation"] = _LOAD_ERROR
        return
    share, forecast["correlation"] = _SOLAR_ERROR if forecast["solar"] else _WIND_ERROR
    shape = np.ones(24)
    if forecast["solar"] and days_kw.any():
        mean_day_kw = days_kw.reshape(len(days_kw), 24, STEPS_PER_HOUR).mean(axis=(0, 2))
        shape = mean_day_kw / np.sqrt(np.mean(mean_day_kw**2))
    forecast["error_kw"] = share * capacity_kw * shape


@kernel_part
def draw_day_ahead(
    forecasts: Records,  # (series,) FORECAST
    key: np.uint64,
    centre: Floats,  # (steps, series) the forecast before any generated error
    noise: Floats,  # (series,) scratch
    day_ahead: Floats,  # out (steps, series)
    smoothed: Floats,  # out (steps, series) the same without its jumps on the hour
) -> None:
    """Draw one episode's day-ahead forecasts: each series' centre plus its generated error."""
    for hour in range(len(centre) // STEPS_PER_HOUR):
        first = hour * STEPS_PER_HOUR
        for column in range(len(forecasts)):
            forecast, error = forecasts[column], 0.0
            if forecast.correlation > 0.0:
                stream = key + np.uint64(column) * np.uint64(0xD1B54A32D192ED03)
                error = next_correlated(noise[column], forecast.correlation, stream, hour)
            noise[column], error_kw = error, forecast.error_kw[hour % 24]
            share, floor, ceiling = forecast.error_share, forecast.floor, forecast.ceiling
            least = 0.0 if forecast.solar else -math.inf
            for part in range(STEPS_PER_HOUR):
                value = centre[first + part, column]
                if error != 0.0 and value > least:
                    value += error * (share * value + error_kw)
                value = min(max(value, floor), ceiling)
                smoothed[first + part, column] = day_ahead[first + part, column] = value
            # From the middle of the last hour to the middle of this one.
            if forecast.smooth and hour:
                for part in range(STEPS_PER_HOUR // 2):
                    early, late = (
                        np.uint64(first - STEPS_PER_HOUR // 2 + part),
                        np.uint64(first + part),
                    )
                    before, after = day_ahead[early, column], day_ahead[late, column]
                    onward = day_ahead[early + np.uint64(STEPS_PER_HOUR), column]
                    back = day_ahead[late - np.uint64(STEPS_PER_HOUR), column]
                    smoothed[early, column] = before + _FROM_MIDDLE[part] * (onward - before)
                    smoothed[late, column] = after + (0.5 - _FROM_MIDDLE[part]) * (back - after)
