"""The two-stage method of Wang et al. 2018, doi:10.1016/j.apenergy.2018.05.112, and its case 1."""

import math
from dataclasses import replace

import numpy as np

from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.mpc.rolling import FIRM_HOURS, Rolling
from microgym.baselines.papers.areas import Area
from microgym.baselines.papers.routes import Routes
from microgym.baselines.papers.scope import PaperMethod
from microgym.baselines.papers.wang2018 import day_ahead
from microgym.baselines.papers.wang2018.parameters import UncoordinatedParameters, WangParameters
from microgym.baselines.papers.wang2018.scenario_costs import ScenarioCosts, mean_and_sd
from microgym.baselines.solver.form import Solution, SolveError
from microgym.data.arrays import Flags
from microgym.data.clock import STEPS_PER_DAY
from microgym.envs.plan import Plan, join_plans
from microgym.envs.view import Profiles, View

_NOTHING_KW = 1e-6


class RealTime(Rolling):
    """Eqs. 31 to 33: the rest of the day at every step, under the day-ahead commitment.

    Only where that would lose load in the next hours does it start other units.
    """

    _slots = (12, 12, 6, 4, 4, 2, 2, 2, *[1] * 16)
    _n_firm_hours = FIRM_HOURS

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.on: dict[str, Flags] = {}  # today's hours; a unit left out is free

    def _update(self, view: View) -> None:
        n_steps = STEPS_PER_DAY - view.step % STEPS_PER_DAY
        today = Profiles(*(series[..., :n_steps] for series in vars(view.forecast).values()))
        self.dispatch.update(view, today)
        self._hold(view, view.system.dearest_loss)

    def _hold(self, view: View, price: float) -> None:
        """Running off the plan costs `price` for each kW of a unit's size, by the hour."""
        for model in self.dispatch.of(GeneratorModel):
            if model.name in self.on:
                on = np.pad(self.on[model.name][view.hour :], (0, view.hour))
                model.hold(on, price * model.unit.max_kw)

    def _commit(self, view: View) -> Solution:
        solution, dispatch = super()._commit(view), self.dispatch
        is_soon = dispatch.horizon.hour < FIRM_HOURS
        lost_kw = dispatch.unserved_kw(solution)
        if self.on and lost_kw[is_soon].max() > _NOTHING_KW:
            self._hold(view, 0.0)
            freed = super()._commit(view)
            if (lost_kw - dispatch.unserved_kw(freed))[is_soon].sum() > _NOTHING_KW:
                solution = freed
                for model in dispatch.of(GeneratorModel):
                    hours = self.on[model.name][view.hour : view.hour + FIRM_HOURS]
                    hours |= model.is_on(freed)[dispatch.horizon.first_slots[: len(hours)]] > 0
            self._hold(view, view.system.dearest_loss)
        return solution


def _commitment(plan: day_ahead.DayAhead, names: list[str]) -> dict[str, Flags]:
    schedules = [plan.schedules[name] for name in names]
    return {unit: on.copy() for each in schedules for unit, on in each.on.items()}


def _storage_owed(view: View) -> float:
    """What the ledger would charge for the batteries now. Earlier days' plans have counted it."""
    owed = 0.0
    for battery, stored_kwh in zip(view.layout.batteries, view.devices.stored_kwh, strict=True):
        lack_kwh = battery.initial_kwh - stored_kwh
        owed += lack_kwh * (battery.deficit_cost if lack_kwh > 0 else battery.surplus_value)
    return owed


