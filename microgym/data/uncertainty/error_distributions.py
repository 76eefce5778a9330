"""Stated error distributions: actuals drawn around the day-ahead profiles.

Each series has a hidden Gaussian score with unit variance: an AR(1) process plus white noise, which
is an ARIMA(1, 0, 1) process. Its distribution maps that score to an error of equal rank.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from microgym.compiled.decorators import kernel_part
from microgym.compiled.noise import normal, substream
from microgym.data.arrays import Floats, Ints, Records
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.schema import ErrorDistribution

SCORES = np.linspace(-6.0, 6.0, 601)


class Distributions(NamedTuple):
    """The stated error distributions of all series, as tables."""

    share: Floats  # (series,) size of the error, of the profile; 0 where none is stated
    persistence: Floats  # (series,) of the AR(1) part, per step
    white_share: Floats  # (series,) of the score's variance
    mixing: Floats  # (series, sources) weights of independent noises, with unit norm
    sources: Ints  # (series, 2) the only ones that `of` mixes: its own, and its factor's or -1
    errors: Floats  # (series, SCORES) the error at each score, in units of `share`

    @classmethod
    def of(
        cls, distributions: Sequence[ErrorDistribution | None], names: Sequence[str], scale: float
    ) -> Self:
        """Tabulate them, with all errors times `scale`.

        Columns with the same name are one series, and get the same draws.
        """
        sources = [("series", name) for name in dict.fromkeys(names)]
        sources += dict.fromkeys(
            ("factor", stated.factor) for stated in distributions if stated and stated.factor
        )
        share, persistence, white_share = np.zeros((3, len(distributions)))
        mixing, errors = (
            np.zeros((len(distributions), len(sources))),
            np.tile(SCORES, (len(distributions), 1)),
        )
        mixed = np.full((len(distributions), 2), -1, np.int64)
        for column, (stated, name) in enumerate(zip(distributions, names, strict=True)):
            weight = stated.factor_weight if stated else 0.0
            mixed[column, 0] = sources.index(("series", name))
            mixing[column, mixed[column, 0]] = math.sqrt(1 - weight**2)
            if stated:
                share[column], white_share[column] = scale * stated.share, stated.white_share
                persistence[column] = stated.correlation ** (1 / STEPS_PER_HOUR)
                errors[column] = _errors_at_scores(stated)
                if stated.factor:
                    mixed[column, 1] = sources.index(("factor", stated.factor))
                    mixing[column, mixed[column, 1]] = weight
        return cls(share, persistence, white_share, mixing, mixed, errors)


def _errors_at_scores(stated: ErrorDistribution) -> Floats:
    if stated.law == "gaussian":
        return SCORES
    below = np.array([math.erfc(-score / math.sqrt(2)) / 2 for score in SCORES])
    if stated.shape is None:
        return np.asarray(2 * below - 1)
    from scipy.special import betaincinv  # slow to import, and only this case needs it

    first, second = stated.shape
    mean = first / (first + second)
    sd = math.sqrt(mean * (1 - mean) / (first + second + 1))
    return np.asarray((betaincinv(first, second, below) - mean) / sd)


@kernel_part
def draw_actuals(
    distributions: Distributions,
    forecasts: Records,  # (series,) day_ahead.FORECAST
    profile: Floats,  # (steps, series)
    key: np.uint64,
    scratch: Floats,  # (3, at least sources and series)
    actual: Floats,  # out (steps, series), where one is stated
) -> None:
    """Draw actuals around `profile` for the series that have a stated distribution."""
    n_series, n_sources = distributions.mixing.shape
    for step in range(len(profile)):
        for source in range(n_sources):
            stream = substream(key, source)
            scratch[0, source] = normal(stream, 2 * step)
            scratch[1, source] = normal(stream, 2 * step + 1)
        for column in range(n_series):
            if distributions.share[column] == 0.0:
                continue
            slow = white = 0.0
            for kind in range(2):
                mixed = distributions.sources[column, kind]
                if mixed >= 0:
                    slow += distributions.mixing[column, mixed] * scratch[0, mixed]
                    white += distributions.mixing[column, mixed] * scratch[1, mixed]
            if step > 0:
                kept = distributions.persistence[column]
                slow = kept * scratch[2, column] + math.sqrt(1 - kept**2) * slow
            scratch[2, column] = slow
            share = distributions.white_share[column]
            score = math.sqrt(1 - share) * slow + math.sqrt(share) * white
            place = (score - SCORES[0]) / (SCORES[1] - SCORES[0])
            place = min(max(place, 0.0), len(SCORES) - 1.000001)
            error = distributions.errors[column, int(place)]
            error += (place - int(place)) * (distributions.errors[column, int(place) + 1] - error)
            value, forecast = profile[step, column], forecasts[column]
            value += distributions.share[column] * abs(value) * error
            actual[step, column] = min(max(value, forecast.floor), forecast.ceiling)
