"""Seeded 5-minute market prices.

A Gaussian process with a daily cycle is mapped onto a table of price quantiles. The tables are
summary statistics of the 2025 spot price in New South Wales, published by the Australian Energy
Market Operator, held to the range -100 to 600 per MWh.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from microgym.compiled.decorators import compiled
from microgym.compiled.noise import fill_correlated, stream_key
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY, STEPS_PER_HOUR

# fmt: off
_PRICE_PER_MWH_AT_PERCENTILE = {
    0.01: -100, 0.1: -45, 1: -33, 5: -20, 10: -11, 14.3: 0, 25: 40, 35: 59, 50: 80, 60: 90,
    75: 120, 85: 149, 90: 167, 95: 219, 97.5: 276, 99: 307, 99.5: 491, 99.7: 600,
}
# Mean and standard deviation of the price's normal score in each hour of the day.
_SCORE_MEAN = (
    0.25, 0.14, 0.08, 0.08, 0.18, 0.30, 0.22, -0.21, -0.61, -0.80, -0.96, -0.99,
    -1.00, -0.90, -0.65, -0.38, 0.22, 0.96, 1.09, 0.87, 0.71, 0.54, 0.49, 0.37,
)
_SCORE_SD = (
    0.52, 0.51, 0.50, 0.52, 0.56, 0.67, 1.01, 1.08, 0.86, 0.83, 0.83, 0.83,
    0.82, 0.81, 0.83, 0.90, 1.08, 0.98, 0.76, 0.68, 0.67, 0.63, 0.60, 0.56,
)
# fmt: on
# Share of the score's variance by time constant in minutes, fitted to the price's correlation at
# 5 minutes, 1 hour and 6 hours.
_VARIANCE_BY_MINUTES = {5: 0.10, 159: 0.49, 2880: 0.41}


def _score_moments(step_of_day: Ints) -> tuple[Floats, Floats]:
    hour, middles = (step_of_day + 0.5) / STEPS_PER_HOUR, np.arange(24) + 0.5
    mean, sd = (np.interp(hour, middles, by, period=24) for by in (_SCORE_MEAN, _SCORE_SD))
    return mean, sd


@cache
def _scores_at_percentiles() -> Floats:
    """Over a whole day the score is a mixture of Gaussians, and not quite one itself."""
    scores = np.linspace(-5, 5, 201)
    mean, sd = _score_moments(np.arange(STEPS_PER_DAY))
    below = np.vectorize(NormalDist().cdf)((scores[:, None] - mean) / sd).mean(axis=1)
    return np.asarray(np.interp(list(_PRICE_PER_MWH_AT_PERCENTILE), 100 * below, scores))


def _price_per_kwh(noise: Floats, step_of_day: Ints) -> Floats:
    mean, sd = _score_moments(step_of_day)
    prices = list(_PRICE_PER_MWH_AT_PERCENTILE.values())
    return np.asarray(np.interp(mean + sd * noise, _scores_at_percentiles(), prices) / 1e3)


def _noise(seed: int, n_steps: int) -> Floats:
    noise, part = np.zeros(n_steps), np.empty(n_steps)
    for minutes, variance in _VARIANCE_BY_MINUTES.items():
        fill_correlated(
            part, math.exp(-STEP_MINUTES / minutes), stream_key("market", seed, minutes)
        )
        noise += math.sqrt(variance) * part
    return noise


def market_prices(seed: int, step_of_day: Ints) -> Floats:
    """Prices per kWh for consecutive steps, each at the given time of day."""
    return _price_per_kwh(_noise(seed, len(step_of_day)), step_of_day)


@compiled
def _predict(noise: Floats, kept: Floats, variances: Floats, work: Floats, out: Floats) -> None:
    """A Kalman filter: fill `out` with each step's mean and standard deviation, given all before.

    The noise is the sum of AR(1) parts. `work` is zero, and has two rows more than there are parts.
    """
    means, shared, covariance = work[0], work[1], work[2:]
    for part in range(len(kept)):
        covariance[part, part] = variances[part]
    for step in range(len(noise)):
        mean = variance = 0.0
        for part in range(len(kept)):
            shared[part] = 0.0
            for other in range(len(kept)):
                shared[part] += covariance[part, other]
            mean, variance = mean + means[part], variance + shared[part]
        out[0, step], out[1, step] = mean, math.sqrt(variance)
        for part in range(len(kept)):
            means[part] += shared[part] * (noise[step] - mean) / variance
            means[part] *= kept[part]
            for other in range(len(kept)):
                covariance[part, other] -= shared[part] * shared[other] / variance
                covariance[part, other] *= kept[part] * kept[other]
            covariance[part, part] += variances[part] * (1 - kept[part] ** 2)


def market_news(seed: int, step_of_day: Ints, first: int, scores: Floats) -> tuple[Floats, Floats]:
    """Each step's news from `first` on, and its prices (scores, steps) had the news been `scores`.

    Given all earlier prices, a step's news is standard normal.
    """
    noise, n_parts = _noise(seed, len(step_of_day)), len(_VARIANCE_BY_MINUTES)
    minutes, variances = np.array([*_VARIANCE_BY_MINUTES.items()]).T.copy()
    work, moments = np.zeros((2 + n_parts, n_parts)), np.empty((2, len(noise)))
    _predict(noise, np.exp(-STEP_MINUTES / minutes), variances, work, moments)
    mean, sd = moments[:, first:]
    prices = _price_per_kwh(mean + sd * scores[:, None], step_of_day[first:])
    return (noise[first:] - mean) / sd, prices


def mean_market_day() -> Floats:
    """The expected price per kWh in each step of a day, whatever the seed."""
    noise = np.linspace(-5, 5, 401)
    prices = _price_per_kwh(noise[:, None], np.arange(STEPS_PER_DAY))
    return np.asarray(np.average(prices, axis=0, weights=np.exp(-(noise**2) / 2)))
