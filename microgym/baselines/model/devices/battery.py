"""The cvxpy model of each device. Every optimising baseline, and the bound, is composed of these.

On 5-minute slots each model holds exactly what the simulator lets its device do, at the ledger's
cost, with three relaxations: a square is held from below by tangents, a battery may share a slot
between charging and discharging, and it may fall back to zero faster than its ramp.
"""

import cvxpy as cp
import numpy as np

from microgym.baselines.model.horizon import Horizon, delay
from microgym.baselines.model.squares import Square
from microgym.baselines.solver.form import Curve, Hold, Input, Solution
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_HOURS
from microgym.data.system.devices.battery import Battery, Grid, Load, Renewable


class DeviceModel:
    """What a device injects in each slot, what that costs, and what limits it."""

    injection_kw: cp.Expression

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.cost: cp.Expression = cp.Constant(0.0)
        self.constraints: list[cp.Constraint] = []
        self.squares: list[Square] = []
        self.curves: list[Curve] = []  # on a conic horizon, in place of `squares`
        self.holds: list[Hold] = []

    def _power(self, limit_kw: cp.Expression | float) -> cp.Variable:
        power_kw = cp.Variable(self.horizon.n_slots)
        self.constraints += [power_kw >= 0, power_kw <= limit_kw]
        return power_kw

    def _charge_square(
        self, price: float, power_kw: cp.Expression, top_kw: float, on: cp.Expression | None = None
    ) -> None:
        if price and top_kw and self.horizon.is_conic:
            own_kw = power_kw if isinstance(power_kw, cp.Variable) else cp.Variable(power_kw.size)
            self.constraints += [] if own_kw is power_kw else [own_kw == power_kw]
            self.curves.append(Curve(own_kw, price * self.horizon.hours))
        elif price and top_kw:
            square = Square(power_kw, top_kw, price, self.horizon, on)
            self.squares.append(square)
            self.cost += square.cost
            self.constraints += square.constraints


