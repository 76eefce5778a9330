"""The cvxpy model of each device. Every optimising baseline, and the bound, is composed of these.

On 5-minute slots each model holds exactly what the simulator lets its device do, at the ledger's
cost, with two relaxations: a square is held from below by tangents, and a battery may share a slot
between charging and discharging.
"""

import math

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.horizon import Horizon, delay
from microgym.baselines.program import Input, Solution
from microgym.baselines.squares import Square
from microgym.data.arrays import Floats, Ints
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.devices import Battery, Generator, Grid, Load, Renewable
from microgym.envs.setpoints import ROUNDING


class DeviceModel:
    """What a device injects in each slot, what that costs, and what limits it."""

    injection_kw: cp.Expression

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self.cost: cp.Expression = cp.Constant(0.0)
        self.constraints: list[cp.Constraint] = []
        self.squares: list[Square] = []

    def _power(self, limit_kw: cp.Expression) -> cp.Variable:
        power_kw = cp.Variable(self.horizon.n_slots)
        self.constraints += [power_kw >= 0, power_kw <= limit_kw]
        return power_kw

    def _charge_square(
        self, price: float, power_kw: cp.Expression, top_kw: float, on: cp.Expression | None = None
    ) -> None:
        if price and top_kw:
            square = Square(power_kw, top_kw, price * self.horizon.hours, self.horizon.is_exact, on)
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
        self._carried_kwh = Input(horizon.n_slots)
        self.injection_kw = self.discharge_kw - self.charge_kw
        gain_kw = (
            battery.charge_efficiency * self.charge_kw
            - self.discharge_kw / battery.discharge_efficiency
        )
        before_kwh = delay(horizon.n_slots) @ self.stored_kwh + self._carried_kwh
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
        throughput_kw = self.charge_kw + self.discharge_kw
        self.cost += battery.wear_cost * horizon.hours @ throughput_kw
        self.cost += (
            cp.multiply(battery.holding_cost * horizon.hours, horizon.active) @ self.stored_kwh
        )
        self.cost += battery.deficit_cost * lack_kwh[0] - battery.surplus_value * spare_kwh[0]
        top_kw = max(battery.power_kw, battery.max_charge_kw)
        self._charge_square(battery.wear_cost_quadratic, throughput_kw, top_kw)

    def update(self, stored_kwh: float) -> None:
        self._carried_kwh.numbers[0] = stored_kwh
        self._may_charge.set(self.horizon.active.numbers)
        self._may_discharge.set(self.horizon.active.numbers)

    def power_kw(self, solution: Solution) -> Floats:
        return solution[self.discharge_kw] - solution[self.charge_kw]

    def shared_slots(self, solution: Solution) -> Ints:
        """Where a solution burns energy by charging and discharging at once."""
        both_kw = np.minimum(solution[self.charge_kw], solution[self.discharge_kw])
        is_lossy = self.battery.charge_efficiency * self.battery.discharge_efficiency < 1
        return np.flatnonzero(is_lossy & (both_kw > 1e-5 * self.battery.power_kw))

    def choose_ways(self, solution: Solution) -> None:
        """Allow the first of each run of shared slots only its main way; a re-solve mends the rest.

        This leads to a schedule that the simulator can follow. It is a restriction, not a bound.
        """
        slots = self.shared_slots(solution)
        firsts = slots[np.diff(slots, prepend=-2) > 1]
        is_charging = self.power_kw(solution)[firsts] < 0
        self._may_discharge.numbers[firsts[is_charging]] = 0.0
        self._may_charge.numbers[firsts[~is_charging]] = 0.0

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


