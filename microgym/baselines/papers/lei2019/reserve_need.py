"""How much reserve a forecast error and a forced outage call for (Lei 2019, eqs. 17 to 25)."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from microgym.baselines.model.reserves import UP
from microgym.data.arrays import Floats

_HALVINGS = 30
_FAR = 6.0  # standard deviations


@dataclass(frozen=True)
class Risk:
    """A pool's gap in one direction: a normal error, with all units in service or with one out.

    Arrays have a first axis for these cases, or broadcast to one, and may have a second for steps.
    """

    sd_kw: Floats
    chance: Floats  # α of eq. 17
    gap_kw: Floats  # what the outage adds
    kept: Floats  # the share of the reserve that is not lost with the unit

    @classmethod
    def of(cls, way: int, sd_kw: Floats, rates: Floats, power_kw: Floats, room_kw: Floats) -> Self:
        """The risk of units with these forced outage `rates`, which could each hold `room_kw`."""
        can_fail = rates > 0
        odds = np.append(1.0, rates[can_fail] / (1 - rates[can_fail]))
        none = np.zeros((1, *power_kw.shape[1:]))
        lost = room_kw[can_fail] / np.maximum(room_kw.sum(axis=0), 1e-12)
        return cls(
            np.maximum(sd_kw, 1e-9),
            odds / odds.sum(),
            np.concatenate([none, power_kw[can_fail]]) * (1 if way == UP else -1),
            1 - np.concatenate([none, lost]),
        )

    @classmethod
    def around(cls, gap_kw: float, sd_kw: Floats) -> Self:
        """The risk in the coming step, with a gap that is known but for its error (eq. 33)."""
        return cls(np.maximum(sd_kw, 1e-9), np.ones(1), np.full((1, 1), gap_kw), np.ones((1, 1)))

    def worst_kw(self) -> Floats:
        """The largest gap that is at all likely."""
        return np.asarray(self.gap_kw.max(axis=0) + _FAR * self.sd_kw)

    def left_kw(self, reserve_kw: Floats | float) -> Floats:
        """The expected gap beyond the reserve (eq. 32)."""
        scores = (self.gap_kw - self.kept * reserve_kw) / self.sd_kw
        tails = scores * ndtr(scores) + np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
        return np.asarray(self.sd_kw * (self.chance @ tails))

    def needed_kw(self, threshold_kw: Floats, room_kw: Floats) -> Floats:
        """Eqs. 18 and 24: the expected gap and the reserve that fails, less the threshold."""
        failed_kw = room_kw.sum(axis=0) - self.available_kw(room_kw)
        return np.asarray(np.maximum(self.left_kw(0.0) + failed_kw - threshold_kw, 0.0))

    def covering_kw(self, threshold_kw: Floats) -> Floats:
        """The least reserve that leaves no more, up to twice the worst gap."""
        low_kw, high_kw = np.zeros_like(threshold_kw), 2 * self.worst_kw()
        for _ in range(_HALVINGS):
            middle_kw = (low_kw + high_kw) / 2
            is_enough = self.left_kw(middle_kw) <= threshold_kw
            low_kw, high_kw = np.where(is_enough, [low_kw, middle_kw], [middle_kw, high_kw])
        return high_kw

    def available_kw(self, room_kw: Floats) -> Floats:
        """Eqs. 14 and 21, with probabilities for weights."""
        return np.asarray(self.chance @ self.kept * room_kw.sum(axis=0))
