"""`forecast = "history"`: a day-ahead forecast from earlier measurements alone.

The base is a recent mean by time of day. A ridge regression corrects it by how far the same kind of
day, the last few days and the last 24 hours lay from it. The regression is fitted anew each day.

A policy sees 24 hours ahead at any time. So an hour's forecast rests only on hours that started at
least 24 hours before it.
"""

import numpy as np
import pandas as pd

from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.series.day_ahead import hour_groups

_LEAD_HOURS = 24
# Half-lives, in days that are alike.
_BASE_DAYS, _KIND_DAYS, _WEEKDAY_DAYS, _RECENT_DAYS = 14.0, 6.0, 4.0, 2.0
_FIT_HALF_LIFE_DAYS = 90.0
_RIDGE_DAYS = 3.0  # the weight of no correction, in days of data
# On the first days, features may be little more than rounding, and their weights would be huge.
# This is the least that their squares must be of the targets'.
_LEAST_SIZE = 1e-4
_SPIKE_SHARE = 0.01  # of the prices, at either end


def from_history(values: Floats, steps: pd.DatetimeIndex, role: str) -> Floats:
    """The forecast of each step of a series that may have gaps. The first day has none."""
    hours, starts = values.reshape(-1, STEPS_PER_HOUR), steps[::STEPS_PER_HOUR]
    hours = _without_spikes(hours) if role == "price" else hours
    time = hour_groups(steps, role)
    shape = _earlier_mean(hours, time, _BASE_DAYS)
    hourly, base = hours.mean(axis=1, keepdims=True), shape.mean(axis=1, keepdims=True)
    groups = [(time, _RECENT_DAYS), (time, 1e-3)]
    if role != "renewable":
        weekday = starts.day_of_week.to_numpy()
        groups += [(time + 24 * (weekday > 4), _KIND_DAYS), (time + 24 * weekday, _WEEKDAY_DAYS)]
    features = [_earlier_mean(hourly, *group) - base for group in groups]
    features.append(_last_days_excess(hourly, base, is_share=role != "price"))
    correction = _regressed(np.nan_to_num(np.hstack(features)), (hourly - base)[:, 0])[:, None]
    if role == "price":
        return np.asarray(base + correction).repeat(STEPS_PER_HOUR)
    profile = np.divide(shape, base, out=np.ones_like(shape), where=base > 0)
    return np.asarray(profile * np.maximum(base + correction, 0.0)).ravel()


def _without_spikes(hours: Floats) -> Floats:
    """Held within the usual range so far, lest one spike be forecast again for weeks."""
    so_far = pd.Series(hours.ravel()).expanding()
    low, high = (so_far.quantile(share).to_numpy() for share in (_SPIKE_SHARE, 1 - _SPIKE_SHARE))
    return np.asarray(hours.ravel().clip(low, high)).reshape(hours.shape)


def _earlier_mean(hours: Floats, group: Ints, half_life: float) -> Floats:
    """For each hour, the weighted mean of its group's hours that are far enough back."""
    means = np.full(hours.shape, np.nan)
    for each in np.unique(group):
        own = np.flatnonzero(group == each)
        weights = {"alpha": 1 - 0.5 ** (1 / half_life), "ignore_na": True}
        running = pd.DataFrame(hours[own]).ewm(**weights).mean().to_numpy()
        last = np.searchsorted(own, own - _LEAD_HOURS, "right") - 1
        means[own[last >= 0]] = running[last[last >= 0]]
    return means


def _last_days_excess(hourly: Floats, base: Floats, is_share: bool) -> Floats:
    """By how much the last known 24 hours lay over their base: in all, or as a share of it."""
    both = pd.DataFrame(np.hstack([hourly, base]) + 0 * (hourly + base))
    seen, expected = both.rolling(24, 12).mean().shift(_LEAD_HOURS).to_numpy().T[..., None]
    if not is_share:
        return np.asarray(seen - expected)
    ratio = np.divide(seen, expected, out=np.ones_like(seen), where=expected > 1e-9)
    return np.asarray(base * (np.minimum(ratio, 3.0) - 1))


def _regressed(features: Floats, targets: Floats) -> Floats:
    """Each hour's fitted target, by the weights that the days up to two before it gave."""
    n_features, fitted = features.shape[1], np.zeros(len(targets))
    moments, crossed = np.zeros((n_features, n_features)), np.zeros(n_features)
    n_days, squares, kept = 0.0, 0.0, 0.5 ** (1 / _FIT_HALF_LIFE_DAYS)
    for first in range(0, len(targets) - 2 * 24, 24):
        day, due = slice(first, first + 24), slice(first + 2 * 24, first + 3 * 24)
        is_known = np.isfinite(targets[day])
        if is_known.any():
            known = features[day][is_known]
            moments = kept * moments + known.T @ known
            crossed = kept * crossed + known.T @ targets[day][is_known]
            n_days = kept * n_days + 1
            squares = kept * squares + targets[day][is_known] @ targets[day][is_known]
        if (size := moments.diagonal().max()) > _LEAST_SIZE * squares:
            ridge = _RIDGE_DAYS * size / n_days * np.eye(n_features)
            fitted[due] = features[due] @ np.linalg.solve(moments + ridge, crossed)
    return fitted
