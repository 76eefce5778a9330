"""The two problems of Lei 2019's dispatch layer, solved exactly: power, and then reserve."""

from typing import NamedTuple

import numpy as np

from microgym.data.arrays import Floats, Ints


def track(
    planned_kw: Floats, range_kw: Floats, prices: Floats, weight: float, total_kw: float
) -> Floats:
    """Eqs. 27, 28, 36 and 37: the powers that add up to `total_kw`, or come nearest to it.

    They minimise `weight` times their squared distances from the plan, plus `prices` (up and down,
    units) on those distances. `range_kw` is (lowest and highest, units).
    """
    # At a common marginal cost each power is piecewise linear in it, with knots at these costs.
    to_limits = 2 * weight * (range_kw - planned_kw)
    knots = np.sort(
        np.append(
            to_limits + np.where(to_limits > 0, prices[0], -prices[1]), [prices[0], -prices[1]]
        )
    )
    moves = np.maximum(knots[:, None] - prices[0], 0) + np.minimum(knots[:, None] + prices[1], 0)
    powers_kw = np.clip(planned_kw + moves / (2 * weight), *range_kw)
    return np.array([np.interp(total_kw, powers_kw.sum(axis=1), each) for each in powers_kw.T])


class Offers(NamedTuple):
    """What `track` needs of every port in one step."""

    planned_kw: Floats
    range_kw: Floats
    prices: Floats
    weight: float

    def nearest_kw(self) -> Floats:
        """The plan, as far as each port can follow it."""
        return np.clip(self.planned_kw, *self.range_kw)

    def room_kw(self, power_kw: Floats) -> Floats:
        """How far each port could move from these powers, up and down."""
        return np.maximum([self.range_kw[1] - power_kw, power_kw - self.range_kw[0]], 0.0)

    def track(self, ports: Ints, total_kw: float) -> Floats:
        """The powers of these ports that come nearest to a total."""
        terms = self.planned_kw[ports], self.range_kw[:, ports], self.prices[:, ports]
        return track(*terms, self.weight, total_kw)


def fill(totals_kw: Floats, room_kw: Floats, prices: Floats) -> Floats:
    """Share each total among units (totals, units): cheapest first, and equal ones by room."""
    cheaper_kw = (prices < prices[:, None]) @ room_kw
    equal_kw = (prices == prices[:, None]) @ room_kw
    used = np.clip((totals_kw[:, None] - cheaper_kw) / np.maximum(equal_kw, 1e-12), 0, 1)
    return np.asarray(used * room_kw)


def approximate(left_kw: Floats, threshold_kw: float, costs: Floats) -> int:
    """Eqs. 34 and 35: the step h at which rising levels of reserve stop.

    They rise until what is left is within the threshold, and then for as long as eq. 26 falls.
    """
    is_enough = left_kw <= threshold_kw
    return len(costs) - 1 - int(np.where(is_enough, costs, np.inf)[::-1].argmin())
