"""Droop gains from participation factors (Xu 2021, eqs. 26 to 29)."""

import numpy as np

from microgym.data.arrays import Floats

_NOTHING = 1e-6
_IDLE_GAIN = 10.0  # V/kW, the paper's for a unit that takes no part
_IDLE_RATIO = 50.0  # of that to its steepest other gain, which small units would pass


def droop_gains(factors: Floats, ratings_kw: Floats, max_drop_v: float, cutoff: float) -> Floats:
    """Droop gains in V/kW. Units share an imbalance in proportion to the inverse of their gains.

    A unit whose factor is under the `cutoff` gets a gain so steep that it hardly takes part. Among
    many units every factor may be small, so the cutoff is at most half of the largest. With no
    cutoff the shares are exactly the factors, and a factor of zero has an infinite gain.
    """
    is_active = (factors >= min(cutoff, factors.max() / 2)) & (factors > _NOTHING)
    gains = np.empty(len(factors))
    common_v_per_kw = (factors * max_drop_v / ratings_kw)[is_active].min()  # k, eq. 29
    gains[is_active] = common_v_per_kw / factors[is_active]
    gains[~is_active] = max(_IDLE_GAIN, _IDLE_RATIO * gains[is_active].max()) if cutoff else np.inf
    return gains
