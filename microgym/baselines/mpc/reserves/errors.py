"""Reserves against errors of the net load."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import delay
from microgym.baselines.mpc.reserves.base import WITHIN, DemandCurve, Reserve
from microgym.baselines.solver.form import Input
from microgym.data.arrays import Floats
from microgym.data.system.layout import Layout
from microgym.envs.view import View

# Of the typical price, on imports above the peak within its block. It only has to outweigh a tie.
_AHEAD_PRICE = 0.02


class Zone(NamedTuple):
    """Microgrids whose supply from outside has a limit."""

    nodes: tuple[int, ...]
    limit_kw: float | None  # of its link. With None it has the grid, or is an island


def zones_of(layout: Layout) -> Iterator[Zone]:
    """Each microgrid, with all that lie behind it as seen from the grid."""
    joined = layout.joined
    below = [[index] for index in range(len(joined.nodes))]
    for index, node in reversed(list(enumerate(joined.nodes))):
        if node.parent >= 0:
            below[node.parent] += below[index]
    for node, own in zip(joined.nodes, below, strict=True):
        places = (layout.node_of.get(joined.nodes[index].name) for index in own)
        if not np.isinf(node.limit_kw):
            nodes = tuple(sorted(place for place in places if place is not None))
            yield Zone(nodes, node.limit_kw if node.link else None)


class ErrorReserve(Reserve):
    """A zone's plan must also serve three higher net loads, or pay for each by its chance.

    Each of those errors e lasts through the horizon. It is met by headroom h that lasts, by further
    imports g, and by drawing the stores down by d more than planned. The rest, u, is lost:

        h + g + u + min(change of d an hour, the stores' spare power) >= e,   0 <= d <= stored

    Where g would raise the peak, that rise is charged too.
    """

    errors_kw: Floats  # (errors, steps from now)

    def __init__(self, dispatch: Dispatch, zone: Zone, n_slots: int) -> None:
        """It covers the horizon's first `n_slots`."""
        super().__init__(dispatch)
        first = self._slots = slice(n_slots)
        lasting_kw, store_kw, store_kwh = self._headroom(zone.nodes)
        grid = dispatch.grid if zone.limit_kw is None and 0 in zone.nodes else None
        self._peaks = peaks = grid.peaks if grid else []
        if zone.limit_kw is not None:
            parts = (part for node in zone.nodes for part in dispatch.at_node[node])
            lasting_kw += zone.limit_kw + cp.sum([part.injection_kw for part in parts])
        elif grid and not peaks:
            lasting_kw += grid.limits_kw[0] - grid.injection_kw
        if grid and peaks:
            # A block that starts above the peak counts on headroom later, which an error may take.
            ahead_kw = cp.Variable(self.horizon.n_first_slots)
            self.constraints.append(ahead_kw >= 0)
            for peak in peaks:
                counted_kw = (grid.import_kw - peak.free_kw)[: self.horizon.n_first_slots]
                self.constraints.append(counted_kw - ahead_kw <= peak.by_block_kw[0])
            self.cost += _AHEAD_PRICE * dispatch.price * self.horizon.hours[0] * cp.sum(ahead_kw)
        spare_kw = cp.Variable(n_slots)
        self.constraints.append(spare_kw == lasting_kw[first])
        self._needs_kw = [Input(n_slots) for _ in WITHIN]
        self._loss_price, self._rise_price = Input(n_slots), Input(len(peaks) or 1)
        for chance, need_kw in zip(WITHIN, self._needs_kw, strict=True):
            lost_kw = cp.Variable(n_slots)
            self.constraints.append(lost_kw >= 0)
            self.cost += chance * self._loss_price @ lost_kw
            left_kw = spare_kw + lost_kw - need_kw
            if grid and peaks:
                import_kw = self._up_to(grid.limits_kw[0])
                for at, peak in enumerate(peaks):
                    rise_kw = cp.Variable(1)
                    self.constraints += [rise_kw >= 0, peak.excess_kw(import_kw) <= rise_kw[0]]
                    self.cost += chance * self._rise_price[at] * rise_kw[0]
                left_kw += import_kw - grid.injection_kw[first]
            self.constraints.append(left_kw + store_kw[first] >= 0)
            if store_kwh is not None:
                drawn_kwh = self._up_to(store_kwh)
                more_kwh = drawn_kwh - delay(n_slots) @ drawn_kwh
                hours = self.horizon.hours[first]
                self.constraints.append(cp.multiply(hours, left_kw) + more_kwh >= 0)

    def _up_to(self, limit: cp.Expression) -> cp.Variable:
        amount = cp.Variable(self._slots.stop)
        self.constraints += [amount >= 0, amount <= limit[self._slots]]
        return amount

    def update(self, view: View) -> None:
        """Set the errors, and the prices of a miss."""
        horizon, hours = self.horizon, self.horizon.hours[self._slots]
        errors_kw = horizon.means(self.errors_kw[:, : len(view.forecast.buy_price)])
        for need_kw, own_kw in zip(self._needs_kw, errors_kw, strict=True):
            need_kw.set(own_kw[self._slots])
        is_active = horizon.active.numbers[self._slots]
        self._loss_price.set(self._dispatch.cheapest_loss * hours * is_active)
        self._rise_price.set([peak.first_price for peak in self._peaks] or 0.0)


class MemberReserve(Reserve):
    """Trade through an exchange is fixed before the step, so a member takes its errors alone."""

    errors_kw: Floats  # (errors, steps until the next solve)

    def __init__(self, dispatch: Dispatch, nodes: tuple[int, ...]) -> None:
        super().__init__(dispatch)
        lasting_kw, store_kw, store_kwh = self._headroom(nodes)
        held_kw = lasting_kw[: self.horizon.n_first_slots]
        if store_kwh is not None:
            drawn_kw = cp.Variable(self.horizon.n_first_slots)
            self.constraints += [
                drawn_kw >= 0,
                drawn_kw <= store_kw[: self.horizon.n_first_slots],
                self.horizon.hours[0] * cp.cumsum(drawn_kw)
                <= store_kwh[: self.horizon.n_first_slots],
            ]
            held_kw += drawn_kw
        self._curve = DemandCurve(self, held_kw, len(WITHIN))

    def update(self, view: View) -> None:
        """Set the errors."""
        needs_kw = self.horizon.means(self.errors_kw)[:, : self.horizon.n_first_slots]
        prices = self._dispatch.cheapest_loss * self.horizon.hours[0] * WITHIN
        self._curve.set(needs_kw, prices[:, None])
