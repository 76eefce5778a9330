"""Paired bootstrap intervals over weeks and training runs, and the mean of the worst days."""

import math
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from microgym.data.arrays import Floats

CONFIDENCE = 0.95
WORST_SHARE = 0.1
N_RESAMPLES = 10_000


def half_width(first: Floats, second: Floats, per: Floats) -> float:
    """Half the interval's width for (first − second) / per, each summed over the weeks.

    `first` and `second` are (training runs, weeks), and `per` is (weeks,). All three meet the same
    resampled weeks, and each policy's runs are resampled by themselves. With so few of either,
    percentiles would be too narrow. So n − 1 are drawn out of n, which makes the variance unbiased
    (Rao and Wu 1988), and the width is Student's, with Satterthwaite's degrees of freedom.
    """
    if len(per) < 2:
        return math.nan
    weeks = resampled_shares(len(per), 0)
    weeks_per = weeks @ per
    is_defined = weeks_per > 1e-6 * per.mean()

    def variance(differences: Floats) -> float:
        sums = (weeks * differences).sum(axis=1)
        return float(np.var(sums[is_defined] / weeks_per[is_defined]))

    difference = first.mean(axis=0) - second.mean(axis=0)
    resampled, parts = difference, [(variance(difference), len(per) - 1)]
    for stream, runs in enumerate((first, -second), 1):
        if len(runs) > 1:
            shifts = resampled_shares(len(runs), stream) @ (runs - runs.mean(axis=0))
            parts.append((float(np.var(shifts.sum(axis=1) / per.sum())), len(runs) - 1))
            resampled = resampled + shifts
    spread = sum(part**2 / freedom for part, freedom in parts)
    freedom = sum(part for part, _ in parts) ** 2 / spread if spread else len(per) - 1
    return float(stdtrit(freedom, 0.5 + CONFIDENCE / 2) * math.sqrt(variance(resampled)))


@cache
def resampled_shares(n_units: int, stream: int) -> Floats:
    """(resamples, units). Always the same, so that the same episodes give the same table."""
    rng = np.random.default_rng([n_units, stream])
    counts = rng.multinomial(n_units - 1, np.full(n_units, 1 / n_units), N_RESAMPLES)
    return counts / (n_units - 1)


def student_margin(values: pd.Series) -> float:
    """Half the width of the interval of the mean of independent values. NaN for one value."""
    return float(stdtrit(len(values) - 1, 0.5 + CONFIDENCE / 2) * values.sem())


def cvar(values: Floats, share: float = WORST_SHARE) -> float:
    """The mean of the highest `share`. A value on the edge counts in part."""
    falling = np.sort(values, axis=None)[::-1]
    weights = np.clip(share * len(falling) - np.arange(len(falling)), 0, 1)
    return float(weights @ falling / weights.sum())
