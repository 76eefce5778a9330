"""The two kinds of problem in Xu 2021: a microgrid's own (eq. 37), and the network's (eq. 38)."""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from microgym.baselines.model.cone_network import ConeNetwork
from microgym.baselines.model.devices.base import PartModel
from microgym.baselines.model.devices.battery import BatteryModel
from microgym.baselines.model.dispatch import Dispatch
from microgym.baselines.model.horizon import Horizon
from microgym.baselines.model.trade import trade_prices
from microgym.baselines.mpc.rolling import FIRM_HOURS, GAP, HOURLY_SLOTS, commit
from microgym.baselines.papers.areas import Area
from microgym.baselines.papers.xu2021.error_set import ErrorSet
from microgym.baselines.papers.xu2021.margins import Margins, n_ramped_hours
from microgym.baselines.papers.xu2021.parameters import RobustParameters
from microgym.baselines.solver.cone_program import ConeProgram
from microgym.baselines.solver.form import Curve, Form, Hold, Input, Solution
from microgym.baselines.solver.presolve import NO_LIMIT
from microgym.baselines.solver.program import Program
from microgym.data.arrays import Floats
from microgym.data.system.networks import EXCHANGE
from microgym.data.system.schema import Microgrid
from microgym.envs.view import Profiles, View

_LOSS_SHARE = 0.1  # of the price of energy: enough to keep the cones tight where power is free
_NOTHING = 1e-5  # of a microgrid's size


class Port(PartModel):
    """One side's copy of a microgrid's hourly export, and what ADMM adds to its cost (eq. 36)."""

    def __init__(self, horizon: Horizon, limit_kw: float) -> None:
        super().__init__(horizon)
        self.limit_kw, self.export_kw = limit_kw, cp.Variable(24)
        self._low_kw, self._high_kw, self._price = Input(24), Input(24), Input(24)
        self.injection_kw, self.cost = -self.export_kw, self._price @ self.export_kw
        self.curves.append(Curve(self.export_kw))
        self.constraints += [self.export_kw >= self._low_kw, self.export_kw <= self._high_kw]

    def penalise(
        self, price: Floats | float, penalty: Floats | float, towards_kw: Floats | float
    ) -> None:
        """Charge `price` for each kWh, and half the `penalty` on its squared distance."""
        self._high_kw.set(self.limit_kw * self.horizon.active.numbers)
        self._low_kw.set(-self._high_kw.numbers)
        self._price.set(price - penalty * towards_kw)
        self.curves[0].weights[:] = penalty / 2
        self._pinned_kw: Floats | None = None

    def pin(self, export_kw: Floats, value: Floats | float) -> None:
        """Allow no more than this exchange, and pay `value` for each kWh of it."""
        self.penalise(-value * np.sign(export_kw), 0.0, 0.0)
        self._pinned_kw = export_kw = np.clip(
            export_kw, self._low_kw.numbers, self._high_kw.numbers
        )
        self._low_kw.set(np.minimum(export_kw, 0.0))
        self._high_kw.set(np.maximum(export_kw, 0.0))

    def missed_kw(self, solution: Solution) -> Floats | float:
        """What a solution leaves out of a pinned exchange."""
        return (
            0.0 if self._pinned_kw is None else np.abs(self._pinned_kw - solution[self.export_kw])
        )

    def added_cost(self, solution: Solution) -> float:
        """The part of a solution's cost that ADMM added."""
        export_kw = solution[self.export_kw]
        return float((self._price.numbers + self.curves[0].weights * export_kw) @ export_kw)


