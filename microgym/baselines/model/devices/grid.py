"""The cvxpy model of the utility grid."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.model.devices.base import (
    Context,
    DeviceModel,
    Expected,
    ModelledKind,
    share_of,
)
from microgym.baselines.model.horizon import delay, of_day
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEP_MINUTES, STEPS_PER_HOUR
from microgym.data.system.devices.grid import BEYOND_REACH, Grid
from microgym.envs.plan import Plan
from microgym.envs.view import View


class GridModel(DeviceModel):
    """Imports and exports in each slot, the nomination, the fee between them, and the bill."""

    def __init__(self, grid: Grid, index: int, context: Context) -> None:
        super().__init__(grid, index, context)
        self.grid, self._plans, horizon = grid, context.plans, context.horizon
        self.usable, self.buy, self.sell, self.fee = (Input(horizon.n_slots) for _ in range(4))
        self.limits_kw = Input(horizon.n_slots), Input(horizon.n_slots)
        self.import_kw, self.export_kw = map(self._power, self.limits_kw)
        self.injection_kw = self.import_kw - self.export_kw
        # Room under the peak is lost if it goes unused, so there imports do not wait.
        self.traded_kw += [self.export_kw] if grid.peak_cost else [self.import_kw, self.export_kw]
        self.cost += self.buy @ self.import_kw - self.sell @ self.export_kw
        self._inverted = _Inverted(self) if context.trace else None
        series_kw = np.vstack([context.typical.load_kw, context.typical.renewable_kw]).max(axis=1)
        devices = (device for site in context.system.microgrid for device in site.devices)
        self._reach_kw = BEYOND_REACH * (series_kw.sum() + sum(each.size_kw for each in devices))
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
        if grid.standing_cost:
            self.cost += grid.standing_cost / 24 * horizon.hours @ horizon.active
        self.peaks = [_Peak(self, window) for window, cost in enumerate(grid.peak_costs) if cost]
        self.ramps = _Ramps(self) if grid.ramp_cost else None

    def update(self, view: View, expected: Expected) -> None:
        """Set the slots' prices, and hold today's nomination unless it plans. Later it is free."""
        buy, sell = expected.profiles.buy_price, expected.profiles.sell_price
        self.buy.set((sell if self.grid.has_meters else buy) * self.horizon.hours)
        self.sell.set(sell * self.horizon.hours)
        self.fee.set(expected.deviation_price * self.horizon.hours)
        self.usable.set(expected.usable[-1])
        for limit_kw, name in zip(self.limits_kw, ("import_kw", "export_kw"), strict=True):
            most_kw = getattr(self.grid, name)
            if view.terms:
                most_kw = self.horizon.means(np.minimum(getattr(view.terms, name), most_kw))
            limit_kw.set(most_kw * self.usable.numbers)
        for charge in filter(None, (*self.peaks, self.ramps)):
            charge.update(view)
        closed_kw = view.nomination_kw[24 if self._plans else view.hour :][: self.horizon.n_hours]
        for limit, free_kw in (
            (self._lowest_kw, -self.grid.export_kw),
            (self._highest_kw, self.grid.import_kw),
        ):
            limit.set(np.clip(free_kw, -self._reach_kw, self._reach_kw))
            limit.numbers[: len(closed_kw)] = closed_kw

    @property
    def is_inverted(self) -> bool:
        """Whether exports pay more than imports cost in any slot, as last updated."""
        return bool((self.sell.numbers > self.buy.numbers).any())

    def confine(self, import_kw: Floats | float, export_kw: Floats | float) -> None:
        """After `update`: promise that the site cannot trade more than this."""
        if self._inverted:
            self._inverted.relax(import_kw, export_kw)

    def repair(self, solution: Solution) -> bool:
        """Give one direction to each slot in which exports pay more than imports cost."""
        return bool(self._inverted and self._inverted.fix(self.power_kw(solution)))

    def branch(self) -> list[cp.Constraint]:
        """Leave those directions to a search."""
        return self._inverted.branch() if self._inverted else []

    def power_kw(self, solution: Solution) -> Floats:
        """The net import in each slot."""
        return solution[self.import_kw] - solution[self.export_kw]

    def block_kw(self, solution: Solution) -> float:
        """The mean import that it plans for the present block of the peak charge."""
        return max((peak.block_kw(solution[self.import_kw]) for peak in self.peaks), default=0.0)

    def setpoints(self, solution: Solution) -> dict[str, Floats]:
        """Its distance from the nomination."""
        return {"power": self.power_kw(solution) - solution[self.nomination_kw][self.horizon.hour]}

    def day_plan(self, solution: Solution, day: int) -> Plan:
        """The nomination."""
        return Plan(of_day(solution[self.nomination_kw], day))


class _Inverted:
    """The slots in which exports pay more than imports cost, so that the cost is concave."""

    def __init__(self, model: GridModel) -> None:
        self._model, self._offset = model, Input(1)
        self._slots, self._is_relaxed = np.zeros(0, np.int64), False
        model.cost += cp.sum(self._offset)

    def relax(self, *most_kw: Floats | float) -> None:
        """Price them by the chord from the most export to the most import, which lies below."""
        model = self._model
        limits_kw = np.array(
            [np.minimum(e.numbers, kw) for e, kw in zip(model.limits_kw, most_kw, strict=True)]
        )
        self._slots = slots = np.flatnonzero(model.sell.numbers > model.buy.numbers)
        self._limits_kw = import_kw, export_kw = limits_kw[0, slots], limits_kw[1, slots]
        self._prices = buy, sell = model.buy.numbers[slots], model.sell.numbers[slots]
        chord = buy + (sell - buy) * share_of(export_kw, import_kw + export_kw)
        self._set(chord, chord, import_kw, export_kw, export_kw @ (chord - sell))
        self._is_relaxed = bool(len(slots))

    def fix(self, power_kw: Floats) -> bool:
        """Hold them to the directions of these imports, at their true prices, unless they are."""
        if was_relaxed := self._is_relaxed:
            is_import = power_kw[self._slots] >= 0
            self._set(
                *self._prices, self._limits_kw[0] * is_import, self._limits_kw[1] * ~is_import
            )
        return was_relaxed

    def branch(self) -> list[cp.Constraint]:
        """A binary choice for each, the first time that it is asked."""
        if not len(slots := self._slots):
            return []
        self._set(*self._prices, *self._limits_kw)
        self._slots, imports = slots[:0], cp.Variable(len(slots), boolean=True)
        return [
            self._model.import_kw[slots] <= cp.multiply(self._limits_kw[0], imports),
            self._model.export_kw[slots] <= cp.multiply(self._limits_kw[1], 1 - imports),
        ]

    def _set(
        self, buy: Floats, sell: Floats, import_kw: Floats, export_kw: Floats, offset: float = 0.0
    ) -> None:
        model, self._is_relaxed = self._model, False
        inputs = model.buy, model.sell, *model.limits_kw
        for each, numbers in zip(inputs, (buy, sell, import_kw, export_kw), strict=True):
            each.numbers[self._slots] = numbers
        self._offset.set(offset)


class _Ramps:
    """The charge on each hour's change of the mean net import. It joins a model."""

    def __init__(self, model: GridModel) -> None:
        self._cost, self._horizon = model.grid.ramp_cost, (horizon := model.horizon)
        self._known_kw, self._price = Input(horizon.n_hours), Input(horizon.n_hours)
        self.hourly = rise_kw, fall_kw = cp.Variable(horizon.n_hours), cp.Variable(horizon.n_hours)
        mean_kw = horizon.throughout.T @ cp.multiply(horizon.hours, model.injection_kw)
        change_kw = mean_kw - delay(horizon.n_hours) @ mean_kw + self._known_kw
        model.constraints += [change_kw == rise_kw - fall_kw, rise_kw >= 0, fall_kw >= 0]
        model.cost += self._price @ (rise_kw + fall_kw)

    def update(self, view: View) -> None:
        """Start from the last hour, and from what has gone of this one."""
        gone_kwh = view.devices.hour_kwh
        self._known_kw.numbers[:2] = gone_kwh - view.devices.last_hour_kw, -gone_kwh
        n_whole = (self._horizon.steps_gone + self._horizon.n_steps_ahead) // STEPS_PER_HOUR
        self._price.set(self._cost * (np.arange(self._horizon.n_hours) < n_whole))
        self._price.numbers[0] *= view.step >= STEPS_PER_HOUR

    def waive(self) -> None:
        """After `update`: charge nothing."""
        self._price.set(0.0)