class GeneratorModel(DeviceModel):
    def __init__(self, unit: Generator, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.unit = unit
        self.power_kw = self.injection_kw = self._power(unit.max_kw * horizon.active)
        self._last_kw, self._rounding_kw = Input(horizon.n_slots), Input(horizon.n_slots)
        self._was_on, self._on_low, self._on_high = (Input(horizon.n_hours) for _ in range(3))
        self.on, start, stop = np.ones(horizon.n_hours), *np.zeros((2, horizon.n_hours))
        if unit.committable:
            self.on, start, stop = self._commitment()
        running, inactive = horizon.throughout @ self.on, 1 - horizon.active
        self.constraints.append(self.power_kw >= unit.min_kw * (running - inactive))
        if unit.committable:
            self._limit_around_changes(running, start, stop)
        # A slot's power is its mean, so ramps run from the middle of one slot to the next.
        steps_before = np.append(1, horizon.steps[:-1])
        steps_apart = (steps_before + horizon.steps) / 2
        rise_kw = self.power_kw - delay(horizon.n_slots) @ self.power_kw - self._last_kw
        if unit.rise_kw < unit.max_kw:
            start_kw = unit.start_kw + unit.rise_kw * (horizon.steps - 1) / 2
            starting = horizon.at_start @ start
            self.constraints.append(
                rise_kw
                <= cp.multiply(unit.rise_kw * steps_apart, running - starting)
                + cp.multiply(start_kw, starting)
            )
        if unit.fall_kw < unit.max_kw:
            stop_kw = unit.stop_kw + unit.fall_kw * (steps_before - 1) / 2
            self.constraints.append(
                -rise_kw
                <= cp.multiply(unit.fall_kw * steps_apart, running)
                + cp.multiply(stop_kw, horizon.at_start @ stop)
                + unit.max_kw * inactive
                + self._rounding_kw
            )
        self.cost += unit.energy_cost * horizon.hours @ self.power_kw
        self.cost += unit.no_load_cost * horizon.active_hours @ self.on
        self.cost += unit.start_cost * cp.sum(start) + unit.stop_cost * cp.sum(stop)
        self._charge_square(
            unit.fuel_cost_quadratic,
            self.power_kw,
            unit.max_kw,
            running if unit.committable else None,
        )

    def _limit_around_changes(
        self, running: cp.Expression, start: cp.Expression, stop: cp.Expression
    ) -> None:
        """Cap output by the time since a start and until a stop.

        The ramps imply this for whole commitments. It is here to keep fractional ones honest,
        without which the search is many times longer.
        """
        unit, horizon = self.unit, self.horizon
        since_start = horizon.middle_step[:, None] - STEPS_PER_HOUR * np.arange(horizon.n_hours)
        # Within this many hours of a change, the unit cannot have made the opposite one.
        reach = STEPS_PER_HOUR * max(unit.min_up_hours, 1)
        for change, steps, edge_kw, ramp_kw in (
            (start, since_start, unit.start_kw, unit.rise_kw),
            (stop, -since_start - 1, unit.stop_kw, unit.fall_kw),
        ):
            lost_kw = np.maximum(unit.max_kw - edge_kw - ramp_kw * steps, 0) * (
                (steps >= 0) & (steps < reach)
            )
            self.constraints.append(
                self.power_kw <= unit.max_kw * running - sparse.csr_array(lost_kw) @ change
            )

    def _commitment(self) -> tuple[cp.Variable, cp.Variable, cp.Variable]:
        n_hours = self.horizon.n_hours
        on, start, stop = (
            cp.Variable(n_hours, boolean=True),
            cp.Variable(n_hours),
            cp.Variable(n_hours),
        )

        def within_last(hours: int) -> sparse.csr_array:
            lags = range(min(max(hours, 1), n_hours))
            return sum(sparse.eye_array(n_hours, k=-lag, format="csr") for lag in lags)

        self.constraints += [
            on - delay(n_hours) @ on - self._was_on == start - stop,
            within_last(self.unit.min_up_hours) @ start <= on,
            within_last(self.unit.min_down_hours) @ stop <= 1 - on,
            on >= self._on_low,
            on <= self._on_high,
        ]
        for change in (start, stop):
            self.constraints += [change >= 0, change <= self.horizon.open_hours]
        return on, start, stop

    def update(self, power_kw: float, on: bool, locked_steps: int) -> None:
        horizon = self.horizon
        self._last_kw.set(horizon.only_now(power_kw))
        # A planned stop must survive the rounding of the set-points that lead down to it.
        self._rounding_kw.set(horizon.only_now(ROUNDING * self.unit.max_kw / 2))
        self._was_on.numbers[0] = on
        locked_hours = math.ceil((horizon.steps_gone + locked_steps) / STEPS_PER_HOUR)
        locked = np.arange(horizon.n_hours) < locked_hours
        self._on_low.set(locked & on)
        self._on_high.set(~locked | on)

    def is_on(self, solution: Solution) -> Floats:
        """1 or 0 in each slot."""
        on = solution[self.on].round() if self.unit.committable else self.on
        return np.asarray(on[self.horizon.hour])


class LoadModel(DeviceModel):
    def __init__(self, load: Load, horizon: Horizon, peak_kw: float) -> None:
        super().__init__(horizon)
        self.load = load
        self.demand_kw = Input(horizon.n_slots)
        self.curtail_kw = self._power(load.max_curtail_share * self.demand_kw)
        self.injection_kw = self.curtail_kw - self.demand_kw
        self.cost += load.curtail_cost * horizon.hours @ self.curtail_kw
        self.cost += load.standby_cost * cp.sum(horizon.active_hours)
        top_kw = load.max_curtail_share * peak_kw
        self._charge_square(load.curtail_cost_quadratic, self.curtail_kw, top_kw)


class RenewableModel(DeviceModel):
    def __init__(self, plant: Renewable, horizon: Horizon, spill_cost: float) -> None:
        super().__init__(horizon)
        self.plant = plant
        self.available_kw = Input(horizon.n_slots)
        self.spill_kw = self._power(self.available_kw)
        self.injection_kw = self.available_kw - self.spill_kw
        self.cost += spill_cost * horizon.hours @ self.spill_kw


class GridModel(DeviceModel):
    def __init__(self, grid: Grid, horizon: Horizon) -> None:
        super().__init__(horizon)
        self.grid = grid
        self.import_kw = self._power(grid.import_kw * horizon.active)
        self.export_kw = self._power(grid.export_kw * horizon.active)
        self.injection_kw = self.import_kw - self.export_kw
        self._buy, self._sell = Input(horizon.n_slots), Input(horizon.n_slots)
        self.cost += self._buy @ self.import_kw - self._sell @ self.export_kw
        self.nomination_kw = cp.Variable(horizon.n_hours)
        self._lowest_kw, self._highest_kw = Input(horizon.n_hours), Input(horizon.n_hours)
        self.constraints += [
            self.nomination_kw >= self._lowest_kw,
            self.nomination_kw <= self._highest_kw,
        ]
        if grid.deviation_fee:
            over_kw, under_kw = (self._power(grid.import_kw + grid.export_kw) for _ in range(2))
            nominated_kw = horizon.throughout @ self.nomination_kw
            self.constraints.append(self.injection_kw - nominated_kw == over_kw - under_kw)
            self.cost += cp.multiply(grid.deviation_fee * horizon.hours, horizon.active) @ (
                over_kw + under_kw
            )

    def update(self, buy_price: Floats, sell_price: Floats, closed_kw: Floats) -> None:
        """Set the slots' prices, and the nomination of the first hours. Later hours are free."""
        self._buy.set(buy_price * self.horizon.hours)
        self._sell.set(sell_price * self.horizon.hours)
        closed_kw = closed_kw[: self.horizon.n_hours]
        for limit, free_kw in (
            (self._lowest_kw, -self.grid.export_kw),
            (self._highest_kw, self.grid.import_kw),
        ):
            limit.set(free_kw)
            limit.numbers[: len(closed_kw)] = closed_kw

    def power_kw(self, solution: Solution) -> Floats:
        return solution[self.import_kw] - solution[self.export_kw]


class LastResortModel(DeviceModel):
    """A microgrid's unserved load and dumped generation, which keep every problem feasible."""

    def __init__(
        self, horizon: Horizon, served_kw: cp.Expression, generated_kw: cp.Expression
    ) -> None:
        super().__init__(horizon)
        self.unserved_kw, self.dumped_kw = self._power(served_kw), self._power(generated_kw)
        self.injection_kw = self.unserved_kw - self.dumped_kw
        self._unserved_cost, self._dump_cost = Input(horizon.n_slots), Input(horizon.n_slots)
        self.cost += self._unserved_cost @ self.unserved_kw + self._dump_cost @ self.dumped_kw

    def update(self, unserved_price: Floats, dump_price: Floats) -> None:
        self._unserved_cost.set(unserved_price * self.horizon.hours)
        self._dump_cost.set(dump_price * self.horizon.hours)
