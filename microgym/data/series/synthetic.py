"""Made-up years of load, sun, wind, prices and heat, which need no data.

Each is a regular shape with Gaussian noise on several time scales, mapped onto the distribution of
its kind. Its seed also draws its character, such as how spiky a home is. Released sites rest on
every number here. docs/sites.md gives their sources; those that it does not give are assumed.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # which loads scipy.special, a slow import, only on its first use

from microgym.compiled.noise import drawn, fill_correlated, stream_key
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_MINUTES, STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.data.series.day_ahead import hourly_mean
from microgym.data.series.heating import heat_series
from microgym.data.system.synthetic import Synthetic

_N_DAYS, _FIRST_WEEKDAY = 366, 2  # the year of the shipped scenarios starts on a Wednesday
_HOUR, _DAY = 60, 1440  # minutes


class _Consumer(NamedTuple):
    """One consumer of a kind."""

    profile: tuple[float, ...]  # by hour
    variation: tuple[float, float]  # the range of its standard deviation about that, as a share
    weekend: tuple[float, float]  # the range of the share left of its load above the lowest


# fmt: off
_CONSUMERS = {
    "homes": _Consumer(
        (0.80, 0.73, 0.72, 0.72, 0.78, 0.87, 0.85, 0.95, 1.05, 1.10, 0.99, 0.97,
         0.93, 0.95, 0.98, 1.14, 1.24, 1.29, 1.34, 1.33, 1.22, 1.11, 1.01, 0.91),
        (0.55, 1.1), (1.0, 1.0),
    ),
    "village": _Consumer(
        (0.55, 0.50, 0.50, 0.50, 0.55, 0.70, 0.95, 0.95, 0.85, 0.85, 0.90, 0.95,
         1.00, 0.95, 0.90, 0.90, 1.00, 1.30, 1.85, 2.10, 1.90, 1.45, 0.95, 0.65),
        (0.2, 0.45), (1.0, 1.0),
    ),
    "workplace": _Consumer(
        (0.55, 0.55, 0.55, 0.55, 0.55, 0.60, 0.80, 1.15, 1.45, 1.55, 1.60, 1.65,
         1.60, 1.65, 1.65, 1.60, 1.45, 1.20, 0.90, 0.75, 0.65, 0.60, 0.55, 0.55),
        (0.08, 0.2), (0.0, 0.7),
    ),
}
_PRICE_PROFILE = (
    0.90, 0.85, 0.80, 0.80, 0.80, 0.90, 1.10, 1.25, 1.20, 1.05, 0.90, 0.80,
    0.75, 0.70, 0.75, 0.85, 1.00, 1.25, 1.45, 1.45, 1.30, 1.15, 1.05, 0.95,
)
# fmt: on
# The parts of a load's noise: a time constant in minutes, a share of the variance, and how much of
# that all consumers have in common. The last is a drift of the daily profile.
_LOAD_NOISE = ((10, 0.22, 0.0), (90, 0.40, 0.05), (5 * _DAY, 0.14, 0.5), (30 * _DAY, 0.24, 0.3))
_N_HARMONICS = 3  # of the day, in that drift
_STANDBY_SHARE = 0.12  # of the profile, which a load never falls below
_CUT_IN_SPEED, _RATED_SPEED = 3.0, 12.0  # m/s
_HOT_WATER_K = 2.0  # hot water takes as much heat as an outdoor temperature this much lower


class _Year:
    """The clock, and one series' random numbers."""

    def __init__(self, keys: Synthetic) -> None:
        self._stream = "synthetic", {"cop": "heating"}.get(keys.kind, keys.kind), keys.seed
        self.day, step = np.divmod(np.arange(_N_DAYS * STEPS_PER_DAY), STEPS_PER_DAY)
        self.hour = (step + 0.5) / STEPS_PER_HOUR
        self.is_weekend = (self.day + _FIRST_WEEKDAY) % 7 >= 5

    def between(self, name: str, low: float, high: float) -> float:
        """A trait."""
        return low + (high - low) * drawn(*self._stream, name)

    def noise(
        self, variance_by_minutes: Mapping[int, float] | Mapping[float, float], name: object = ""
    ) -> Floats:
        """A sum of Gaussian AR(1) processes with these time constants."""
        total, part = np.zeros((2, len(self.day)))
        for place, (minutes, variance) in enumerate(variance_by_minutes.items()):
            key = stream_key(*self._stream, name, place)
            fill_correlated(part, math.exp(-STEP_MINUTES / minutes), key)
            total += math.sqrt(variance) * part
        return total

    def daily(self, profile: tuple[float, ...]) -> Floats:
        """24 hourly means joined by lines, and up to an hour early or late."""
        middles = np.arange(24) + 0.5 + self.between("shift", -1, 1)
        return np.asarray(np.interp(self.hour, middles, profile, period=24))


