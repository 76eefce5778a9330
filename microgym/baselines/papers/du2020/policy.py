"""The three-level hierarchical MPC of Du et al. 2020, doi:10.1109/TSG.2020.2980873."""

from contextlib import suppress

import numpy as np

from microgym.baselines.model.devices.generator import GeneratorModel
from microgym.baselines.model.devices.load import LoadModel
from microgym.baselines.papers.du2020.levels import Coordination, Local
from microgym.baselines.papers.du2020.parameters import DuParameters
from microgym.baselines.papers.scope import PaperMethod
from microgym.baselines.solver.form import SolveError
from microgym.data.arrays import Floats
from microgym.data.clock import STEPS_PER_DAY, STEPS_PER_HOUR
from microgym.envs.plan import Plan, join_plans, needs_day_plan
from microgym.envs.view import View

_AGGREGATOR_STEPS = 3  # 15 minutes


def load_cut_kw(
    demand_kw: Floats,
    planned_kw: Floats,
    planned_cut_kw: Floats,
    most_kw: Floats,
    parameters: DuParameters,
) -> Floats:
    """Problem 3 (eq. 24), on which Algorithm 2 settles. `planned_kw` is the load to serve."""
    share = parameters.tracking_weight / (parameters.cut_weight + parameters.tracking_weight)
    free_kw = planned_cut_kw * parameters.weighs_deviation
    return np.clip(free_kw + share * (demand_kw - planned_kw - free_kw), 0.0, most_kw)


class HierarchicalMpc(PaperMethod[DuParameters]):
    """Microgrids and the operator schedule each hour; aggregators cut load every 15 minutes."""

    def reset(self) -> None:
        """Forget the last episode, and drop its solvers."""
        super().reset()
        self._levels: Coordination | None = None
        self._hour, self._is_solved = -1, False
        self._hourly: dict[str, float] = {}
        self.served_kw: dict[str, float] = {}  # eq. 22
        self._planned_cut_kw: dict[str, float] = {}
        self._cuts: dict[str, float] = {}
        self._rounds: list[int] = []
        self._n_unsettled = 0

    def plan(self, view: View) -> Plan | None:
        """Join the microgrids' day plans at midnight, and their calls on the hour."""
        view = self._seen(view)
        has_contracts = bool(view.layout.contracted)
        if view.step % STEPS_PER_DAY == 0 and needs_day_plan(view.system, view.layout):
            return self._plan_day(view)
        if has_contracts and view.step % STEPS_PER_HOUR == 0 and (levels := self._schedule(view)):
            return join_plans(
                Plan(hour_call_kw=each.dispatch.hour_calls_kw(each.solution))
                for each in levels.locals
            )
        return None

    def metrics(self) -> dict[str, float]:
        """The mean rounds of Algorithm 1, and the hours in which it did not settle."""
        return super().metrics() | {
            "mean_rounds": float(np.mean(self._rounds or [0])),
            "unsettled_hours": self._n_unsettled,
        }

    def _plan_day(self, view: View) -> Plan | None:
        levels = Coordination(view, self._parameters, plans=True)
        try:
            levels.schedule(view)
        except SolveError:
            self._fallbacks += 1
            return None
        return join_plans(each.dispatch.midnight_plan(each.solution) for each in levels.locals)

    def _schedule(self, view: View) -> Coordination | None:
        """The two upper levels, at most once in an hour. None if a solver failed."""
        self._levels = levels = self._levels or Coordination(view, self._parameters)
        if self._hour != (hour := view.step // STEPS_PER_HOUR):
            self._hour, self._is_solved = hour, False
            with suppress(SolveError):
                levels.schedule(view)
                self._is_solved = True
                self._rounds.append(levels.n_rounds)
                self._n_unsettled += not levels.is_settled
                names = [each.name for each in levels.locals]
                sold_kw = dict(zip(names, levels.sold_kw[:, 0], strict=True))
                self._hourly = levels.routes.exports(sold_kw)
                for each in levels.locals:
                    self._adopt(each)
        return levels if self._is_solved else None

    def _adopt(self, local: Local) -> None:
        """Hold the first hour of its schedule (eq. 23)."""
        dispatch, solution = local.dispatch, local.solution
        self._hourly |= {name: hours[0] for name, hours in dispatch.setpoints(solution).items()}
        for model in dispatch.of(LoadModel):
            self._planned_cut_kw[model.name] = cut_kw = solution[model.curtail_kw][0]
            self.served_kw[model.name] = model.demand_kw.numbers[0] - cut_kw

    def _setpoints(self, view: View) -> dict[str, float] | None:
        if (levels := self._schedule(view)) is None:
            return None
        if view.step % _AGGREGATOR_STEPS == 0:
            self._cuts = self._aggregate(view)
        setpoints, grid = self._hourly | self._cuts, view.system.grid
        # An hour's mean says little of when to spill. Balancing does it, unless the grid would pay.
        if not (grid and (grid.charges_deviation or view.sell_price < 0)):
            setpoints |= {f"{plant.name}.spill": 0.0 for plant in view.layout.renewables}
        for local in levels.locals:
            for model in local.dispatch.of(GeneratorModel):
                name = f"{model.name}.power"
                most_kw = model.descent_kw(local.solution, view.step % STEPS_PER_HOUR)
                setpoints[name] = min(setpoints[name], most_kw)
        return setpoints

    def _aggregate(self, view: View) -> dict[str, float]:
        loads = view.layout.loads
        demand_kw = view.forecast.load_kw[:, :_AGGREGATOR_STEPS].mean(axis=1)
        planned_kw = np.array([self.served_kw[load.name] for load in loads])
        most_kw = demand_kw * [load.max_curtail_share for load in loads]
        planned_cut_kw = np.array([self._planned_cut_kw[load.name] for load in loads])
        cut_kw = load_cut_kw(demand_kw, planned_kw, planned_cut_kw, most_kw, self._parameters)
        return {
            f"{load.name}.curtail": share
            for load, share in zip(loads, cut_kw / np.maximum(demand_kw, 1e-12), strict=True)
            if load.max_curtail_share
        }