class _Peak:
    """One window's peak so far in each hour, whose rises are charged. It joins a model."""

    def __init__(self, model: GridModel, window: int) -> None:
        self._window, self.first_price = window, 0.0
        self.free_kw = Input(model.horizon.n_slots)  # any import, in the slots outside its window
        self._grid, self._horizon = model.grid, (horizon := model.horizon)
        self._block_steps = n_steps = model.grid.peak_minutes // STEP_MINUTES
        slots = np.repeat(np.arange(horizon.n_slots), horizon.steps).reshape(-1, n_steps)
        # Blocks within one slot are alike.
        slots, self._row_of = np.unique(slots, axis=0, return_inverse=True)
        rows, shape = np.arange(len(slots)).repeat(n_steps), (len(slots), horizon.n_slots)
        means = sparse.csr_array((np.full(slots.size, 1 / n_steps), (rows, slots.ravel())), shape)
        self._means, self._so_far_kw, self._row = means, Input(len(slots)), 0
        self._carried_kw, self._most_free_kw, self.price = (
            Input(horizon.n_hours) for _ in range(3)
        )
        self.hourly = peak_kw, rise_kw = cp.Variable(horizon.n_hours), cp.Variable(horizon.n_hours)
        self.by_block_kw = peak_kw[horizon.hour[slots[:, 0]]]
        model.constraints += [
            self._means @ model.import_kw + self._so_far_kw <= self.by_block_kw,
            peak_kw - rise_kw <= delay(horizon.n_hours) @ peak_kw + self._carried_kw,
            peak_kw - rise_kw <= self._most_free_kw,
            rise_kw >= 0,
        ]
        model.cost += self.price @ rise_kw

    def excess_kw(self, import_kw: cp.Expression) -> cp.Expression:
        """How far each block is above the peak, under these imports of the first whole hours."""
        means = self._means[:, : import_kw.size]
        blocks = slice(int(np.count_nonzero(means.sum(axis=1))))
        return means[blocks] @ import_kw + (self._so_far_kw - self.by_block_kw)[blocks]

    def update(self, view: View) -> None:
        """A rise costs nothing if a later day must rise further.

        If days are alike, the highest so far stays the highest with the chance k / n, where k of
        the month's n days have gone by the horizon's end. So that is the share of its price.
        """
        horizon, terms, paid_kw = self._horizon, view.terms, self._grid.paid_peak_kw
        assert terms
        n_ahead, marks = horizon.n_steps_ahead, STEPS_PER_HOUR * np.arange(horizon.n_hours)
        firsts = (marks - horizon.steps_gone).clip(0, n_ahead - 1)
        ends = firsts + terms.month_steps_left[firsts]
        is_new = np.diff(ends, prepend=ends[0]) > 0
        starts = np.maximum.accumulate(firsts * is_new)
        time = view.time
        n_gone = ((time.day - 1) * 24 + time.hour) * STEPS_PER_HOUR + time.minute // STEP_MINUTES
        starts[starts == 0] = -min(n_gone, view.step)
        chances = (ends.clip(0, n_ahead) - starts) / (ends - starts)
        is_inside = terms.peak_window == self._window
        month = np.arange(len(is_inside)) + terms.month_steps_left  # as `ends` names them
        prices = np.zeros(month.max() + 1)
        prices[month[is_inside]] = terms.peak_price[is_inside]
        self.price.set(prices[ends] * chances)
        is_outside = (horizon.means(is_inside) == 0) & (horizon.active.numbers > 0)
        self.free_kw.set(self._grid.import_kw * is_outside)
        inside_hours = horizon.hour[horizon.active.numbers > is_outside]
        self.first_price = self.price.numbers[inside_hours[:1]].sum()
        peak_kw = view.devices.peaks_kw[self._window]
        self._most_free_kw.set(np.where(is_new, paid_kw, max(peak_kw, self._grid.import_kw)))
        self._carried_kw.set(paid_kw * is_new)
        self._carried_kw.numbers[0] = peak_kw
        self._so_far_kw.set(-self._means @ self.free_kw.numbers)
        self._row = row = self._row_of[horizon.steps_gone // self._block_steps]
        self._so_far_kw.numbers[row] += (
            is_inside[0] * view.devices.block_kwh / (self._block_steps * STEP_HOURS)
        )

    def block_kw(self, import_kw: Floats) -> float:
        """The present block's mean, under these imports by slot."""
        return float((self._means @ import_kw + self._so_far_kw.numbers)[self._row])


KIND = ModelledKind(build=GridModel)
