"""The cvxpy model of the utility grid."""

import cvxpy as cp

from microgym.baselines.model.devices.base import Context, DeviceModel, Expected
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats
from microgym.data.system.devices.grid import Grid
from microgym.envs.plan import Plan
from microgym.envs.view import View


class GridModel(DeviceModel):
    """Imports and exports in each slot, the hourly nomination, and the fee between them."""

    def __init__(self, grid: Grid, index: int, context: Context) -> None:
        super().__init__(grid, index, context)
        self.grid, self._plans, horizon = grid, context.plans, context.horizon
        self.usable, self._buy, self._sell, self.fee = (Input(horizon.n_slots) for _ in range(4))
        self.import_kw = self._power(grid.import_kw * self.usable)
        self.export_kw = self._power(grid.export_kw * self.usable)
        self.injection_kw = self.import_kw - self.export_kw
        self.traded_kw += [self.import_kw, self.export_kw]
        self.cost += self._buy @ self.import_kw - self._sell @ self.export_kw
        self.nomination_kw = cp.Variable(horizon.n_hours)
        self.planned = [self.nomination_kw]
        self._lowest_kw, self._highest_kw = Input(horizon.n_hours), Input(horizon.n_hours)
        self.constraints += [
            self.nomination_kw >= self._lowest_kw,
            self.nomination_kw <= self._highest_kw,
        ]
        if grid.charges_deviation:
            over_kw, under_kw = (self._power(grid.import_kw + grid.export_kw) for _ in range(2))
            nominated_kw = horizon.throughout @ self.nomination_kw
            self.constraints.append(self.injection_kw - nominated_kw == over_kw - under_kw)
            self.cost += self.fee @ (over_kw + under_kw)

    def update(self, view: View, expected: Expected) -> None:
        """Set the slots' prices, and hold today's nomination unless it plans. Later it is free."""
        self._buy.set(expected.profiles.buy_price * self.horizon.hours)
        self._sell.set(expected.profiles.sell_price * self.horizon.hours)
        self.fee.set(expected.deviation_price * self.horizon.hours)
        self.usable.set(expected.usable[-1])
        closed_kw = view.nomination_kw[24 if self._plans else view.hour :][: self.horizon.n_hours]
        for limit, free_kw in (
            (self._lowest_kw, -self.grid.export_kw),
            (self._highest_kw, self.grid.import_kw),
        ):
            limit.set(free_kw)
            limit.numbers[: len(closed_kw)] = closed_kw

    def power_kw(self, solution: Solution) -> Floats:
        """The net import in each slot."""
        return solution[self.import_kw] - solution[self.export_kw]

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Its distance from the nomination."""
        return {"power": self.power_kw(solution) - solution[self.nomination_kw][self.horizon.hour]}

    def day_plan(self, solution: Solution, hours: slice) -> Plan:
        """The nomination."""
        return Plan(solution[self.nomination_kw][hours])


build = GridModel
