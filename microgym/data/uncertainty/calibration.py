"""Keep the intervals of `history` forecasts calibrated as the seasons change.

The training days' error distribution is stretched, for each lead, by a factor that grows after a
day with too many misses and shrinks after one with too few. That is adaptive conformal inference
(Gibbs and Candès 2021).
"""

from statistics import NormalDist

import numpy as np

from microgym.data.arrays import Floats, Ints

_MISSES = 0.1  # the share that is aimed at
_EDGE = NormalDist().inv_cdf(1 - _MISSES / 2)
_RATE = 0.7
_LEAST, _MOST = 0.25, 2.4


def stretches(scores: list[Floats], ranks: Ints) -> Floats:
    """(days, leads) factors on the Gaussian scores, each from the earlier days that it may know.

    `scores` holds, for each lead, the size of the actuals' scores as (days, forecasts). It is NaN
    where a forecast says nothing of calibration.
    """
    found = np.ones((len(ranks), len(scores)))
    for rank in np.unique(ranks):
        factors = np.ones(len(scores))
        for day in np.flatnonzero(ranks <= rank):
            if ranks[day] == rank:
                found[day] = factors
            for lead, own in enumerate(scores):
                if len(sizes := own[day][~np.isnan(own[day])]):
                    excess = np.mean(sizes > _EDGE * factors[lead]) - _MISSES
                    factors[lead] *= np.exp(_RATE * excess)
            factors = factors.clip(_LEAST, _MOST)
    return found
