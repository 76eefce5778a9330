"""The hourly error set of Xu 2021, eqs. 19 to 21: a share of the forecast, or its interval."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR

ACROSS_HOUR = np.linspace(-1.0, 1.0, STEPS_PER_HOUR)  # a step's place, from first to last


def by_step(mean: Floats, tilt: Floats) -> Floats:
    """Each step's value on lines that run from `mean - tilt` to `mean + tilt` in each hour."""
    lines = mean[..., None] + tilt[..., None] * ACROSS_HOUR
    return lines.reshape(*mean.shape[:-1], STEPS_PER_HOUR * mean.shape[-1])


@dataclass(frozen=True)
class ErrorSet:
    """In each hour a series stays within `bound_kw` of a line. Arrays are (series, hours)."""

    mean_kw: Floats
    tilt_kw: Floats  # the line's last step less its mean
    bound_kw: Floats

    @classmethod
    def of(cls, ends_kw: Sequence[Floats], is_level: bool) -> Self:
        """Fit it to the forecast and its interval's ends, each (series, steps) from an hour mark.

        Hours beyond those steps, up to 24, are zero.
        """
        series_kw = np.zeros((len(ends_kw), len(ends_kw[0]), 24 * STEPS_PER_HOUR))
        series_kw[..., : ends_kw[0].shape[1]] = ends_kw
        hours_kw = series_kw.reshape(*series_kw.shape[:2], 24, STEPS_PER_HOUR)
        mean_kw = hours_kw[0].mean(axis=-1)
        trend_kw = hours_kw[0] @ ACROSS_HOUR / (ACROSS_HOUR @ ACROSS_HOUR) * (not is_level)
        tilt_kw = np.clip(trend_kw, -mean_kw, mean_kw)  # so that no line falls below zero
        distance_kw = np.abs(series_kw - by_step(mean_kw, tilt_kw)).reshape(hours_kw.shape)
        return cls(mean_kw, tilt_kw, distance_kw.max(axis=(0, 3)))

    def within(self, share: float) -> Self:
        """The same lines, with bounds of this share of each hour's mean."""
        return replace(self, bound_kw=share * self.mean_kw)
