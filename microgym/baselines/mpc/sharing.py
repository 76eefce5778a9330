"""Batteries that cost the same to use share their work, which a solver would give to any one."""

from collections import defaultdict
from itertools import pairwise

import cvxpy as cp

from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.data.arrays import Floats

_PRICE = 1e-4  # of the typical price: a tenth of what the dispatch breaks its other ties with
_SAME_VALUE = 1e-2  # of the typical price


class Sharing(PartModel):
    """A tiny price on unequal shares of their power in this hour."""

    def __init__(self, dispatch: Dispatch) -> None:
        """On a network, losses tell batteries apart. So does a quadratic cost."""
        super().__init__(dispatch.horizon)
        self._price, n_slots = dispatch.price, self.horizon.n_first_slots
        alike = defaultdict[tuple[float, ...], list[BatteryModel]](list)
        for model in () if dispatch.networks else dispatch.of(BatteryModel):
            if not (own := model.battery).wear_cost_quadratic:
                alike[own.charge_efficiency, own.discharge_efficiency, own.wear_cost].append(model)
        self._pairs = [pair for group in alike.values() for pair in pairwise(group)]
        for one, other in self._pairs:
            ratio = one.battery.power_kw / other.battery.power_kw
            apart_kw = cp.Variable(n_slots)
            more_kw = (one.injection_kw - ratio * other.injection_kw)[:n_slots]
            self.constraints += [apart_kw >= more_kw, apart_kw >= -more_kw]
            self.cost += _PRICE * self._price * self.horizon.hours[0] * cp.sum(apart_kw)

    def join(self, ranks: dict[str, tuple[int, int]], marginal_values: Floats) -> None:
        """Give one rank in the balancing rule to those whose energy is worth the same."""
        for one, other in self._pairs:
            apart = abs(marginal_values[one.index] - marginal_values[other.index])
            if apart <= _SAME_VALUE * self._price:
                ranks[other.name] = ranks[one.name]
