"""The cvxpy model of a generator: commitment, ramps and outages."""

import math
from typing import TypeVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.model.devices.base import (
    Context,
    DeviceModel,
    Expected,
    Headroom,
    ModelledKind,
)
from microgym.baselines.model.horizon import delay
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Flags, Floats, Ints
from microgym.data.clock import STEPS_PER_HOUR
from microgym.data.system.devices.generator import Generator
from microgym.envs.kernel.setpoints import ROUNDING
from microgym.envs.view import View

_DESCENT_MARGIN = 0.25  # of a step's ramp
_Steps = TypeVar("_Steps", float, Floats)


def descent_kw(unit: Generator, steps_gone: _Steps) -> _Steps:
    """The most that a unit may give in a step of an hour, if it is to stop after that hour."""
    return unit.stop_kw + unit.fall_kw * (STEPS_PER_HOUR - 1 - steps_gone)


def _pairs(times: Floats | Ints, marks: Ints, sign: int, reach: int) -> tuple[Ints, Ints]:
    """The places of each time and mark where `sign * (time - mark)` is from 0 to below `reach`."""
    ends = (times - reach, times) if sign > 0 else (times, times + reach)
    first, last = np.searchsorted(marks, ends, "right" if sign > 0 else "left")
    rows = np.arange(len(times)).repeat(last - first)
    return rows, np.arange(len(rows)) - ((last - first).cumsum() - last)[rows]


