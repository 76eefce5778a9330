"""The cvxpy model of a heat pump and its store."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import Context, DeviceModel, Expected, ModelledKind
from microgym.baselines.model.devices.store import StoreLevel
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats
from microgym.data.system.devices.heat import Heat
from microgym.envs.kernel.devices.heat import outlooks
from microgym.envs.view import View, tables_of


class HeatModel(DeviceModel):
    """The pump's power, the level and the unmet demand in each slot.

    Without hindsight it holds a reserve. A kWh that this lacks for an hour counts as unmet.
    """

    def __init__(self, heat: Heat, index: int, context: Context) -> None:
        super().__init__(heat, index, context)
        horizon, n_slots = context.horizon, context.horizon.n_slots
        self._demand_kw, self._cop, self._reserve_kwh = (Input(n_slots) for _ in range(3))
        self._pump_kw = self._power(heat.pump_kw * horizon.active)
        self.injection_kw, unmet_kw = -self._pump_kw, self._power(self._demand_kw)
        gain_kw = cp.multiply(self._cop, self._pump_kw) + unmet_kw - self._demand_kw
        self._store = store = StoreLevel(heat, horizon, gain_kw)
        self.level, self.carried_kwh = store.stored_kwh, store.carried_kwh
        self.constraints += [*store.course, store.unleaked_kwh <= heat.max_kwh, *store.end]
        self.settlement = store.settlement
        self.cost += heat.unmet_cost * horizon.hours @ unmet_kw + self.settlement
        if context.trace is None:
            lack_kwh = self._power(heat.max_kwh)
            self.constraints.append(self.level + lack_kwh >= self._reserve_kwh)
            self.cost += heat.unmet_cost * horizon.hours @ lack_kwh

    def update(self, view: View, expected: Expected) -> None:
        """Start from its level, and set its demand, its COP and its reserve."""
        demand_kw, cop = outlooks(view.layout, expected.profiles.other)
        self._demand_kw.set(demand_kw[self.index])
        self._cop.set(cop[self.index])
        reserve_kwh = tables_of(view).devices.heat_stores["reserve_kwh"][self.index]
        self._reserve_kwh.set(reserve_kwh * self.horizon.active.numbers)
        self._store.start_from(view.devices.heat_kwh[self.index])

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Its power, with the thermostat out of the way."""
        return {"power": -solution[self._pump_kw], "aim": np.ones(self.horizon.n_slots)}

    def range_kw(self) -> tuple[float, float]:
        """From full power to none."""
        return -self.device.pump_kw, 0.0


def uncontrolled_kw(view: View) -> Floats:
    """Each thermostat covers the forecast demand."""
    demand_kw, cop = outlooks(view.layout, view.forecast.other)
    return np.minimum(demand_kw / cop, [[each.pump_kw] for each in view.layout.heat_stores])


KIND = ModelledKind(build=HeatModel, uncontrolled_kw=uncontrolled_kw)
