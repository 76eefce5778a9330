"""The cvxpy model of a battery."""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.devices.base import Context, Expected, Headroom, ModelledKind
from microgym.baselines.model.devices.store import StoreLevel
from microgym.baselines.model.devices.two_way import TwoWayModel
from microgym.baselines.model.horizon import delay
from microgym.baselines.solver.form import Input
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.battery import Battery
from microgym.envs.view import View


class BatteryModel(TwoWayModel):
    """Charging, discharging and stored energy in each slot, with wear and the final settlement."""

    carried_kwh: Input

    def __init__(self, battery: Battery, index: int, context: Context) -> None:
        kept = battery.charge_efficiency, battery.discharge_efficiency
        super().__init__(battery, index, context, (battery.max_charge_kw, battery.power_kw), kept)
        self.battery, horizon = battery, context.horizon
        gain_kw = (
            battery.charge_efficiency * self.charge_kw
            - self.discharge_kw / battery.discharge_efficiency
        )
        self._store = store = StoreLevel(battery, horizon, gain_kw)
        self.stored_kwh = self.level = store.stored_kwh
        self.carried_kwh, self.settlement, before_kwh = (
            store.carried_kwh,
            store.settlement,
            store.before_kwh,
        )
        shared = self.charge_kw / battery.max_charge_kw + self.discharge_kw / battery.power_kw
        self.constraints += [*store.course, shared <= 1, *store.end]
        if horizon.is_exact:
            # A step goes one way, so each way is limited by the energy before it.
            in_kwh = STEP_HOURS * battery.charge_efficiency * self.charge_kw
            out_kwh = STEP_HOURS / battery.discharge_efficiency * self.discharge_kw
            self.constraints += [
                before_kwh + in_kwh <= battery.max_kwh,
                before_kwh - out_kwh >= battery.min_kwh,
            ]
        self.last_kw = Input(horizon.n_slots), Input(horizon.n_slots)
        self._override_kw = Input(1)
        self.restrict(False)
        if battery.ramp_kw < battery.power_kw + battery.max_charge_kw:
            self._limit_ramp()
        throughput_kw = self.charge_kw + self.discharge_kw
        self.cost += battery.wear_cost * horizon.hours @ throughput_kw
        self.cost += (
            cp.multiply(battery.holding_cost * horizon.hours, horizon.active) @ self.stored_kwh
        )
        self.cost += self.settlement
        top_kw = max(battery.power_kw, battery.max_charge_kw)
        self._charge_square(battery.wear_cost_quadratic, throughput_kw, top_kw)

    def _limit_ramp(self) -> None:
        """The state of charge, or a lack of power, can force it to zero, so only rises bind."""
        battery, ramp_kw = self.battery, self.battery.ramp_kw * self.horizon.steps_apart
        ways_kw = (self.discharge_kw, self.charge_kw)
        before_kw = [
            delay(self.horizon.n_slots) @ way_kw + last_kw
            for way_kw, last_kw in zip(ways_kw, self.last_kw, strict=True)
        ]
        for way, other_limit_kw in enumerate((battery.max_charge_kw, battery.power_kw)):
            rise_kw, other_kw = ways_kw[way] - before_kw[way], before_kw[1 - way]
            used_kw = cp.multiply(np.minimum(ramp_kw / other_limit_kw, 1.0), other_kw)
            self.constraints.append(rise_kw + used_kw <= ramp_kw)
            if self.horizon.is_exact:
                change_kw = rise_kw + other_kw - ways_kw[1 - way]
                self.constraints.append(change_kw <= ramp_kw + self._override_kw[0])

    def headroom(self) -> Headroom | None:
        """Up to full discharge, for as long as its energy lasts."""
        if not (battery := self.battery).balances:
            return None
        left_kwh = battery.discharge_efficiency * (self.stored_kwh - battery.min_kwh)
        return Headroom(battery.power_kw - self.injection_kw, left_kwh)

    def restrict(self, is_strict: bool) -> bool:
        """Make it always obey its ramp, as a replayed schedule must, or relax that for a bound."""
        battery = self.battery
        self._override_kw.set(0.0 if is_strict else battery.power_kw + battery.max_charge_kw)
        return bool(battery.ramp_kw_per_min)

    def update(self, view: View, expected: Expected) -> None:
        """Start from its stored energy and its last power, and allow both directions again."""
        self._store.start_from(view.devices.stored_kwh[self.index])
        last_kw = view.devices.battery_kw[self.index]
        for way_kw, sign in zip(self.last_kw, (1, -1), strict=True):
            way_kw.set(self.horizon.only_now(max(sign * last_kw, 0.0)))
        self._may_charge.set(self.horizon.active.numbers)
        self._may_discharge.set(self.horizon.active.numbers)


KIND = ModelledKind(build=BatteryModel)