class GeneratorModel(DeviceModel):
    """Output in each slot and commitment in each period, within ramps and minimum times.

    A period is an hour, or for a prompt unit a slot. A day plan without hindsight keeps to hours.
    """

    def __init__(self, unit: Generator, index: int, context: Context) -> None:
        super().__init__(unit, index, context)
        self.unit, horizon = unit, context.horizon
        # Raised by balancing it might miss a stop, and lowered it might lag on its way up.
        self.may_rise = not unit.committable
        self.may_fall = unit.committable or not unit.ramp_up_kw_per_min
        self.is_prompt = unit.is_prompt and bool(context.trace or not context.plans)
        self._start_steps = unit.start_steps * self.is_prompt
        self.periods = periods = horizon.periods(self.is_prompt)
        n_periods = len(marks := periods.first_steps)
        # Periods share a spell if no outage parts them. Nothing carries over between spells.
        self._spell = np.zeros(n_periods, int)
        if context.trace:
            is_up = context.trace.in_service[:, index]
            self._spell[1:] = np.cumsum(~(is_up[marks[1:] - 1] & is_up[marks[1:]]))
        self.usable, self.restart_kw = Input(horizon.n_slots), Input(horizon.n_slots)
        self._usable_hours = Input(n_periods)
        self.power_kw = self.injection_kw = self.source_kw = self._power(unit.max_kw * self.usable)
        self.level = self.power_kw
        self.last_kw, self.rounding_kw = Input(horizon.n_slots), Input(horizon.n_slots)
        self._was_on, self._on_low, self._on_high = (Input(n_periods) for _ in range(3))
        self.on, start, stop = np.ones(n_periods), *np.zeros((2, n_periods))
        if unit.committable:
            self.on, start, stop = self._commitment()
            self.planned = [start, stop]
        self.start, self.stop = start, stop
        self.running = running = periods.throughout @ self.on
        inactive = 1 - self.usable
        self.constraints.append(self.power_kw >= unit.min_kw * (running - inactive))
        if unit.committable:
            self._limit_around_changes(running, start, stop)
        # A slot's power is its mean, so ramps run from the middle of one slot to the next.
        steps_before, steps_apart = np.append(1, horizon.steps[:-1]), horizon.steps_apart
        rise_kw = self.power_kw - delay(horizon.n_slots) @ self.power_kw - self.last_kw
        if unit.rise_kw < unit.max_kw:
            start_kw = unit.start_kw + unit.rise_kw * (horizon.steps - 1) / 2
            starting = periods.at_start @ start
            self.constraints.append(
                rise_kw
                <= cp.multiply(unit.rise_kw * steps_apart, running - starting)
                + cp.multiply(start_kw, starting)
                + self.restart_kw
            )
        if unit.fall_kw < unit.max_kw:
            stop_kw = unit.stop_kw + unit.fall_kw * (steps_before - 1) / 2
            self.constraints.append(
                -rise_kw
                <= cp.multiply(unit.fall_kw * steps_apart, running)
                + cp.multiply(stop_kw, periods.at_start @ stop)
                + unit.max_kw * inactive
                + self.rounding_kw
            )
        self.cost += unit.energy_cost * horizon.hours @ self.power_kw
        self.cost += unit.no_load_cost * self._usable_hours @ self.on
        self._extra_price = Input(n_periods)
        self.cost += self._extra_price @ self.on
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

        The ramps imply this for integer commitments. It is here to keep fractional ones honest,
        without which the search is many times longer.
        """
        unit, horizon, marks = self.unit, self.horizon, self.periods.first_steps
        # Within its shortest run of a change, the unit cannot have made the opposite one.
        for change, sign, edge_kw, ramp_kw in (
            (start, 1, unit.start_kw, unit.rise_kw),
            (stop, -1, unit.stop_kw, unit.fall_kw),
        ):
            times = horizon.middle_step + (sign < 0)
            slots, own = _pairs(times, marks, sign, unit.min_up_steps)
            lost_kw = (unit.max_kw - edge_kw - ramp_kw * sign * (times[slots] - marks[own])).clip(0)
            lost_kw *= self._spell[self.periods.of_slot[slots]] == self._spell[own]
            lost = sparse.csr_array((lost_kw, (slots, own)), (len(times), len(marks)))
            lost.eliminate_zeros()
            self.constraints.append(self.power_kw <= unit.max_kw * running - lost @ change)

    def _commitment(self) -> tuple[cp.Variable, cp.Variable, cp.Variable]:
        unit, marks, spell = self.unit, self.periods.first_steps, self._spell
        on = self.horizon.choice(self.is_prompt)
        start, stop = cp.Variable(on.size), cp.Variable(on.size)

        def within_last(n_steps: int) -> sparse.csr_array:
            pairs = np.array(_pairs(marks, marks, 1, n_steps))
            rows, columns = pairs[:, spell[pairs[0]] == spell[pairs[1]]]
            return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (on.size, on.size))

        before = sparse.diags_array(1.0 * (spell[1:] == spell[:-1]), offsets=-1, format="csr")
        self.constraints += [
            on - before @ on - self._was_on == start - stop,
            within_last(unit.min_up_steps) @ start <= on,
            within_last(unit.min_down_steps + self._start_steps) @ stop <= 1 - on,
            on >= self._on_low,
            on <= self._on_high,
        ]
        for change in (start, stop):
            self.constraints += [change >= 0, change <= self.periods.is_open]
        return on, start, stop

    def update(self, view: View, expected: Expected) -> None:
        """Start from its last output and commitment, and allow it only the slots in service."""
        horizon, unit, usable = self.horizon, self.unit, expected.usable[self.index]
        on = view.devices.generator_on[self.index]
        self.usable.set(usable)
        self._usable_hours.set(np.bincount(self.periods.of_slot, usable * horizon.hours))
        is_out = horizon.active.numbers - usable
        if not unit.committable:
            is_back = (np.append(0.0, is_out[:-1]) + horizon.only_now(not on)) * usable
            self.restart_kw.set(is_back * (unit.start_kw - unit.rise_kw))
        self.last_kw.set(horizon.only_now(view.devices.generator_kw[self.index]))
        # A planned stop must survive the rounding of the set-points that lead down to it.
        self.rounding_kw.set(horizon.only_now(ROUNDING * self.unit.max_kw / 2))
        self._was_on.numbers[0] = on
        marks, n_locked = self.periods.first_steps, view.devices.locked_steps[self.index]
        is_starting, is_open = view.devices.generator_starting[self.index], self.periods.is_open
        ready = horizon.steps_gone + n_locked + self._start_steps * (not (on or is_starting))
        locked, starts_out = marks < ready, is_out[horizon.first_slots] > 0
        if self.is_prompt:  # it can be ordered only once it is repaired
            back = np.where(is_out > 0, marks + horizon.steps + self._start_steps, 0)
            starts_out = marks < np.maximum.accumulate(back)
        comes_on = is_starting * (np.cumsum(~locked) == 1) * (is_open.numbers > 0)
        self._on_low.set(((locked & on) | comes_on) & ~starts_out & (self._spell == 0))
        self._on_high.set((~locked | on) & ~starts_out)

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Its output, and whether it is told to run, if that is a decision."""
        power, on = {"power": solution[self.power_kw]}, self.is_on(solution)
        if self._start_steps:  # an order comes that long before the power
            marks = self.periods.first_steps
            on = np.maximum(on, on[np.searchsorted(marks, marks + self._start_steps, "right") - 1])
        return power | ({"on": on} if self.unit.committable else {})

    def range_kw(self) -> tuple[float, float]:
        """From nothing to full output."""
        return 0.0, self.unit.max_kw

    def headroom(self) -> Headroom:
        """Up to full output. Once a stop that it makes now has run its time, it can be started."""
        horizon, unit = self.horizon, self.unit
        is_firm = unit.committable * (horizon.hour < max(unit.min_down_hours, 1)).astype(float)
        running = cp.multiply(is_firm, self.running)
        running += cp.multiply(1 - is_firm, self.usable)
        return Headroom(unit.max_kw * running - self.power_kw)

    def hold(self, on: Flags, price: float) -> None:
        """Run in these periods where it can, and pay `price` to run in any other.

        Call it after `update`.
        """
        is_open = self.periods.is_open.numbers > 0
        self._on_low.set(np.maximum(self._on_low.numbers, on * is_open * self._on_high.numbers))
        self._extra_price.set(price * ~on * is_open)

    def descent_kw(self, solution: Solution, steps_gone: int) -> float:
        """The most that it may give in a step of the first hour, if it is to stop after it."""
        unit = self.unit
        is_hourly = unit.committable and not self.is_prompt
        stops = is_hourly and solution[self.on][:2].round().tolist() == [1, 0]
        return descent_kw(unit, steps_gone) if stops else math.inf

    def must_descend(self, solution: Solution) -> bool:
        """Whether it is to stop at the next hour mark, and can give no more now if it is to."""
        most_kw = self.descent_kw(solution, self.horizon.steps_gone)
        margin_kw = most_kw - solution[self.power_kw][self.horizon.now]
        return bool(most_kw < self.unit.max_kw and margin_kw < _DESCENT_MARGIN * self.unit.fall_kw)

    def is_on(self, solution: Solution) -> Floats:
        """1 or 0 in each slot."""
        on = solution[self.on].round() if self.unit.committable else self.on
        return np.asarray(on[self.periods.of_slot])


KIND = ModelledKind(build=GeneratorModel)