class MeanVariance(PaperMethod[WangParameters]):
    """Plans each day in two levels at midnight, and then dispatches the whole system."""

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self._real_time: RealTime | None = None
        self._days: list[tuple[float, float]] = []  # the mean and SD of each plan's cost

    def plan(self, view: View) -> Plan | None:
        """Solve the two levels at midnight, and call demand response on the hour."""
        view = self._seen(view)
        real_time = self._compiled(view)
        if view.step % STEPS_PER_DAY:
            return None if (calls := real_time.hour_calls(view)) == Plan() else calls
        parameters, real_time.on = self._parameters, {}
        scenarios = day_ahead.draw_scenarios(view, parameters.n_sampled)
        kept = day_ahead.kept_scenarios(view, scenarios, parameters.n_kept)
        try:
            lower = day_ahead.lower_level(view, kept if parameters.samples_lower_level else None)
            planned = day_ahead.upper_level(
                view, lower, kept, parameters.risk_weight, parameters.dispatch_by_scenario
            )
        except SolveError:
            self._fallbacks += 1
            return None
        # With no grid to take the difference, the microgrids' trades need not even balance.
        if view.system.grid:
            costs = planned.costs(ScenarioCosts(view, scenarios)) - _storage_owed(view)
            self._days.append(mean_and_sd(costs, scenarios.chance))
        if parameters.holds_commitment:
            real_time.on = _commitment(planned, list(planned.schedules))
        return planned.plan(view)

    def metrics(self) -> dict[str, float]:
        """The mean and standard deviation of cost that the day-ahead plans expected."""
        if not self._days:
            return super().metrics()
        means, sds = zip(*self._days, strict=True)
        return super().metrics() | {"planned_cost": sum(means), "planned_sd": math.hypot(*sds)}

    def _compiled(self, view: View) -> RealTime:
        self._real_time = self._real_time or RealTime(view)
        return self._real_time

    def _setpoints(self, view: View) -> dict[str, float] | None:
        return self._compiled(view).setpoints(view)


class _PriceTaker:
    """One microgrid of case 1, with its own nomination."""

    def __init__(self, view: View, area: Area) -> None:
        self.area, self.real_time = area, RealTime(area.view(view))
        self.nomination_kw = np.zeros(24)

    def view(self, view: View) -> View:
        """Its own part of the view, with its own nomination."""
        return replace(self.area.view(view), nomination_kw=self.nomination_kw)


class Uncoordinated(PaperMethod[UncoordinatedParameters]):
    """Each microgrid plans and dispatches alone, at the utility's prices."""

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self._takers: list[_PriceTaker] | None = None

    def plan(self, view: View) -> Plan | None:
        """Join the microgrids' own plans at midnight, and their calls on the hour."""
        view = self._seen(view)
        takers = self._compiled(view)
        if view.step % STEPS_PER_DAY:
            if not view.layout.contracted:
                return None
            calls = join_plans(each.real_time.hour_calls(each.view(view)) for each in takers)
            return calls if calls.hour_call_kw else None
        for each in takers:
            each.real_time.on, each.nomination_kw = {}, np.zeros(24)
        try:
            planned = day_ahead.uncoordinated(view, [each.area for each in takers])
        except SolveError:
            self._fallbacks += 1
            return None
        for each in takers:
            if self._parameters.holds_commitment:
                each.real_time.on = _commitment(planned, [each.area.name])
            each.nomination_kw = -planned.schedules[each.area.name].sold_kw
        return planned.plan(view)

    def _compiled(self, view: View) -> list[_PriceTaker]:
        if self._takers is None:
            areas = day_ahead.price_takers(view, self._parameters.runs_community)
            self._takers = [_PriceTaker(view, area) for area in areas]
            self._routes = Routes(view.layout)
        return self._takers

    def _setpoints(self, view: View) -> dict[str, float] | None:
        setpoints: dict[str, float] = {}
        sold_kw = {}
        for each in self._compiled(view):
            if (own := each.real_time.setpoints(each.view(view))) is None:
                return None
            if "grid.power" in own:
                sold_kw[each.area.name] = -own.pop("grid.power") - each.nomination_kw[view.hour]
            setpoints |= own
        if view.system.grid:
            setpoints["grid.power"] = -sum(sold_kw.values()) - view.nomination_kw[view.hour]
        return setpoints | self._routes.exports(sold_kw)