def _load(keys: Synthetic, year: _Year) -> Floats:
    """Gamma distributed about its profile, by the cube of Wilson and Hilferty (1931)."""
    consumer, count = _CONSUMERS.get(keys.kind, _CONSUMERS["homes"]), keys.count or 1
    profile, lowest = year.daily(consumer.profile), min(consumer.profile)
    profile -= (
        year.is_weekend * (profile - lowest) * (1 - year.between("weekend", *consumer.weekend))
    )
    parts = {tau: share * (common + (1 - common) / count) for tau, share, common in _LOAD_NOISE}
    total, (drift_minutes, drift) = sum(parts.values()), parts.popitem()
    score = year.noise(parts)
    for turns in range(1, 1 + _N_HARMONICS):
        for wave in (np.cos, np.sin):
            size = year.noise({drift_minutes: drift / _N_HARMONICS}, (turns, wave.__name__))
            score += size * wave(2 * np.pi * turns * year.hour / 24)
    third = year.between("variation", *consumer.variation) / (1 - _STANDBY_SHARE) / 3
    gamma = np.maximum(1 - total * third**2 + third * score, 0.0) ** 3
    load = profile * (_STANDBY_SHARE + (1 - _STANDBY_SHARE) * gamma)
    return np.asarray(load * (keys.mean or 1.0) / load.mean())


def _sun(keys: Synthetic, year: _Year) -> Floats:
    """A panel that faces the equator at the latitude's tilt, under passing clouds."""
    latitude, angle = math.radians(keys.latitude or 0.0), np.pi * (year.hour - 12) / 12
    declination = math.radians(23.45) * np.sin(2 * np.pi * (year.day + 285) / 365)
    facing = np.cos(declination) * np.cos(angle)
    height = math.sin(latitude) * np.sin(declination) + math.cos(latitude) * facing
    clear = 1.2 * facing.clip(0) * 0.7 ** (height.clip(1e-3) ** -0.678) * (height > 0)
    # Higher latitudes are cloudier.
    fairness = year.between("fairness", 1.2, 2.2) - 1.8 * abs(latitude)
    clouds = scipy.special.expit(
        fairness + 2 * year.noise({15: 0.15, 3 * _HOUR: 0.3, 1.5 * _DAY: 0.55})
    )
    return np.asarray(clear * (0.12 + 0.88 * clouds))


def _wind(keys: Synthetic, year: _Year) -> Floats:
    """Weibull speeds through a cubic power curve."""
    shape, speed = year.between("shape", 1.5, 2.5), year.between("speed", 5.5, 7.5)
    minutes = -_HOUR / math.log(year.between("correlation", 0.85, 0.95))
    score = year.noise({10: 0.03, minutes: 0.97})
    speeds = speed / math.gamma(1 + 1 / shape) * (-scipy.special.log_ndtr(score)) ** (1 / shape)
    share = (speeds**3 - _CUT_IN_SPEED**3) / (_RATED_SPEED**3 - _CUT_IN_SPEED**3)
    return np.asarray(share.clip(0, 1))


def _price(keys: Synthetic, year: _Year) -> Floats:
    """Two peaks a day, cheaper weekends, and a long upper tail. A few hours may be negative."""
    swing = (year.daily(_PRICE_PROFILE) - 1) * year.between("swing", 0.8, 2.0)
    swing *= np.exp(0.35 * year.noise({2 * _DAY: 1.0}, "swing"))
    noise = year.between("volatility", 0.15, 0.4) * year.noise({3 * _HOUR: 0.5, 2 * _DAY: 0.5})
    price = hourly_mean(swing - 0.15 * year.is_weekend + np.exp(noise))
    return np.asarray(price * (keys.mean or 1.0) / price.mean())


def _heat(keys: Synthetic, year: _Year) -> Floats:
    """Higher latitudes are colder, with stronger seasons. Hot water varies as a home's load."""
    latitude = keys.latitude or 0.0
    outdoor_c = 27 - 0.48 * max(abs(latitude) - 15, 0) + 3 * year.noise({3 * _DAY: 1.0}, "weather")
    outdoor_c -= 0.18 * latitude * np.cos(2 * np.pi * (year.day - 20) / 365)
    outdoor_c += year.between("daily swing", 2, 5) * np.cos(np.pi * (year.hour - 15) / 12)
    degrees_k, cop = heat_series(pd.Series(hourly_mean(outdoor_c)), 1.0).to_numpy().T
    if keys.kind == "cop":
        return np.array(cop)
    water = _load(keys, year)
    demand = degrees_k + _HOT_WATER_K * water / water.mean()
    return np.asarray(demand * (keys.mean or 1.0) / demand.mean())


@lru_cache(32)
def synthetic_year(keys: Synthetic) -> Floats:
    """The value in each step of a year with no clock change."""
    make = {"sun": _sun, "wind": _wind, "price": _price, "heating": _heat, "cop": _heat}
    values = make.get(keys.kind, _load)(keys, _Year(keys))
    values.flags.writeable = False
    return values