class Problem:
    """A cone problem that meets others at its ports."""

    solution: Solution  # its latest

    def __init__(self, parts: Sequence[PartModel | Dispatch], ports: dict[str, Port]) -> None:
        self.ports = ports  # by the name of the microgrid
        self.cost: cp.Expression = cp.sum([part.cost for part in parts])
        self.constraints: list[cp.Constraint] = [e for part in parts for e in part.constraints]
        self.curves: list[Curve] = [curve for part in parts for curve in part.curves]
        self.holds: list[Hold] = [hold for part in parts for hold in part.holds]

    @cached_property
    def form(self) -> Form:
        """The problem, compiled for Clarabel."""
        return Form(self.cost, self.constraints, cp.CLARABEL)

    @cached_property
    def _program(self) -> ConeProgram:
        return ConeProgram(self.form, self.curves, self.holds)

    def solve(self) -> dict[str, Floats]:
        """The exports at its ports."""
        self.solution = self._program.solve()
        return self.exports_kw()

    def exports_kw(self) -> dict[str, Floats]:
        """The hourly exports of its last solution, by microgrid."""
        return {name: self.solution[port.export_kw] for name, port in self.ports.items()}

    def repair(self) -> bool:
        """Rule out what its solution gains from a relaxation. True if there was any."""
        return False

    def own_cost(self) -> float:
        """The cost of its last `solve`, without what ADMM added."""
        added = sum(port.added_cost(self.solution) for port in self.ports.values())
        return self.solution.cost - added


def _limit_kw(site: Microgrid) -> float:
    return site.exchange_kw or NO_LIMIT  # only a hub may have none


class _RobustDispatch(Problem):
    """A dispatch with robust margins, and a port if it trades."""

    def __init__(
        self,
        view: View,
        horizon: Horizon,
        trader: Microgrid | None,
        parameters: RobustParameters,
        plans: bool,
    ) -> None:
        port = Port(horizon, _limit_kw(trader)) if trader else None
        node = view.layout.node_of[trader.name] if trader else 0
        self.dispatch = Dispatch(view, horizon, view.day_ahead, GAP, plans, None, port, node)
        self.margins = Margins(self.dispatch, parameters)
        super().__init__(
            [self.dispatch, self.margins], {trader.name: port} if trader and port else {}
        )

    def _update(self, view: View, loads: ErrorSet, plants: ErrorSet) -> None:
        self.dispatch.update(view, view.forecast)
        self.margins.update(loads, plants)


class Local(_RobustDispatch):
    """Eq. 30 for one microgrid, or for several that links make share their errors."""

    loads: ErrorSet
    plants: ErrorSet

    def __init__(
        self, view: View, sites: Sequence[Microgrid], parameters: RobustParameters, plans: bool
    ) -> None:
        """If it `plans`, its nomination and reservations are decisions, as in `Dispatch`."""
        grid = view.system.grid
        self.area = Area(view, *sites, grid=grid if grid and grid.at == sites[0].name else None)
        self._parameters, own = parameters, self.area.view(view)
        trader = next((site for site in sites if site in view.layout.traders), None)
        n_firm = None if plans else max(FIRM_HOURS, n_ramped_hours(parameters))
        horizon = Horizon(HOURLY_SLOTS, n_firm, is_conic=True)
        super().__init__(own, horizon, trader, parameters, plans)
        # Clarabel takes no integers, so a linear twin makes the choices for HiGHS.
        self._twin = None
        if horizon.choices:
            twin = _RobustDispatch(own, Horizon(HOURLY_SLOTS, n_firm), trader, parameters, plans)
            self._twin = twin, Program(twin.cost, twin.constraints)
        self.has_choices = bool(self._twin)
        # How much it could trade, which it tells the operator.
        supply_kw = sum(unit.max_kw for unit in own.layout.generators)
        supply_kw += own.day_ahead.renewable_kw.sum(axis=0).max()
        supply_kw += own.system.grid.import_kw if own.system.grid else 0.0
        self.size_kw = max(self.dispatch.size_kw, supply_kw)

    def update(self, view: View, interval: Sequence[Profiles]) -> None:
        """Read its own part of the view, and of the interval's ends if any. Call it on the hour."""
        own, is_level = self.area.view(view), not self._parameters.ramped_setpoints
        ends = own.forecast, *map(self.area.profiles, interval)
        self.loads = ErrorSet.of([each.load_kw for each in ends], is_level)
        self.plants = ErrorSet.of([each.renewable_kw for each in ends], is_level)
        if not interval:
            share = self._parameters.error_share
            self.loads, self.plants = self.loads.within(share), self.plants.within(share)
        self._update(own, self.loads, self.plants)
        for hold in self.dispatch.horizon.choices:
            hold.values[:] = np.nan
        for feeder in self.dispatch.cones:
            feeder.update(self._parameters.loss_cost or _LOSS_SHARE * self.dispatch.price)
        if self._twin:
            self._twin[0]._update(own, self.loads, self.plants)

    def choose(self, exports_kw: dict[str, Floats], duty: float) -> Floats:
        """Settle commitment and reservations, hold them, and return them.

        Keeping to the exchange is worth the share `duty` of its cheapest lost load.
        """
        if self._twin is None:
            return np.empty(0)
        (twin, program), horizon = self._twin, self.dispatch.horizon
        for name, port in twin.ports.items():
            port.pin(exports_kw[name], duty * self.dispatch.cheapest_loss)
        solution, firm = commit(twin.dispatch, program), slice(horizon.n_firm_hours)
        for hold, chosen in zip(horizon.choices, twin.dispatch.horizon.choices, strict=True):
            hold.values[firm] = solution[chosen.variable][firm].round()
        return np.concatenate([hold.values[firm] for hold in horizon.choices])

    def repair(self) -> bool:
        """Rule out power burnt in a feeder's cones, or in a battery against eq. 13."""
        dispatch, solution = self.dispatch, self.solution
        found = [feeder.deter(solution, dispatch.price) for feeder in dispatch.cones]
        for battery in dispatch.of(BatteryModel):
            is_shared = battery.burnt_kw(solution) > _NOTHING * dispatch.size_kw / 2
            found.append(bool(is_shared[: self._parameters.replan_hours].any()))
            if found[-1]:
                battery.fix_directions(solution, np.flatnonzero(is_shared))
        return any(found)

    def slack_kw(self) -> Floats:
        """In each hour, by how much its plan is not robust, or not physical."""
        solution = self.solution
        slack_kw = self.margins.slack_kw(solution)
        slack_kw += sum(port.missed_kw(solution) for port in self.ports.values())
        slack_kw += sum(feeder.invented_kw(solution) for feeder in self.dispatch.cones)
        return slack_kw * (slack_kw > _NOTHING * self.dispatch.size_kw)


