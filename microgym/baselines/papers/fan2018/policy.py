"""The three-stage energy management of Fan, Ai and Piao 2018, Energies."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from microgym.baselines.model.devices.load import ContractModel
from microgym.baselines.papers.fan2018.parameters import FanParameters
from microgym.baselines.papers.fan2018.stages import (
    QUARTER_STEPS,
    DayAhead,
    HourAhead,
    draw_scenarios,
)
from microgym.baselines.papers.ranges import battery_range_kw, generator_range_kw
from microgym.baselines.papers.scope import PaperMethod
from microgym.baselines.solver.form import SolveError
from microgym.data.arrays import Flags, Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.plan import Balancing, Plan, Response
from microgym.envs.view import View

_OUT = Response(share=0.0)


def real_time_rule(
    view: View, setpoints: dict[str, float], stops_next: Flags, parameters: FanParameters
) -> dict[str, Balancing]:
    """Eqs. 36 to 46 as a balancing rule. The simulator holds set-points as eqs. 36 to 38 do.

    It lowers the set-point of a generator that `stops_next`, if that would keep it from stopping.
    """
    layout, rule = view.layout, {}
    for index, battery in enumerate(layout.batteries):
        low_kw, high_kw = battery_range_kw(view, index)
        first_kw = min(max(setpoints[f"{battery.name}.power"], low_kw), high_kw)
        up, down = Response(0, high_kw - first_kw), Response(0, first_kw - low_kw)  # eq. 42
        rule[battery.name] = (
            Balancing(up, down) if parameters.flexible_storage else Balancing(_OUT, _OUT)
        )
    costs, bands_kw = {}, {}
    for index, unit in enumerate(layout.generators):
        runs = bool(setpoints.get(f"{unit.name}.on", True))
        low_kw, high_kw = generator_range_kw(view, index, runs, stops_next[index])
        first_kw = min(max(setpoints[f"{unit.name}.power"], low_kw), high_kw)
        bands_kw[unit.name] = high_kw - first_kw  # eq. 34
        if stops_next[index]:
            setpoints[f"{unit.name}.power"] = min(setpoints[f"{unit.name}.power"], high_kw)
        costs[unit.name] = unit.energy_cost + 2 * unit.fuel_cost_quadratic * first_kw
    for load, demand_kw in zip(layout.loads, view.forecast.load_kw[:, 0], strict=True):
        if load.contract and not parameters.flexible_demand:
            rule[load.name] = Balancing(_OUT, _OUT)
        elif load.max_curtail_share:
            cut_kw = setpoints[f"{load.name}.curtail"] * demand_kw
            costs[load.name] = load.curtail_cost + 2 * load.curtail_cost_quadratic * cut_kw
            costs[load.name] += load.contract.cost_now(view.hour) if load.contract else 0.0
    order = sorted(set(costs.values()))
    for name, cost in costs.items():
        up = Response(1 + order.index(cost), band_kw=bands_kw.get(name, np.inf))
        rule[name] = Balancing(up, Response(len(order) - order.index(cost)))
    if view.system.grid:
        rule["grid"] = Balancing(Response(len(order) + 1), Response(len(order) + 1))
    return rule


class ThreeStage(PaperMethod[FanParameters]):
    """Commits at midnight, redispatches each hour, and balances every step by a fixed order."""

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self.day: DayAhead | None = None
        self._stage: HourAhead | None = None
        self._quarters: dict[str, Floats] | None = None
        self._now: dict[str, float] | None = None
        self._rounds: list[int] = []
        self._n_unsettled = 0

    def plan(self, view: View) -> Plan | None:
        """Run the stages that are due, and submit the real-time stage as a balancing rule."""
        view = self._seen(view)
        plan = Plan()
        if view.step % STEPS_PER_DAY == 0:
            self.day = None
            with suppress(SolveError):
                self.day = self._plan_day(view)
                self._n_unsettled += not self.day.has_settled
                plan = self.day.plan
        if view.step % STEPS_PER_HOUR == 0:
            plan = replace(plan, hour_call_kw=self._plan_hour(view))
        if self.day is None or self._quarters is None:
            self._now = None
            return replace(plan, balancing={})
        quarter = view.step % STEPS_PER_HOUR // QUARTER_STEPS
        self._now = {name: values[quarter] for name, values in self._quarters.items()}
        return replace(
            plan, balancing=real_time_rule(view, self._now, self._stopping, self._parameters)
        )

    def metrics(self) -> dict[str, float]:
        """The mean rounds of the decomposition, and the plans in which it did not settle."""
        rounds = {"mean_rounds": float(np.mean(self._rounds or [0]))}
        return super().metrics() | rounds | {"unsettled_plans": self._n_unsettled}

    def _plan_day(self, view: View) -> DayAhead:
        return DayAhead.solve(view, self._parameters, *draw_scenarios(view, self._parameters))

    def _plan_hour(self, view: View) -> dict[str, Floats]:
        """Returns the hour's calls."""
        self._quarters = None
        if self.day is None:
            return {}
        self._stage = stage = self._stage or HourAhead(view, self._parameters)
        try:
            solution = stage.solve(view, self.day)
        except SolveError:
            return {}
        self._rounds.append(len(stage.problem.losses_kwh) - 1)
        self._n_unsettled += not stage.problem.has_settled
        self._quarters = stage.dispatch.setpoints(solution)
        self._stopping = stage.stopping(solution)
        for contract in stage.dispatch.of(ContractModel):
            # Calls make their own cut. As a share of the load, it would grow with the load's error.
            self._quarters[f"{contract.name}.curtail"] *= contract.is_cut_now(solution)
        return stage.dispatch.hour_calls_kw(solution)

    def _setpoints(self, view: View) -> dict[str, float] | None:
        return self._now
