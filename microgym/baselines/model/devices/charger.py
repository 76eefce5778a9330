"""The cvxpy model of a charger."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from microgym.baselines.model.devices.base import Context, Expected, Headroom, ModelledKind
from microgym.baselines.model.devices.two_way import TwoWayModel
from microgym.baselines.model.horizon import delay
from microgym.baselines.solver.form import Input, Solution
from microgym.data.arrays import Floats
from microgym.data.clock import STEP_HOURS, STEPS_PER_HOUR
from microgym.data.system.devices.charger import Charger
from microgym.data.system.schema import components
from microgym.envs.view import Arrivals, View

_ROUNDING_KW = 1e-5


class ChargerModel(TwoWayModel):
    """The need of each known car, which charging lowers. What is missing at its end has a price.

    Without hindsight, the first charger at each bus also serves all cars yet to come there, as one.
    """

    may_rise = may_fall = False

    def __init__(self, charger: Charger, index: int, context: Context) -> None:
        limits_kw, kept = (charger.power_kw, charger.discharge_kw), charger.round_trip_efficiency
        super().__init__(charger, index, context, limits_kw, (1.0, kept))
        self.charger, horizon = charger, context.horizon
        self._cars = context.trace.sessions[:, index] if context.trace else None
        self._known = _Backlog(self, self.charge_kw - self.discharge_kw / kept)
        self.cost += charger.wear_cost * horizon.hours @ self.discharge_kw
        if charger.discharge_kw:
            shares = self.charge_kw / charger.power_kw + self.discharge_kw / charger.discharge_kw
            self.constraints.append(shares <= 1)
        else:
            self.source_kw = None
        self._least = _LeastPower(self, self._known) if charger.min_kw and context.trace else None
        site = next(each for each in context.system.microgrid if charger in each.charger)
        beside = [each for each in site.charger if each.bus == charger.bus]
        self._pooled: list[int] = []
        if self._cars is None and beside[0] == charger:
            self._pooled = list(map(components(context.system, Charger).index, beside))
            self._most_later_kw = Input(horizon.n_slots)
            later_kw = self._power(self._most_later_kw)
            self._later = _Backlog(self, later_kw)
            self.injection_kw = self.injection_kw - later_kw

    def update(self, view: View, expected: Expected) -> None:
        """Set the cars that are known, and those that are expected."""
        states, stays = view.devices, list[tuple[int, int, float, float]]()
        if self._cars is not None:
            for first in np.flatnonzero(self._cars["n_steps"]).tolist():
                need_kwh, n_steps = self._cars[first].item()
                stays.append((first, n_steps, need_kwh, need_kwh + self.charger.lend_kwh))
        elif n_steps := states.steps_to_departure[self.index]:
            stays.append(
                (0, n_steps, states.need_kwh[self.index], states.most_need_kwh[self.index])
            )
        self._set_stays(stays)
        if self._pooled:
            self._expect(view.arrivals())

    def repair(self, solution: Solution) -> bool:
        """Also switch it on or off where it charges below its least power."""
        return super().repair(solution) | bool(self._least and self._least.repair(solution))

    def branch(self) -> list[cp.Constraint]:
        """Also leave those choices to a search."""
        return super().branch() + (self._least.branch() if self._least else [])

    def headroom(self) -> Headroom:
        """Its cars can wait."""
        return Headroom(self.discharge_kw - self.injection_kw)

    def news(self, view: View) -> int:
        """The step at which its car leaves, or 0. A new car changes it."""
        stay = int(view.devices.steps_to_departure[self.index])
        return stay and view.step + stay

    def follow(self, injection_kw: Floats) -> None:
        """After `update`: ask for this charging in the coming steps, and for no other."""
        horizon = self.horizon
        taken_kw = horizon.means((-injection_kw).clip(0))
        self._may_charge.set(taken_kw / self.charger.power_kw)
        self._may_discharge.set(0.0)
        self._known.set(taken_kw * horizon.hours, 0.0, taken_kw * horizon.hours)
        if self._pooled:
            self._most_later_kw.set(0.0)
            self._later.set(0.0, 0.0, 0.0)

    def _set_stays(self, stays: list[tuple[int, int, float, float]]) -> None:
        """Each is a first step from now, a number of steps, a need, and the most that it may be."""
        horizon = self.horizon
        arriving_kwh, most_kwh, may_miss_kwh, plugged = np.zeros((4, horizon.n_slots))
        ends = horizon.steps.cumsum() - horizon.steps_gone  # of the slots, in steps from now
        for first, n_steps, need_kwh, most_need_kwh in stays:
            last = min(first + n_steps, horizon.n_steps_ahead)
            start, end = np.searchsorted(ends, [first + 1, last])
            inside = np.minimum(ends, last) - np.maximum(ends - horizon.steps, first)
            plugged += inside.clip(0) / horizon.steps
            # A car that stays on may keep the need that it can still charge.
            kept_kwh = (first + n_steps - last) * STEP_HOURS * self.charger.power_kw
            arriving_kwh[start], most_kwh[start:end] = need_kwh, most_need_kwh
            most_kwh[end:] = min(kept_kwh, most_need_kwh)
            may_miss_kwh[end] = most_need_kwh - most_kwh[end]
        self._known.set(arriving_kwh, most_kwh, may_miss_kwh)
        self._may_charge.set(plugged)
        self.is_plugged = plugged > 0
        self._may_discharge.set(plugged)

    def _expect(self, arrivals: Arrivals) -> None:
        horizon = self.horizon
        weights = horizon.active.numbers * horizon.steps
        weights[horizon.now] -= 1  # no further car comes in this step
        shares = weights / np.bincount(horizon.hour, weights).clip(1)[horizon.hour]
        earliest_kwh, latest_kwh, plugged_kwh = (
            each[self._pooled].sum(axis=0)[horizon.hour] * shares
            for each in vars(arrivals).values()
        )
        self._most_later_kw.set(plugged_kwh / horizon.hours)
        self._later.set(earliest_kwh, (earliest_kwh - latest_kwh).cumsum().clip(0), latest_kwh)


class _Backlog:
    """Energy that arrives, and is taken or missed. It adds its parts to a model."""

    def __init__(self, model: ChargerModel, taken_kw: cp.Expression) -> None:
        horizon = model.horizon
        self._inputs = arriving_kwh, most_kwh, may_miss_kwh = [
            Input(horizon.n_slots) for _ in range(3)
        ]
        left_kwh, missed_kwh = cp.Variable(horizon.n_slots), cp.Variable(horizon.n_slots)
        self.left_kwh, self.missed_kwh, self.arriving_kwh = left_kwh, missed_kwh, arriving_kwh
        gone_kwh = cp.multiply(horizon.hours, taken_kw) + missed_kwh
        model.constraints += [
            left_kwh == delay(horizon.n_slots) @ left_kwh + arriving_kwh - gone_kwh,
            left_kwh >= 0,
            left_kwh <= most_kwh,
            missed_kwh >= 0,
            missed_kwh <= may_miss_kwh,
        ]
        model.cost += model.charger.shortfall_cost * cp.sum(missed_kwh)
        model.waiting_kwh.append(left_kwh)

    def set(self, *kwh: Floats | float) -> None:
        """By slot: what arrives, the most that may be left after it, and what it may miss."""
        for each, values in zip(self._inputs, kwh, strict=True):
            each.set(values)


class _LeastPower:
    """With hindsight: off, or at least `min_kw`, but in a step that meets the car's need."""

    def __init__(self, model: ChargerModel, need: _Backlog) -> None:
        self._model, self._need, n_slots = model, need, model.horizon.n_slots
        self._least_kw, self._off_kw = Input(n_slots), Input(n_slots)
        self._is_repaired = self._is_searched = False
        lack_kw = cp.Variable(n_slots)  # at a price, since there may be no power to be had
        model.constraints += [
            lack_kw >= 0,
            model.charge_kw + lack_kw >= self._least_kw,
            model.charge_kw <= model.charger.power_kw - self._off_kw,
        ]
        model.cost += model.charger.shortfall_cost * STEP_HOURS * cp.sum(lack_kw)

    def repair(self, solution: Solution) -> bool:
        """Gather what is too little into fewer steps. A step that fails again is switched off.

        A search has chosen its steps already, so then each is raised until the short one is last.
        """
        charger, need = self._model.charger, self._need
        taken_kw = -self._model.power_kw(solution)
        is_met = solution[need.left_kwh] + solution[need.missed_kwh] < _ROUNDING_KW * STEP_HOURS
        is_low = (taken_kw > _ROUNDING_KW) & (taken_kw < charger.min_kw - _ROUNDING_KW) & ~is_met
        has_failed = solution[self._model.charge_kw] < self._least_kw.numbers - _ROUNDING_KW
        gathered = np.cumsum(taken_kw * is_low) // charger.min_kw
        is_on = (np.diff(gathered, prepend=0) > 0) | self._is_searched
        is_on &= self._least_kw.numbers == 0
        wrong = is_low | has_failed
        self._least_kw.numbers[wrong] = charger.min_kw * is_on[wrong]
        self._off_kw.numbers[wrong] = charger.power_kw * ~is_on[wrong]
        self._is_repaired |= bool(wrong.any())
        return bool(wrong.any())

    def branch(self) -> list[cp.Constraint]:
        """A binary choice in each step with a car, the first time that one was repaired.

        One step of each stay may fall short. A discharge could renew the need and so allow more,
        so such a charger stays relaxed.
        """
        model, charger = self._model, self._model.charger
        self._least_kw.set(0.0)
        self._off_kw.set(0.0)
        if self._is_searched or charger.discharge_kw or not self._is_repaired:
            return []
        self._is_searched, slots = True, np.flatnonzero(model.is_plugged)
        on, short_kw = cp.Variable(len(slots), boolean=True), cp.Variable(len(slots))
        car = np.cumsum(self._need.arriving_kwh.numbers > 0)[slots]
        by_car = sparse.csr_array((np.ones(len(slots)), (car, np.arange(len(slots)))))
        return [
            model.charge_kw[slots] <= charger.power_kw * on,
            model.charge_kw[slots] + short_kw >= charger.min_kw * on,
            short_kw >= 0,
            by_car @ short_kw <= charger.min_kw,
        ]


def uncontrolled_kw(view: View) -> Floats:
    """The cars that are there, and those to come, all charge at once."""
    states, steps = view.devices, np.arange(len(view.forecast.buy_price))
    power_kw = np.array([[each.power_kw] for each in view.layout.chargers])
    known_kw = (states.need_kwh[:, None] / STEP_HOURS - power_kw * steps).clip(0, power_kw)
    later_kw = view.arrivals().earliest_kwh[
        :, (steps + view.step % STEPS_PER_HOUR) // STEPS_PER_HOUR
    ]
    return np.asarray(
        known_kw * (steps < states.steps_to_departure[:, None]) + later_kw * (steps > 0)
    )


KIND = ModelledKind(build=ChargerModel, uncontrolled_kw=uncontrolled_kw)