class Operator(Problem):
    """The network. It knows its lines and each connection's size, and no device."""

    def __init__(
        self, view: View, sizes_kw: dict[str, float], parameters: RobustParameters
    ) -> None:
        """A trader that has no size has nothing to give or take."""
        layout, self.horizon = view.layout, Horizon(HOURLY_SLOTS, is_conic=True)
        sites = [site for site in layout.traders if site.name in sizes_kw]
        ports = {site.name: Port(self.horizon, _limit_kw(site)) for site in sites}
        usable_kw = [min(port.limit_kw, sizes_kw[name]) for name, port in ports.items()]
        self.size_kw = float(np.exp(np.log(usable_kw).mean()))  # of a typical connection
        self._loss_cost, self.network = parameters.loss_cost, None
        spare_kw = cp.sum([port.export_kw for port in ports.values()])
        if layout.circuits and (circuit := layout.circuits[-1]).name == EXCHANGE:
            terminals_kw = [
                ports[name].export_kw if name in ports else np.zeros(24)
                for name in circuit.terminals
            ]
            self.network = ConeNetwork(circuit, self.horizon, terminals_kw, self.size_kw)
            spare_kw += self.network.injection_kw
        super().__init__([*ports.values(), *filter(None, [self.network])], ports)
        self.constraints.append(spare_kw == 0)
        self.update(view)

    def update(self, view: View) -> None:
        """Move to the view's hour, and price the losses."""
        self.horizon.move_to(view.step, len(view.forecast.buy_price))
        self.price = float(np.abs(trade_prices(view)).mean()) or view.system.unserved_cost / 10
        if self.network:
            self.network.update(self._loss_cost or _LOSS_SHARE * self.price)

    def repair(self) -> bool:
        """Make losses dearer where the cones invent them. True if they did anywhere."""
        return bool(self.network and self.network.deter(self.solution, self.price))

    def slack_kw(self) -> Floats:
        """In each hour, the losses that its plan invents."""
        invented_kw = self.network.invented_kw(self.solution) if self.network else np.zeros(24)
        return invented_kw * (invented_kw > _NOTHING * self.size_kw)
