"""Which reserves a site needs, and how large the errors are that they meet."""

from itertools import chain

import numpy as np

from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.outages import expected_in_service
from microgym.baselines.mpc.reserves import voltage
from microgym.baselines.mpc.reserves.base import EXCEEDED, Reserve, net_load_kw, weights_of
from microgym.baselines.mpc.reserves.errors import ErrorReserve, MemberReserve, Zone, zones_of
from microgym.baselines.mpc.reserves.outages import OutageReserve, needs_kwh
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.layout import Layout
from microgym.data.system.networks import EXCHANGE
from microgym.envs.kernel.sharing import NOTHING_KW
from microgym.envs.view import View, net_load_errors

# On the reserves against lost load. Intervals describe the mean day, and the days that bring a
# shortage have larger errors. Chosen on generated sites, whose cost is flat from 1 to 1.5.
_CAUTION = 1.5
_THIRDS = np.array([1 / 6])  # the chance of lying beyond the middle of the highest third


class Reserves:
    """Those of one dispatch. Each joins `parts` when it first could bind."""

    def __init__(
        self, layout: Layout, dispatch: Dispatch, factor: float, every: int, n_error_slots: int
    ) -> None:
        """The dispatch is solved `every` so many steps. Errors are priced in its first slots."""
        self._dispatch, self._factor, self._every = dispatch, factor, every
        self._n_error_slots = n_error_slots
        self.parts: dict[object, Reserve] = {}
        self.error_kw = np.zeros(len(EXCEEDED))  # of the whole site, until the next solve
        self._zones = list(zones_of(layout))
        self._margins_kw: dict[int, Floats] = {}  # by network, from the step of sizing
        self._meters_kw = np.zeros((0, 3, 0))  # (meters, errors, steps from that one)
        self._sized_at, self._is_up = -STEPS_PER_HOUR, True

    def size(self, view: View) -> bool:
        """Once an hour, and when the grid fails or returns. True if a reserve has joined."""
        is_new_hour = view.step // STEPS_PER_HOUR != self._sized_at // STEPS_PER_HOUR
        if not is_new_hour and self._is_up == view.devices.grid_available:
            return False
        n_parts, self._sized_at = len(self.parts), view.step
        self._is_up = view.devices.grid_available
        weights = np.array([weights_of(view, zone.nodes) for zone in self._zones])
        errors_kw = net_load_errors(view, weights, EXCEEDED).swapaxes(0, 1)
        errors_kw[errors_kw < NOTHING_KW] = 0.0
        self.error_kw = errors_kw[0, :, : self._every].mean(axis=1)
        if self._factor:
            self._size_zones(view, errors_kw, net_load_kw(view, weights))
            self._size_members(view)
            self._find_outages(view)
            self._size_margins(view)
            self._size_meters(view)
        return len(self.parts) > n_parts

    def update(self, view: View) -> None:
        """Set their inputs, after the dispatch's own."""
        for reserve in self.parts.values():
            reserve.update(view)
        for index, margins_kw in self._margins_kw.items():
            means_kw = self._dispatch.horizon.means(margins_kw[:, view.step - self._sized_at :])
            inputs = self._dispatch.networks[index].margins_kw
            for each, own_kw in zip(inputs, means_kw, strict=True):
                each.set(own_kw)
        if (meters := self._dispatch.meters) and len(self._meters_kw):
            means_kw = meters.horizon.means(self._meters_kw[..., view.step - self._sized_at :])
            means_kw[..., self._n_error_slots :] = 0.0
            for each, own_kw in zip(chain(*meters.errors_kw), chain(*means_kw), strict=True):
                each.set(own_kw)

    def _size_meters(self, view: View) -> None:
        """Three equally likely errors at each, since a surplus there does not offset a shortage."""
        if self._dispatch.meters:
            weights = np.array([weights_of(view, [at]) for at in range(len(view.layout.on_grid))])
            errors_kw = net_load_errors(view, np.vstack([weights, -weights]), _THIRDS)[0]
            more_kw, less_kw = np.split(self._factor * errors_kw, 2)
            self._meters_kw = np.stack([-less_kw, 0 * more_kw, more_kw], axis=1)

    def _size_zones(self, view: View, errors_kw: Floats, nets_kw: Floats) -> None:
        dispatch, parts = self._dispatch, self.parts
        errors_kw[bool(dispatch.grid and dispatch.grid.peaks) :] *= _CAUTION
        errors_kw *= self._factor
        for zone, own_kw, net_kw in zip(self._zones, errors_kw, nets_kw, strict=True):
            if zone not in parts and own_kw.any() and _may_lack(view, zone, net_kw + own_kw[-1]):
                parts[zone] = ErrorReserve(dispatch, zone, self._n_error_slots)
            if isinstance(reserve := parts.get(zone), ErrorReserve):
                reserve.errors_kw = own_kw

    def _size_members(self, view: View) -> None:
        layout, parts = view.layout, self.parts
        if not (layout.hub and layout.members):
            return
        trees = [
            tuple(at for at, node in enumerate(layout.nodes) if node.root == root)
            for root in layout.roots[bool(view.system.grid) :]
            if root != layout.root_of(layout.hub.name)
        ]
        if not trees:
            return
        weights = np.array([weights_of(view, nodes) for nodes in trees])
        errors_kw = net_load_errors(view, weights, EXCEEDED, n_steps=self._every).swapaxes(0, 1)
        for nodes, own_kw in zip(trees, _CAUTION * self._factor * errors_kw, strict=True):
            if nodes not in parts and own_kw.max() > NOTHING_KW:
                parts[nodes] = MemberReserve(self._dispatch, nodes)
            if isinstance(reserve := parts.get(nodes), MemberReserve):
                reserve.errors_kw = own_kw

    def _find_outages(self, view: View) -> None:
        starts = np.arange(0, len(view.forecast.buy_price), STEPS_PER_HOUR)
        can_cover = any(battery.balances for battery in view.layout.batteries)
        for index, unit in enumerate([*view.layout.generators, view.system.grid]):
            can_fail = unit and unit.outage_rate and can_cover
            if can_fail and index not in self.parts and needs_kwh(view, index, starts).any():
                self.parts[index] = OutageReserve(self._dispatch, index, _CAUTION * self._factor)

    def _size_margins(self, view: View) -> None:
        for index, circuit in enumerate(view.layout.circuits):
            if circuit.name != EXCHANGE and circuit.limit_cost:
                margins_kw = voltage.margins_kw(view, circuit, self._dispatch.price, self._every)
                self._margins_kw[index] = self._factor * margins_kw


def _may_lack(view: View, zone: Zone, highest_kw: Floats) -> bool:
    """Whether this net load could need what only a plan can provide: energy, or a running unit."""
    layout, grid = view.layout, view.system.grid
    units = [each for each in layout.generators if layout.node_of[each.name] in zone.nodes]
    has_store = any(layout.node_of[each.name] in zone.nodes for each in layout.batteries)
    if not (has_store or any(unit.committable for unit in units)):
        return False
    supply_kw = np.full(len(highest_kw), zone.limit_kw or 0.0)
    if grid and zone.limit_kw is None and 0 in zone.nodes and not grid.peak_cost:
        supply_kw += view.terms.import_kw if view.terms else grid.import_kw
        supply_kw *= expected_in_service(view)[-1]
    supply_kw += sum(unit.max_kw for unit in units if not unit.committable)
    return bool((highest_kw > supply_kw).any())