class BatteryModel(DeviceModel):
    def __init__(self, battery: Battery, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.battery = battery
        self._may_charge, self._may_discharge = Input(horizon.n_slots), Input(horizon.n_slots)
        self.charge_kw = self._power(battery.max_charge_kw * self._may_charge)
        self.discharge_kw = self._power(battery.power_kw * self._may_discharge)
        self.stored_kwh = cp.Variable(horizon.n_slots)  # at the end of each slot
        self.carried_kwh = Input(horizon.n_slots)
        self.injection_kw = self.discharge_kw - self.charge_kw
        gain_kw = (
            battery.charge_efficiency * self.charge_kw
            - self.discharge_kw / battery.discharge_efficiency
        )
        before_kwh = delay(horizon.n_slots) @ self.stored_kwh + self.carried_kwh
        lack_kwh, spare_kwh = cp.Variable(1), cp.Variable(1)
        self.constraints += [
            self.stored_kwh == before_kwh + cp.multiply(horizon.hours, gain_kw),
            self.stored_kwh >= battery.min_kwh,
            self.stored_kwh <= battery.max_kwh,
            self.charge_kw / battery.max_charge_kw + self.discharge_kw / battery.power_kw <= 1,
            self.stored_kwh[-1:] == battery.initial_kwh + spare_kwh - lack_kwh,
            lack_kwh >= 0,
            spare_kwh >= 0,
        ]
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
        self.obey_ramp(False)
        if battery.ramp_kw < battery.power_kw + battery.max_charge_kw:
            self._limit_ramp()
        throughput_kw = self.charge_kw + self.discharge_kw
        self.cost += battery.wear_cost * horizon.hours @ throughput_kw
        self.cost += (
            cp.multiply(battery.holding_cost * horizon.hours, horizon.active) @ self.stored_kwh
        )
        self.cost += battery.deficit_cost * lack_kwh[0] - battery.surplus_value * spare_kwh[0]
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

    def obey_ramp(self, always: bool) -> None:
        """Always obeying it leads to a schedule that the simulator can follow, but not a bound."""
        self._override_kw.set(0.0 if always else self.battery.power_kw + self.battery.max_charge_kw)

    def update(self, stored_kwh: float, last_kw: float) -> None:
        self.carried_kwh.numbers[0] = stored_kwh
        for way_kw, sign in zip(self.last_kw, (1, -1), strict=True):
            way_kw.set(self.horizon.only_now(max(sign * last_kw, 0.0)))
        self._may_charge.set(self.horizon.active.numbers)
        self._may_discharge.set(self.horizon.active.numbers)

    def power_kw(self, solution: Solution) -> Floats:
        return solution[self.discharge_kw] - solution[self.charge_kw]

    def shared_slots(self, solution: Solution) -> Ints:
        """Where a solution burns energy by charging and discharging at once."""
        both_kw = np.minimum(solution[self.charge_kw], solution[self.discharge_kw])
        is_lossy = self.battery.charge_efficiency * self.battery.discharge_efficiency < 1
        return np.flatnonzero(is_lossy & (both_kw > 1e-5 * self.battery.power_kw))

    def burnt_kw(self, solution: Solution) -> Floats:
        """What it loses that way in each slot."""
        lost = 1 / self.battery.discharge_efficiency - self.battery.charge_efficiency
        return lost * np.minimum(solution[self.charge_kw], solution[self.discharge_kw])

    def choose_ways(self, solution: Solution, slots: Ints | None = None) -> None:
        """Allow `slots` only their main way. By default they are the first of each run of shared
        slots, and a re-solve mends the rest.

        This leads to a schedule that the simulator can follow. It is a restriction, not a bound.
        """
        if slots is None:
            shared = self.shared_slots(solution)
            slots = shared[np.diff(shared, prepend=-2) > 1]
        is_charging = self.power_kw(solution)[slots] < 0
        self._may_discharge.numbers[slots[is_charging]] = 0.0
        self._may_charge.numbers[slots[~is_charging]] = 0.0

    def search_ways(self) -> list[cp.Constraint]:
        """Undo `choose_ways`, and leave its choices to a search. That restricts nothing."""
        slots = np.flatnonzero(self._may_charge.numbers != self._may_discharge.numbers)
        if not len(slots):
            return []
        self._may_charge.numbers[slots] = self._may_discharge.numbers[slots] = 1.0
        charging = cp.Variable(len(slots), boolean=True)
        return [
            self.charge_kw[slots] <= self.battery.max_charge_kw * charging,
            self.discharge_kw[slots] <= self.battery.power_kw * (1 - charging),
        ]


class LoadModel(DeviceModel):
    def __init__(self, load: Load, horizon: Horizon, peak_kw: float) -> None:
        super().__init__(horizon)
        self.load = load
        self.demand_kw = Input(horizon.n_slots)
        self.curtail_kw = self._power(load.max_curtail_share * self.demand_kw)
        self.unserved_kw = self._power(self.demand_kw - self.curtail_kw)
        self.injection_kw = self.curtail_kw + self.unserved_kw - self.demand_kw
        self._unserved_cost = Input(horizon.n_slots)
        self.cost += self._unserved_cost @ self.unserved_kw
        self.cost += load.curtail_cost * horizon.hours @ self.curtail_kw
        self.cost += load.standby_cost * cp.sum(horizon.active_hours)
        top_kw = load.max_curtail_share * peak_kw
        self._charge_square(load.curtail_cost_quadratic, self.curtail_kw, top_kw)

    def update(self, demand_kw: Floats, unserved_price: Floats) -> None:
        self.demand_kw.set(demand_kw)
        self._unserved_cost.set(unserved_price * self.horizon.hours)


class RenewableModel(DeviceModel):
    def __init__(self, plant: Renewable, horizon: Horizon, spill_cost: float) -> None:
        super().__init__(horizon)
        self.plant = plant
        self.available_kw = Input(horizon.n_slots)
        self.spill_kw = self._power(self.available_kw)
        self.injection_kw = self.available_kw - self.spill_kw
        self.cost += spill_cost * horizon.hours @ self.spill_kw
        self.cost += plant.maintenance_cost * horizon.hours @ self.injection_kw


class GridModel(DeviceModel):
    def __init__(self, grid: Grid, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.grid = grid
        self.usable, self._buy, self._sell, self.fee = (Input(horizon.n_slots) for _ in range(4))
        self.import_kw = self._power(grid.import_kw * self.usable)
        self.export_kw = self._power(grid.export_kw * self.usable)
        self.injection_kw = self.import_kw - self.export_kw
        self.cost += self._buy @ self.import_kw - self._sell @ self.export_kw
        self.nomination_kw = cp.Variable(horizon.n_hours)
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

    def update(
        self, buy_price: Floats, sell_price: Floats, fee: Floats, usable: Floats, closed_kw: Floats
    ) -> None:
        """Set the slots' prices, and the nomination of the first hours. Later hours are free."""
        self._buy.set(buy_price * self.horizon.hours)
        self._sell.set(sell_price * self.horizon.hours)
        self.fee.set(fee * self.horizon.hours)
        self.usable.set(usable)
        closed_kw = closed_kw[: self.horizon.n_hours]
        for limit, free_kw in (
            (self._lowest_kw, -self.grid.export_kw),
            (self._highest_kw, self.grid.import_kw),
        ):
            limit.set(free_kw)
            limit.numbers[: len(closed_kw)] = closed_kw

    def power_kw(self, solution: Solution) -> Floats:
        return solution[self.import_kw] - solution[self.export_kw]


class DumpModel(DeviceModel):
    """Generation that finds no use. With unserved load, it keeps every problem feasible."""

    def __init__(self, horizon: Horizon, generated_kw: cp.Expression) -> None:
        super().__init__(horizon)
        self.dumped_kw, self._price = self._power(generated_kw), Input(horizon.n_slots)
        self.injection_kw = -self.dumped_kw
        self.cost += self._price @ self.dumped_kw

    def update(self, price: Floats) -> None:
        self._price.set(price * self.horizon.hours)
